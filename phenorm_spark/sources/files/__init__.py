"""The one reader of users' files and tables, and the writer of CSV for people.

Executors import this package, so its modules name the config's types only for type checking.
"""

from phenorm_spark.sources.files.lists import read_list
from phenorm_spark.sources.files.reader import Reader
from phenorm_spark.sources.files.table import Table
from phenorm_spark.sources.files.writing import unguard, write_csv

__all__ = ["Reader", "Table", "read_list", "unguard", "write_csv"]
