import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from benchmarks import intervals
from phenorm_spark.method.bootstrap import Bootstrap


def stratified_review(seed=1, rows=200):
    rng = np.random.default_rng(seed)
    stratum = rng.integers(3, size=rows)
    labels = (rng.random(rows) < np.array([0.0, 0.3, 0.9])[stratum]).astype(int)
    return labels, stratum + rng.normal(0.4 * labels, 0.5), np.array([90.0, 12.0, 2.5])[stratum]


def ends(estimate):
    return estimate.lower, estimate.upper


@pytest.mark.parametrize("rows", [150, pytest.param(6000, id="pooled", marks=pytest.mark.slow)])
def test_intervals_match_a_plain_loop_over_rows_and_their_pseudo_counts(rows):
    labels, scores, weights = stratified_review(rows=rows)
    rival, rng, drawn = scores + np.random.default_rng(2).normal(0, 0.6, rows), np.random.default_rng(7), []
    prior = np.where(weights == 90, 2 / 3, 1 / 3) / np.array(
        [np.count_nonzero(weights == weight) for weight in weights]
    )
    both, doubled = np.append(labels, 1 - labels), np.tile(weights, 2)
    orders = [np.argsort(np.tile(values, 2), kind="stable") for values in (scores, rival)]
    for _ in range(1500):
        w = doubled * rng.gamma(np.append(1 + prior, prior))
        for weight in (90, 12, 2.5):
            w[doubled == weight] *= weights[weights == weight].sum() / w[doubled == weight].sum()
        ours, theirs = (
            (w * both)[at] @ np.cumsum((w * (1 - both))[at]) / (w @ both) / (w @ (1 - both)) for at in orders
        )
        drawn.append([ours, ours - theirs, np.average(both, weights=w)])
    bootstrap = Bootstrap(labels, weights, np.arange(rows), 2000, seed=1)
    found = bootstrap.estimates(scores, 1)["auc"], bootstrap.auc_difference(scores, rival), bootstrap.prevalence()
    assert found[0].value == pytest.approx(roc_auc_score(labels, scores, sample_weight=weights))
    for estimate, (lower, upper) in zip(found, np.quantile(drawn, [0.025, 0.975], axis=0).T, strict=True):
        assert ends(estimate) == pytest.approx((lower, upper), abs=0.15 * (upper - lower))


@pytest.mark.parametrize(("cases", "flagged"), [(4, 4), (0, 3), (30, 60)])
def test_a_share_of_a_simple_random_sample_has_the_beta_interval_even_at_the_ends(cases, flagged):
    place = np.arange(200)
    labels = (place < cases) | (place >= 195)
    ppv = Bootstrap(labels, np.ones(200), place, 10_000, 1).estimates((place < flagged) * 1.0, 0.5)["ppv"]
    lower, upper = stats.beta(cases + 2 / 3, flagged - cases + 2 / 3).ppf([0.025, 0.975])
    assert ends(ppv) == pytest.approx((min(lower, ppv.value), max(upper, ppv.value)), abs=0.03)


@pytest.mark.parametrize(("flagged", "least"), [(4, 0.87), (12, 0.9), (40, 0.9)])
def test_the_interval_of_a_ppv_holds_whatever_the_truth(flagged, least):
    """Exactly, by the binomial chance of each count, so that no lucky choice of the truth can hide a dip.

    With four flagged charts there is one at a PPV near a half, as there is in Wilson's interval.
    """
    place, counts, truths = np.arange(200), np.arange(flagged + 1)[:, None], np.linspace(0.005, 0.995, 199)
    reviews = (Bootstrap((place < cases) | (place >= 195), np.ones(200), place, 1000, 1) for cases in counts)
    lower, upper = np.hsplit(np.array([ends(r.estimates((place < flagged) * 1.0, 0.5)["ppv"]) for r in reviews]), 2)
    holds = (lower <= truths) & (truths <= upper)
    assert (stats.binom.pmf(counts, flagged, truths) * holds).sum(axis=0).min() >= least


def test_intervals_follow_the_seed_and_patients_and_not_row_order():
    labels, scores, weights = stratified_review(2)
    patients = np.arange(len(labels))

    def interval(rows, seed=1):
        found = Bootstrap(labels[rows], weights[rows], patients[rows], 300, seed).estimates(scores[rows], 0.5)
        return [end for estimate in found.values() for end in ends(estimate)]

    assert interval(patients[::-1]) == pytest.approx(interval(patients), abs=1e-12)
    # Four copies of each patient's encounter are no more evidence than one.
    assert interval(np.tile(patients, 4)) == pytest.approx(interval(patients), abs=1e-9)
    assert interval(patients, seed=2) != pytest.approx(interval(patients), abs=1e-6)


def test_part_of_a_sample_does_not_know_how_its_strata_divide():
    """Where the stratum gives the label away, all the doubt about a subgroup is in the strata's shares of it."""
    labels = np.arange(400) % 2
    weights = np.where(labels, 10.0, 10.1)
    whole, part = (Bootstrap(labels, weights, np.arange(400), 2000, 1, rest).prevalence() for rest in ([], weights))
    assert whole.upper - whole.lower < 0.02
    assert part.upper - part.lower == pytest.approx(2 * 1.96 * np.sqrt(0.25 / 400 / 2), rel=0.1)


@pytest.mark.parametrize("design", ["sample", "simple random"])
@pytest.mark.parametrize(("prevalence", "shape"), [(0.02, "missed"), (0.4, "normal")])
def test_intervals_hold_the_truth_and_are_no_wider_than_they_need_be(design, prevalence, shape):
    found = intervals.study(intervals.Cohort.of(prevalence, shape, 10_000), intervals.DESIGNS[design], 60, 200)
    # With 60 reviews a coverage of 95% can show as 85%.
    assert found["coverage"].min() >= 0.85
    assert found["coverage"].mean() >= 0.92
    if prevalence > 0.1:
        assert (found["width"] / found["needed"]).mean() < 1.2


def test_a_heavy_stratum_that_shows_no_case_may_still_hide_some():
    """A true share that gives 0 cases in 130 charts one time in ten must be inside the interval."""
    labels, weights = np.arange(200) >= 130, np.repeat([350.0, 100.0, 60.0], [130, 35, 35])
    hidden = (1 - 0.1 ** (1 / 130)) * 130 * 350
    found = Bootstrap(labels, weights, np.arange(200), 4000, 1).prevalence()
    assert found.upper > found.value + hidden / weights.sum()


def test_one_false_positive_in_a_stratum_of_one_chart_does_not_prove_that_all_of_it_is():
    place = np.arange(200)
    weights = np.repeat([350.0, 5.0, 80.0], [130, 1, 69])
    ppv = Bootstrap(place > 130, weights, place, 2000, 1).estimates((place >= 130) * 1.0, 0.5)["ppv"]
    assert 1 - ppv.upper < (1 - ppv.value) / 5
