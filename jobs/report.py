"""spark-submit jobs/report.py CONFIG [options], as for `phenorm report`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
