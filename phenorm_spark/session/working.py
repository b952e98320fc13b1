"""What a command needs of its session, whoever started that session."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import SparkSession

from phenorm_spark.session.file_systems import using_files_of
from phenorm_spark.session.heartbeat import heartbeat
from phenorm_spark.session.materializing import releasing_rows
from phenorm_spark.session.settings import short_plan_texts
from phenorm_spark.session.shipping import send_package
from phenorm_spark.session.start import check_delta


@contextmanager
def working_on(spark: SparkSession) -> Iterator[None]:
    """Within the block, executors have the package and URLs open as in this session. No setting stays changed."""
    check_delta(spark)
    send_package(spark)
    with heartbeat(spark), using_files_of(spark), short_plan_texts(spark), releasing_rows():
        yield
