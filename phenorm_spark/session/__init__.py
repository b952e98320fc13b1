"""A Spark session that has Delta, on a laptop or under spark-submit."""

from phenorm_spark.session.start import get_session, open_session

__all__ = ["get_session", "open_session"]
