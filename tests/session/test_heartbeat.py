import logging
import re
import threading

from phenorm_spark.journal import progress
from phenorm_spark.session import prepared_session, working


def test_a_quiet_step_is_announced_again_with_its_tasks(spark, monkeypatch, caplog):
    monkeypatch.setattr(working, "QUIET_SECONDS", 0.1)
    with caplog.at_level(logging.INFO, "phenorm_spark"), prepared_session(spark):
        progress("Reading events")
        spark.range(4, numPartitions=4).selectExpr("java_method('java.lang.Thread', 'sleep', 700L)").collect()
    again = [message for message in caplog.messages if message.startswith("Reading events (")]
    assert all(re.fullmatch(r"Reading events \(\d+ s so far(; \d of 4 tasks done)?\)", message) for message in again)
    assert any("tasks done" in message for message in again)
    assert not logging.getLogger("phenorm_spark").filters
    assert "phenorm-heartbeat" not in [thread.name for thread in threading.enumerate()]


def test_no_thread_is_started_when_nobody_listens(spark, caplog):
    with caplog.at_level(logging.WARNING, "phenorm_spark"), prepared_session(spark):
        assert "phenorm-heartbeat" not in [thread.name for thread in threading.enumerate()]
