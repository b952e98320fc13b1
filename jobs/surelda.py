"""spark-submit jobs/surelda.py CONFIG [options], as for `phenorm surelda`."""

import sys

from phenorm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["surelda", *sys.argv[1:]]))
