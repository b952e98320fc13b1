import pytest

from tests.cohorts import wide_cohort
from tests.projects import Project


@pytest.fixture(scope="session")
def finished_run(spark, tmp_path_factory):
    project = Project.make(spark, tmp_path_factory.mktemp("project"), wide_cohort())
    project.outcome = project("run")
    project.scores = project.table("scores")
    return project


@pytest.fixture
def project(finished_run):
    with finished_run.restored_after():
        yield finished_run
