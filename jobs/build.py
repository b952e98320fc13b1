"""spark-submit jobs/build.py CONFIG [options], as for `phenorm build`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["build", *sys.argv[1:]]))
