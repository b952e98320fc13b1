from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# On a few hundred rows, planning and compiling a query cost far more than running it.
QUICK_PLANNING = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.ui.explainMode": "simple",
}


def pytest_addoption(parser):
    parser.addoption("--full-planning", action="store_true", help="let Spark adapt and compile queries, as for users")


@pytest.fixture(scope="session")
def spark(request):
    from phenorm_spark.session import open_session

    session = open_session("local[2]", small_input=True)
    session.conf.set("spark.sql.shuffle.partitions", "2")
    if not request.config.getoption("--full-planning"):
        for key, value in QUICK_PLANNING.items():
            session.conf.set(key, value)
    return session


@pytest.fixture(params=["true", "false"], ids=["ansi", "not ansi"])
def any_mode(spark, request):
    before = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    yield
    spark.conf.set("spark.sql.ansi.enabled", before)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data folder, ../shared/data, is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def postgresql_server():
    from tests.postgresql import postgresql

    with postgresql() as server:
        yield server


@pytest.fixture
def database(postgresql_server, monkeypatch):
    from tests.postgresql import PASSWORD, PASSWORD_VARIABLE

    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    return postgresql_server
