"""The parts of evaluation that need no Spark."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import optimize
from scipy.special import expit

from phenorm_spark.config.review import Evaluate
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.method import calibrator
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.metrics import CaseCount, Estimate, quantile_cutoffs, threshold_metrics
from phenorm_spark.method.options import FitOptions
from phenorm_spark.report.cohort_summary import summarize_cohort
from phenorm_spark.review.refits import FitSpec
from phenorm_spark.review.reviewed import Reviewed
from phenorm_spark.review.subgroups import find_subgroups
from phenorm_spark.stages.file_places import file_stem
from tests.cohorts import LABELS, block_of, fit_table, vocabulary_of, wide_cohort


def answers(seed=0, rows=400):
    rng = np.random.default_rng(seed)
    scores = rng.random(rows).round(2)
    return rng.random(rows) < expit(6 * scores - 4), scores, rng.uniform(1, 20, rows)


def reviewed_with(patients=None, **groups):
    rows = len(patients if patients is not None else next(iter(groups.values())))
    ids = np.array([f"e{row}" for row in range(rows)], dtype=object)
    groups = {name: np.array(values, dtype=object) for name, values in groups.items()}
    patients = ids if patients is None else np.array(patients, dtype=object)
    return Reviewed(ids, patients, np.arange(rows) % 2 == 0, np.ones(rows), {}, groups, np.empty((rows, 0)))


def test_platt_is_the_weighted_maximum_likelihood_line():
    is_case, scores, weights = answers()

    def loss(line):
        return weights @ np.logaddexp(0, np.where(is_case, -1, 1) * (line[0] * scores + line[1]))

    fitted = calibrator.fit_calibration("platt", is_case, scores, weights)
    assert [fitted.slope, fitted.intercept] == pytest.approx(optimize.minimize(loss, [0, 0]).x, rel=2e-3)


@pytest.mark.parametrize("method", ["platt", "isotonic"])
def test_calibration_rises_keeps_the_weighted_prevalence_and_survives_separation(method):
    is_case, scores, weights = answers()
    fitted = calibrator.fit_calibration(method, is_case, scores, weights)
    assert (np.diff(fitted.probability(np.linspace(-1, 2, 99))) >= 0).all()
    assert weights @ fitted.probability(scores) == pytest.approx(weights @ is_case, rel=1e-5)
    assert fitted.probability(calibrator.even_odds_cutoff(fitted)) == pytest.approx(0.5)
    separated = calibrator.fit_calibration(method, scores > 0.5, scores, weights)
    assert separated.probability(np.array([0.1, 0.9])) == pytest.approx([0, 1], abs=0.01)


def test_the_brier_score_is_that_of_held_out_rows():
    rng = np.random.default_rng(3)
    is_case, scores, weights = rng.random(60) < 0.5, rng.random(60), rng.uniform(1, 3, 60)
    held_out = calibrator.cross_validated_probabilities("isotonic", is_case, scores, weights, np.arange(60) % 10)
    ours, baseline = (calibrator.brier(is_case, its, weights) for its in held_out)
    on_own_rows = calibrator.fit_calibration("isotonic", is_case, scores, weights).probability(scores)
    prevalence = np.average(is_case, weights=weights)
    assert np.average((on_own_rows - is_case) ** 2, weights=weights) < prevalence * (1 - prevalence) < baseline < ours


@pytest.mark.parametrize(("metric", "pick"), [("ppv", min), ("sensitivity", max)])
def test_the_cutoff_is_the_best_that_reaches_the_target(metric, pick):
    is_case, scores, weights = answers()
    reaching = [cutoff for cutoff in set(scores) if threshold_metrics(is_case, scores, cutoff, weights)[metric] >= 0.7]
    assert calibrator.cutoff_for(metric, 0.7, is_case, scores, weights)[0] == pick(reaching)


def test_a_ppv_that_only_the_top_few_rows_reach_is_not_reached():
    scores = np.arange(100.0)
    assert calibrator.cutoff_for("ppv", 0.9, scores >= 97, scores, np.ones(100)) == (None, pytest.approx(0.3))


@pytest.mark.parametrize("quantile", [0.01, 0.5, 0.6, 0.95, 0.999])
def test_a_quantile_cutoff_divides_reviewed_rows_as_numpys_quantile_does(quantile):
    def measure(block):
        smooth = np.sin(block.utilization + block.features.sum(axis=1) / 7)
        return np.column_stack([smooth, expit(30 * smooth), 40 * block.labels[:, 0]])

    block = block_of(wide_cohort())
    values = measure(block)
    cutoffs, exact = (
        quantile_cutoffs(LocalCohort(block), measure, values[::3], quantile),
        np.quantile(values, quantile, 0),
    )
    assert ((values[::3] >= cutoffs) == (values[::3] >= exact)).all()
    assert cutoffs[0] == pytest.approx(np.quantile(values[:, 0], quantile, method="higher"), abs=1e-3)


def test_a_probability_that_is_calibrated_already_is_left_much_as_it_is():
    rng = np.random.default_rng(0)
    scores = expit(rng.normal(-2, 2, 20_000))
    fitted = calibrator.fit_calibration("platt", rng.random(20_000) < scores, scores, np.ones(20_000), refined=True)
    assert fitted.probability(scores) == pytest.approx(scores, abs=0.02)
    assert fitted.probability(calibrator.even_odds_cutoff(fitted)) == pytest.approx(0.5)


def test_the_number_of_cases_stops_at_what_the_charts_rule_out():
    share = Estimate(0.02, 0.005, 0.06)
    assert CaseCount(100_000, 200, 4, share).cases == Estimate(2000, 500, 6000)
    assert CaseCount(200, 200, 4, share).cases == Estimate(4, 4, 4)
    assert CaseCount(100_000, 200, 4, share).cells() == (
        "100,000",
        "2.0%",
        "0.50%-6.0%",
        "2,000",
        "500-6,000",
        "4 of 200",
    )
    assert CaseCount(100_000, 200, 4, Estimate(0.02)).cells()[2::2] == ("", "")


def test_subgroups_have_bands_and_a_place_for_missing_values():
    ages = ["17.9"] * 10 + ["18"] * 11 + ["80"] * 12 + [None] * 13 + ["50"] * 2
    journal, settings = Journal(), Evaluate(by=["age_band", "bmi"], bands={"bmi": [30]})
    assert settings.by == ["age", "bmi"]
    found = find_subgroups(reviewed_with(age=ages, bmi=["25"] * 20 + ["30"] * 28), settings, journal)
    assert {name: len(rows) for name, rows in found.items()} == {
        "age_band=under 18": 10,
        "age_band=18 to under 45": 11,
        "age_band=80 and over": 12,
        "age_band=(missing)": 13,
        "bmi=under 30": 20,
        "bmi=30 and over": 28,
    }
    assert journal.warnings == ["Left out 1 subgroup of 'age_band' with under 10 reviewed rows."]
    assert Evaluate(by="age_band", bands={"age_band": []}).by == ["age_band"]


@pytest.mark.parametrize(
    ("values", "bands", "message"),
    [
        ([str(n) for n in range(101)], {}, "give it bands"),
        (["a", "1"], {"x": [1]}, "needs numbers"),
        (["e0", "e1"], {}, "is an id"),
    ],
)
def test_unusable_subgroups_are_refused(values, bands, message):
    with pytest.raises(InputError, match=message):
        find_subgroups(reviewed_with(x=values), Evaluate(by="x", bands=bands), Journal())


def test_folds_are_even_and_keep_a_patient_together():
    reviewed = reviewed_with(patients=[f"p{row % 50}" for row in range(100)])
    folds = reviewed.folds(1)
    assert (folds[:50] == folds[50:]).all()
    assert np.bincount(folds).tolist() == [10] * 10
    assert (folds != reviewed.folds(2)).any()


def test_a_label_set_keeps_only_its_own_weights_and_screen():
    spec = FitSpec(LABELS, FitOptions(weights={"icd": 1, "drug": 3}, afep="icd"), 1).with_labels(["drug"])
    assert (spec.names, spec.options.weights, spec.options.afep) == (["drug"], {"drug": 3}, "drug")


@pytest.mark.parametrize(
    "settings",
    [
        {"cutoff": 0.5, "cutoff_quantile": 0.5},
        {"by": "age", "bands": {"age": [60, 40]}},
        {"label_sets": {"none": []}},
        {"strategy": "holdout"},
        {"seeds": 101},
    ],
)
def test_incoherent_settings_are_refused(settings):
    with pytest.raises(ValidationError):
        Evaluate(**settings)


def test_the_cohort_summary_correlates_labels_apart_from_utilization():
    table = wide_cohort()
    found = summarize_cohort(LocalCohort(block_of(table)), fit_table(table), vocabulary_of(table))
    u = np.log1p(table["visits"])
    residuals = [y - np.polyval(np.polyfit(u, y, 1), u) for y in (np.log1p(table["icd"]), table["drug"])]
    assert found.correlations == pytest.approx(np.corrcoef(residuals))
    assert found.nonzero_share == pytest.approx((table[["icd", "drug"]] > 0).mean().tolist())
    assert {histogram.weights.sum() for histogram in found.histograms.values()} == {len(table)}


def test_report_names_are_distinct_and_stay_in_their_folder():
    names = ["cad", "CAD", "../cad", "..", "a/b", "a_b", "a\\b", "痛風", "喘息", "<script>"]
    files = [f"{file_stem(name)}.html" for name in names]
    assert files[0] == "cad.html"
    assert len({file.lower() for file in files}) == len(names)
    assert not any(file.startswith(".") or set(file) & set("/\\<") for file in files)
