"""spark-submit jobs/fit.py CONFIG [options], as for `phenorm fit`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
