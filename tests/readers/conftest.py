import pytest

from phenorm_spark.journal import Journal
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, delimited


@pytest.fixture
def journal():
    return Journal()


@pytest.fixture
def read(spark, journal):
    return lambda source, **options: Reader(spark, journal).table(str(source), ReadOptions(**options), "input")


@pytest.fixture
def large(monkeypatch):
    """Every text file counts as too large for the driver."""
    monkeypatch.setattr(delimited, "DRIVER_BYTES", 0)
