"""Spark sessions, and everything that differs between one machine, a cluster and Spark Connect."""

from phenorm_spark.session.cluster import (
    FILE_ERRORS,
    SPARK_ERRORS,
    batches_cut_by_rows,
    first_line,
    is_connect,
    is_one_machine,
    parallelism,
    setting,
)
from phenorm_spark.session.frames import (
    ANY_PARTITIONS,
    analyzed,
    arrow_schema,
    materialized,
    releasing_cache,
    snapshot,
    temporary_view,
    union_all,
)
from phenorm_spark.session.shipping import send_package
from phenorm_spark.session.start import get_session, open_session
from phenorm_spark.session.working import for_another_thread, prepared_session

__all__ = [
    "ANY_PARTITIONS",
    "FILE_ERRORS",
    "SPARK_ERRORS",
    "analyzed",
    "arrow_schema",
    "batches_cut_by_rows",
    "first_line",
    "for_another_thread",
    "get_session",
    "is_connect",
    "is_one_machine",
    "materialized",
    "open_session",
    "parallelism",
    "prepared_session",
    "releasing_cache",
    "send_package",
    "setting",
    "snapshot",
    "temporary_view",
    "union_all",
]
