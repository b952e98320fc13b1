import sys

from phenorm_spark.cli import main

sys.exit(main())
