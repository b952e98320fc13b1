"""spark-submit phenorm_job.py COMMAND CONFIG [options], with the arguments of `phenorm`."""

import sys

from phenorm_spark.cli import main

# Some platforms take any exit from a job's script for a failure, even one with the code 0.
if __name__ == "__main__" and (code := main(sys.argv[1:])):
    sys.exit(code)
