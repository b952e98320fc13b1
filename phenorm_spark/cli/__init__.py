"""The `phenorm` command."""

from phenorm_spark.cli.commands import main

__all__ = ["main"]
