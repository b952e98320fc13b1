"""Tracing a failed pass to the user's expression that caused it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from phenorm_spark.errors import InputError
from phenorm_spark.session import SPARK_ERRORS

if TYPE_CHECKING:
    from phenorm_spark.config import Config

_CAUSES = {
    "DIVIDE_BY_ZERO": "divides by zero in some row. Use try_divide(a, b), and fill.",
    "REMAINDER_BY_ZERO": "divides by zero in some row.",
    "CAST_INVALID_INPUT": "takes text for a number or a date in some row.",
    "_OVERFLOW": "gives too large a number in some row.",
    "INVALID_PARAMETER_VALUE": "gives a function a value that it does not take.",
    "USER_RAISED_EXCEPTION": "raises an error in some row.",
}


@contextmanager
def blaming_expressions(config: "Config") -> Iterator[None]:
    """Spark's own message is not passed on, as it quotes the cell."""
    try:
        yield
    except SPARK_ERRORS as error:
        keys = [f"labels.{name}.expr" for name, label in config.labels.items() if label.expr]
        keys += ["input.where"] if config.input.where else []
        for sign, cause in _CAUSES.items():
            if keys and sign in str(error):
                raise InputError(f"{' or '.join(keys)} {cause}") from None
        raise
