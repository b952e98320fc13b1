"""python -m benchmarks.spark_scans ARGUMENT ...: `phenorm`, with no rows sifted by Arrow, as on a cluster."""

import sys

from phenorm_spark.cli import main
from phenorm_spark.readers import local_parquet

if __name__ == "__main__":
    local_parquet.FEWEST_ROWS = sys.maxsize
    sys.exit(main())
