import pytest

from phenorm_spark.config import config_from_dict
from phenorm_spark.features.wide.assemble import build_wide
from phenorm_spark.journal import Journal
from phenorm_spark.readers import Reader


@pytest.fixture
def journal():
    return Journal()


@pytest.fixture
def build(spark, tmp_path, journal):
    """Builds from CSV text, or from the file that `source` names. Other keywords are keys of [input]."""

    def run(content="", labels=None, sections=None, **keys):
        (tmp_path / "cohort.csv").write_text(content, "utf-8")
        document = {
            "phenotype": "gout",
            "input": {"source": "cohort.csv", "id": "id", **keys},
            "labels": labels or {"icd": {"kind": "count", "column": "icd"}},
            "output": {"root": "out"},
        }
        return build_wide(config_from_dict(document | (sections or {}), tmp_path), Reader(spark, journal), journal)

    return run
