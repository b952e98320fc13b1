import numpy as np
import pytest

from tests.cohorts import wide_cohort
from tests.projects import CONFIG, Project

REVIEWED = 120


@pytest.fixture(scope="package")
def cohort():
    table = wide_cohort().rename(columns={"c1": "c<script>alert(1)</script>"})
    table["site"] = np.where(table.index % 2, "north", "<b>south</b>")
    table["label"] = table["truth"].where(table.index < REVIEWED).astype("Int64")
    table["w"] = 1.0 + table.index % 7
    return table


@pytest.fixture(scope="package")
def project(spark, cohort, tmp_path_factory):
    """Built and fitted. Tests may add metrics and runs, but leave it no other model."""
    project = Project.make(spark, tmp_path_factory.mktemp("evidence"), cohort, CONFIG + '[gold]\nweight = "w"\n')
    project("build")
    project("fit")
    return project
