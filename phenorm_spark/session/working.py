"""What a command needs of its session, whoever started that session."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from phenorm_spark.session.file_systems import using_files_of
from phenorm_spark.session.heartbeat import heartbeat
from phenorm_spark.session.materializing import releasing_rows
from phenorm_spark.session.shipping import send_package
from phenorm_spark.session.start import check_delta


@contextmanager
def working_on(spark: SparkSession) -> Iterator[None]:
    """Within the block, executors have the package and URLs are opened as this session would. No setting changes."""
    check_delta(spark)
    send_package(spark)
    with heartbeat(spark), using_files_of(spark), releasing_rows():
        yield
