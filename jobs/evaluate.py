"""spark-submit jobs/evaluate.py CONFIG [options], as for `phenorm evaluate`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
