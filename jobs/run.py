"""spark-submit jobs/run.py CONFIG [options], as for `phenorm run`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
