"""Which changes of the default model are warned of."""

from dataclasses import replace

import numpy as np
import pytest

from phenorm_spark.method.calibration import Calibration
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.refining import Charts, with_refinement
from phenorm_spark.stages.models import find_default_changes
from tests.cohorts import block_of, fit_table, wide_cohort


@pytest.fixture(scope="module")
def models():
    table = wide_cohort(100)
    fit, block = replace(fit_table(table, corruption="expected", reg_param=0.01), model_id="fit"), block_of(table)
    child, charts = replace(fit, derived_from="fit"), Charts(block, table["truth"].to_numpy() == 1, np.ones(100))
    made = {
        "fit": fit,
        "later fit": fit,
        "calibrated": replace(child, calibration=Calibration("platt", cutoff=0.6)),
        "no cutoff": replace(child, calibration=Calibration("platt")),
        "refined": with_refinement(child, LocalCohort(block), fit.vocabulary, charts),
    }
    return {name: replace(model, model_id=name) for name, model in made.items()}


@pytest.mark.parametrize(
    ("previous", "new", "origin", "expected"),
    [
        ("fit", "later fit", "fit", None),
        ("fit", "calibrated", "calibrate", None),
        ("calibrated", "refined", "refine", None),
        ("refined", "refined", "calibrate", None),
        ("calibrated", "later fit", "fit", "To get them back, run `phenorm calibrate` and then"),
        ("refined", "later fit", "fit", "To get them back, run `phenorm refine` and then"),
        ("calibrated", "no cutoff", "calibrate", "leaves is_case null"),
        ("later fit", "calibrated", "calibrate", "does not come from later fit"),
        ("later fit", "refined", "refine", "does not come from later fit"),
        ("refined", "calibrated", "calibrate", "does not come from refined"),
        ("fit", "later fit", "file", "does not come from fit"),
    ],
)
def test_only_a_change_that_was_not_asked_for_is_warned_of(models, previous, new, origin, expected):
    warnings = [finding.message for finding in find_default_changes(models[previous], models[new], origin)]
    found = [expected in warning and f"score --model {previous}`" in warning for warning in warnings]
    assert found == ([True] if expected else [])
