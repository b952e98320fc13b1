"""Start Spark as a command would, and run one empty query: the least that any command can take."""

from phenorm_spark.session import get_session

if __name__ == "__main__":
    get_session().range(1).count()
