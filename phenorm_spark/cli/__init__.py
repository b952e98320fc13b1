"""The `phenorm` command."""

from phenorm_spark.cli.main import main

__all__ = ["main"]
