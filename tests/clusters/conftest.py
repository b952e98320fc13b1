import pytest

from tests.clusters import servers


@pytest.fixture(scope="session")
def executor_python(tmp_path_factory):
    return servers.bare_python(tmp_path_factory.mktemp("bare"))


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with servers.object_store(tmp_path_factory.mktemp("s3")) as store:
        yield store


@pytest.fixture(scope="session")
def demo(spark, tmp_path_factory):
    """A small warehouse with notes, its config, and the scores that one machine gives it."""
    from phenorm_spark.stages.examples import prepare_demo
    from tests.projects import Project, phenorm

    config = prepare_demo(spark, tmp_path_factory.mktemp("demo"), 2000, 1)[1]
    phenorm("run", config)
    return config, Project(spark, config.parent).table("scores", config.stem)["score"]
