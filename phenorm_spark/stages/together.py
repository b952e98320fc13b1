"""Doing one command for several phenotypes, so that they share their scans and commits and fail apart."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from pyspark.sql import SparkSession

from phenorm_spark.batching import run_in_step
from phenorm_spark.config import Config
from phenorm_spark.errors import full_disk_within, input_error_within
from phenorm_spark.journal import progress_subject
from phenorm_spark.readers.expressions import translate_expression_errors
from phenorm_spark.session import for_another_thread

Result = TypeVar("Result")


def for_each(spark: SparkSession, configs: Sequence[Config], work: Callable[[int], Result]) -> list[Result | Exception]:
    """What `work` returns or raises for the position of each config."""
    results: dict[int, Result | Exception] = {}

    def attempt(position: int) -> None:
        if len(configs) > 1:
            progress_subject.set(configs[position].phenotype)
        try:
            with in_plain_words([configs[position]]):
                results[position] = work(position)
        except Exception as error:
            results[position] = error

    if len(configs) == 1:
        attempt(0)
    else:
        run_in_step([for_another_thread(spark, partial(attempt, position)) for position in range(len(configs))])
    return [results[position] for position in range(len(configs))]


@contextmanager
def in_plain_words(configs: Sequence[Config]) -> Iterator[None]:
    """Turn those of Spark's errors that stand for a fault in the input, or for a full disk, into ours."""
    maps_with_sql = {f"The SQL in {key}" for config in configs for key, its in config.maps.items() if its.has_sql}
    try:
        with translate_expression_errors(sorted(maps_with_sql)):
            yield
    except Exception as error:
        if fault := full_disk_within(error) or input_error_within(error):
            raise fault from None
        raise
