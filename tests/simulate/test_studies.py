import numpy as np
import pandas as pd
import pytest
from scipy import stats

from phenorm_spark.cli import commands, main
from phenorm_spark.simulate.replicates import run_study
from phenorm_spark.simulate.studies import STUDIES, StudyOptions, main_cohort, sparse_cohort

TEN_COPIES, AS_PUBLISHED = StudyOptions(10, intercept=True), StudyOptions(1, intercept=False)


def mean_aucs(study, reading, replicates):
    figures = [STUDIES[study].replicate(number, 1, reading) for number in range(replicates)]
    return {" / ".join(row): np.mean([each[row][0] for each in figures]) for row in figures[0]}


def assert_count_label_follows(table, mean, sd):
    """ceil(exp(e) * sqrt(n)) is at most k just when e is at most log(k / sqrt(n))."""
    for most in (1, 2, 4, 8):
        expected = stats.norm.cdf(np.log(most / np.sqrt(table["utilization"])), mean, sd)
        errors = (np.exp(table["count"]).round() <= most) - expected
        for part in (table["truth"] == 1, table["truth"] == 0, table["z1"] > 0.5, table["z3"] > 0.5):
            assert abs(errors[part].sum()) < 4 * np.sqrt((expected * (1 - expected))[part].sum()) + 1


@pytest.mark.parametrize("prevalence", [0.5, 0.05])
def test_the_main_cohort_has_the_papers_distributions(prevalence):
    table = main_cohort(np.random.default_rng(0), prevalence, rows=100_000)
    truth, by_truth = table["truth"], table.filter(regex="^z").groupby(table["truth"])
    assert truth.mean() == pytest.approx(prevalence, abs=0.005)
    np.testing.assert_allclose(by_truth.mean(), np.repeat([[0.3], [0.7]], 10, axis=1), atol=0.025)
    np.testing.assert_allclose(by_truth.std(), 0.5, atol=0.02)
    shares = np.bincount(table["utilization"].astype(int))[:6] / len(table)
    np.testing.assert_allclose(shares, stats.poisson.pmf(np.arange(6) - 1, 2), atol=0.005)
    assert_count_label_follows(table, 0.5 + 0.5 * truth, 0.4)
    flipped = table[["two-sided 1", "two-sided 2"]].ne(truth, axis=0)
    assert flipped.sum().tolist() == [20_000, 20_000]
    assert flipped.all(axis=1).mean() == pytest.approx(0.2**2, abs=0.003)
    found = table[["one-sided 1", "one-sided 2"]]
    assert not found[truth == 0].any(axis=None)
    assert [*found[truth == 1].mean(), found[truth == 1].all(axis=1).mean()] == pytest.approx(
        [0.6, 0.6, 0.36], abs=0.02
    )


def test_the_sparse_cohort_has_the_papers_distributions():
    table = sparse_cohort(np.random.default_rng(0), rows=20_000)
    by_truth = table.filter(regex="^z").groupby(table["truth"])
    np.testing.assert_allclose(by_truth.mean(), [[0] * 100, [0.6] * 5 + [0] * 95], atol=0.04)
    np.testing.assert_allclose(by_truth.std(), 1, atol=0.03)
    assert_count_label_follows(table, table.eval("0.5 + 0.5 * truth + 0.8 * z1 + 0.6 * z2 - 0.5 * z3"), 0.6)
    assert (table["two-sided 1"] != table["truth"]).sum() == 4000


def test_no_intercept_on_one_copy_gives_the_papers_binary_columns():
    aucs = mean_aucs("main", AS_PUBLISHED, 6)
    ours = [aucs[f"{side} / {number} binary"] for side in ("one-sided", "two-sided") for number in (1, 2)]
    assert ours == pytest.approx([0.913, 0.945, 0.908, 0.940], abs=0.015)


def test_the_three_strategies_agree():
    aucs = mean_aucs("splits", TEN_COPIES, 4)
    assert list(aucs) == ["no_split", "train_test", "cv"]
    assert np.ptp(list(aucs.values())) < 0.01 and min(aucs.values()) > 0.92


def test_the_lasso_is_ahead_where_covariates_are_sparse():
    aucs = mean_aucs("sparse", StudyOptions(1, intercept=True), 6)
    assert aucs["lasso"] > aucs["least squares"] > 0.83


def test_the_raw_labels_have_the_aucs_that_their_errors_imply():
    aucs = mean_aucs("logistic", TEN_COPIES, 6)
    assert [aucs["raw label"], aucs["mean of two raw labels"]] == pytest.approx([0.8, 0.896], abs=0.01)
    assert min(aucs["linear denoising"], aucs["logistic denoising"]) > aucs["raw label"]


def test_spark_gives_the_replicates_of_a_plain_loop_however_they_are_spread(spark, monkeypatch):
    monkeypatch.setattr("phenorm_spark.simulate.replicates._LEAST_PER_TASK", 1)
    study = STUDIES["logistic"]
    table = run_study(spark, study, 3, 7, AS_PUBLISHED, tasks=2)
    pd.testing.assert_frame_equal(table, run_study(spark, study, 3, 7, AS_PUBLISHED, tasks=3), check_exact=True)
    looped = np.array([list(study.replicate(number, 7, AS_PUBLISHED).values()) for number in range(3)])
    np.testing.assert_allclose(table.drop(columns=["scorer", "auc_sd"]), looped.mean(axis=0))
    np.testing.assert_allclose(table["auc_sd"], looped[:, :, 0].std(axis=0, ddof=1), atol=1e-12)
    assert study.replicate(0, 7, AS_PUBLISHED) != study.replicate(0, 8, AS_PUBLISHED)


def test_the_command_writes_the_main_table(spark, tmp_path, capsys):
    path = tmp_path / "new" / "main.csv"
    assert main(["simulate", "--study", "main", "--reps", "6", "--to", str(path)]) == 0
    table = pd.read_csv(path)
    assert " ".join(table) == "scenario labels auc auc_sd sensitivity specificity ppv npv accuracy f1"
    assert list(zip(table["scenario"], table["labels"], strict=True)) == [
        (scenario, labels)
        for scenario in ("one-sided", "two-sided", "one-sided rare", "two-sided rare")
        for labels in ("1 binary", "2 binary", "1 count", "binary + count")
    ]
    reference = [0.984, 0.994, 0.873, 0.987, 0.947, 0.967, 0.874, 0.951]
    reference += [0.981, 0.993, 0.825, 0.986, 0.932, 0.964, 0.828, 0.939]
    assert (abs(table["auc"] - reference) < 0.01 + 1.5 * table["auc_sd"]).all()
    # A rare outcome is cut at the 95th percentile; at the median, half the non-cases would be positive.
    assert (table["specificity"][8:] > 0.93).all()
    shown = capsys.readouterr()
    assert f"{table['auc'][15]:.3f}" in shown.out and "replicates 1 to 6 of 6" in shown.err


def test_one_replicate_has_no_sd(spark, tmp_path):
    assert main(["simulate", "--study", "logistic", "--reps", "1", "--to", str(tmp_path / "one.csv")]) == 0
    assert pd.read_csv(tmp_path / "one.csv", keep_default_na=False)["auc_sd"].tolist() == [""] * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--study", "mian"], "'splits'"),
        (["--reps", "0"], "--reps"),
        (["--to", "table.txt"], "must end in .csv"),
        (["--to", f"{__file__}/table.csv"], "Cannot write"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, capsys):
    assert main(["simulate", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_the_command_offers_every_study():
    assert list(commands.StudyName) == list(STUDIES)
