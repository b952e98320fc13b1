"""Opening a session on a Spark Connect server."""

from typing import Any

from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, SetupError
from phenorm_spark.session.settings import SESSION_DEFAULTS, set_if_missing

# The client itself would retry in silence for ten minutes.
SECONDS_TO_ANSWER = 20


def connect(url: str) -> SparkSession:
    """Messages leave the URL out, since it can hold a token."""
    try:
        import grpc

        spark: Any = SparkSession.builder.remote(url).getOrCreate()
    except ImportError:
        raise SetupError("Spark Connect needs more packages: pip install 'phenorm-spark[connect]'.") from None
    except ValueError:
        raise InputError("The address of Spark Connect must have the form sc://host:port/;key=value.") from None
    try:
        grpc.channel_ready_future(spark.client._channel).result(SECONDS_TO_ANSWER)
    except grpc.FutureTimeoutError:
        host = spark.client.host
        spark.release_session_on_close = False
        spark.stop()
        raise SetupError(f"No Spark Connect server answered at {host} within {SECONDS_TO_ANSWER} seconds.") from None
    for key, value in SESSION_DEFAULTS.items():
        set_if_missing(spark, key, value)
    return spark
