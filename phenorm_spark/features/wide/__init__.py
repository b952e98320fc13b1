"""The build from one table with a row for each encounter and a column for each count.

Executors import `packing` through this package, so its modules name the config's types only for type checking.
"""

from phenorm_spark.features.wide.assemble import build_wide

__all__ = ["build_wide"]
