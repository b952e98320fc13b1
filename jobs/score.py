"""spark-submit jobs/score.py CONFIG [options], as for `phenorm score`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["score", *sys.argv[1:]]))
