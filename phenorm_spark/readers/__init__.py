"""The one reader of users' files and tables.

Executors import this package, so its modules import `ReadOptions`, which needs pydantic, only for type checking.
"""

from phenorm_spark.readers.lists import read_list
from phenorm_spark.readers.reader import Reader
from phenorm_spark.readers.table import Table

__all__ = ["Reader", "Table", "read_list"]
