"""Spark's errors, which differ between a classic session and Spark Connect."""

import re

from pyspark.errors import PySparkException

try:
    from py4j.protocol import Py4JJavaError

    SPARK_ERRORS: tuple[type[Exception], ...] = (Py4JJavaError, PySparkException)
except ImportError:  # A client for Spark Connect alone has no Py4J.
    SPARK_ERRORS = (PySparkException,)
FILE_ERRORS: tuple[type[Exception], ...] = (OSError, *SPARK_ERRORS)


def first_line(error: Exception) -> str:
    """The error's cause without a stack trace. It is for faults of files: that of a query can quote data."""
    in_java = getattr(error, "java_exception", None)
    text = in_java.toString() if in_java is not None else getattr(error, "strerror", None) or str(error)
    line = next(iter(text.strip().splitlines()), type(error).__name__)
    return re.sub(r"\b(?:[a-z0-9]+\.){2,}(?=[A-Z]\w+(?:Exception|Error)\b)", "", line)[:300].rstrip(". ")
