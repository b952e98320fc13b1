"""`estimate` on a wide table: its groups, its denominators, and the file that can leave the site."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from phenorm_spark import InputError, LocalPheNorm, Phenotype
from phenorm_spark.review.estimates import LEAST_COUNT, masked
from phenorm_spark.store.schemas import SCHEMAS


def gout(project, *overrides, **tables):
    return Phenotype(project.config, spark=project.spark, overrides=overrides, tables=tables)


def test_spark_agrees_with_the_estimator_in_memory_on_any_partitioning(project, cohort, tmp_path):
    arms = pd.DataFrame({"id": cohort["id"], "arm": cohort.index % 3})
    found = gout(project, groups=arms).estimate("arm", reference=0).table
    gout(project).export_model(tmp_path / "model.json")
    local = LocalPheNorm.from_json((tmp_path / "model.json").read_text(), utilization="visits")
    expected = local.estimate(cohort, cohort["label"].astype(float), arms["arm"], cohort["w"], 0)
    assert found["group"].tolist() == ["0", "1", "2"]
    for column in ("rows", "reviewed", "cases", "ratio", "charts_only"):
        assert found[column].tolist() == pytest.approx(expected[column].tolist(), rel=1e-6), column
    # The two deal the bootstrap's draws to the patients in different orders.
    ends = ["ratio_lower", "ratio_upper"]
    assert found[ends].to_numpy() == pytest.approx(expected[ends].to_numpy(), rel=0.06)

    spread = project.spark.createDataFrame(arms[::-1]).repartition(5)
    at_risk = pd.DataFrame({"Arm": [2.0, 1.0, 0.0], "person_years": [500, 1000, 2000]})
    rates = gout(project, groups=spread).estimate("arm", reference="0", denominators=at_risk).table
    assert rates["cases_upper"].tolist() == pytest.approx(found["cases_upper"].tolist(), rel=1e-9)
    assert rates["rate"].tolist() == pytest.approx((found["cases"] / [2000, 1000, 500]).tolist())
    assert rates["log_ratio"][2] == pytest.approx(np.log(4 * found["cases"][2] / found["cases"][0]))
    assert rates["log_ratio_se"][2] > found["log_ratio_se"][2]
    stored = project.table("estimates").query("grouped_by == 'arm'").sort_values("position")
    assert stored["rate"].tolist() == pytest.approx(rates["rate"].tolist())


def test_a_column_that_the_build_did_not_keep_is_read_and_stays_text_in_the_report(project, cohort, tmp_path):
    out = project("estimate", "--by", "site", "--reference", "NORTH", "--to", tmp_path / "sites.csv").out
    assert "nothing is adjusted for confounding" in out
    exported = pd.read_csv(tmp_path / "sites.csv")
    assert exported["group"].tolist() == ["<b>south</b>", "north"]
    assert exported["log_ratio_se"].notna().tolist() == [True, False]
    project("report", "--to", tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert "Forest plot: the ratio to north" in html
    assert "<b>south" not in html
    unweighted = str(gout(project, gold=cohort[["id", "label"]].assign(w=1)).report(tmp_path / "report.html").warnings)
    assert "The estimates by site are of another fit, cohort, review" in unweighted
    assert "Forest plot" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("by", "arguments", "message"),
    [
        ("ward", {}, "--by: .* no column 'ward'.* Nor is it a column of groups.source"),
        ("encounter_id", {}, "which is an id"),
        ("name", {}, "most of whose groups are one patient each"),
        ("empty", {}, "so its groups have no rows"),
        ("twice", {}, "gives 1 id of the cohort more than one value"),
        ("arm", {"reference": "c"}, "The reference 'c' is no group"),
        (
            "arm",
            {"denominators": pd.DataFrame({"arm": ["a", "z"], "denominator": [1, 2]})},
            "lacks 1 group of the cohort: 'b'.\n.* names 1 group with no rows in the cohort: 'z'",
        ),
        ("arm", {"denominators": pd.DataFrame({"arm": ["a", "b"], "n": [1, 0]})}, "not a positive number in 1 row"),
    ],
)
def test_what_cannot_be_estimated_is_refused(project, cohort, by, arguments, message):
    groups = pd.DataFrame({"id": cohort["id"], "arm": np.where(cohort.index % 2, "a", "b"), "name": "n" + cohort["id"]})
    groups = pd.concat([groups.assign(twice="x"), groups[:1].assign(twice="y")]).assign(empty="NA")
    with pytest.raises(InputError, match=message):
        gout(project, groups=groups).estimate(by, **arguments)


def test_with_no_charts_it_says_how_to_get_them_and_a_sample_gives_a_small_group_its_share(project, cohort):
    groups = pd.DataFrame({"id": cohort["id"], "arm": np.where(cohort.index % 10, "usual", "new")})
    sheet = gout(project, groups=groups).sample(size=60, by="arm").table
    by_arm = sheet.groupby(sheet["encounter_id"].map(groups.set_index("id")["arm"]))["weight"]
    assert by_arm.size().tolist() == pytest.approx([30, 30], abs=1)
    assert by_arm.sum().tolist() == pytest.approx([40, 360])
    with pytest.raises(InputError, match=r"No row is reviewed yet.* `phenorm sample --by arm`"):
        gout(project, "gold.weight=weight", groups=groups, gold=sheet.assign(label="")).estimate("arm")


@given(st.lists(st.tuples(st.floats(0, 40), st.integers(0, 40)), min_size=2, max_size=6), st.integers(0, 5))
def test_no_small_count_is_shown_or_follows_from_a_total(groups, reference):
    cases, others = np.array(groups).T
    table = pd.DataFrame(0.5, range(len(groups)), list(SCHEMAS["estimates"]))
    table = table.assign(
        group=table.index, reference=reference % len(groups), cases=cases.round(3), rows=cases.round(3) + others
    )
    shown = masked(table)
    is_masked, least = shown["is_masked"], LEAST_COUNT - 1e-6
    hidden = table[is_masked]
    assert shown.loc[is_masked, "rows":"log_ratio_se"].isna().all(axis=None)
    assert (np.minimum(table["cases"], others)[~is_masked] >= least).all()
    if is_masked.any() and not is_masked.all():
        assert len(hidden) > 1
        assert min(hidden["cases"].sum(), others[is_masked].sum()) >= least
    assert is_masked.any() == (np.minimum(table["cases"], others) < least).any()
    assert shown["ratio"].isna().all() == is_masked[reference % len(groups)]


def test_groups_that_may_be_one_or_that_lack_rows_of_the_cohort_are_warned_of(project, cohort):
    groups = pd.DataFrame({"id": cohort["id"], "arm": np.where(cohort.index % 2, "New", "new")})[10:]
    warnings = " ".join(gout(project, groups=groups).sample(size=30, by="arm").warnings)
    assert "'New', 'new' are separate groups" in warnings
    assert "has no 'arm' for 10 of the cohort's 400" in warnings


def test_a_number_in_the_table_of_groups_can_be_cut_into_bands(project, cohort):
    with pytest.raises(InputError, match="dose is for a group that `by` does not name"):
        gout(project, "evaluate.bands.dose=[5, 10]")
    doses = pd.DataFrame({"id": cohort["id"], "dose": cohort.index / 10})
    found = gout(project, "evaluate.bands.dose=[5, 10]", groups=doses).estimate("dose").table
    assert found[["group", "rows"]].to_numpy().tolist() == [
        ["under 5", 50],
        ["5 to under 10", 50],
        ["10 and over", 300],
    ]


def test_an_interval_that_shows_a_few_charts_answers_is_masked():
    table = pd.DataFrame(0.5, range(3), list(SCHEMAS["estimates"])).assign(group=[*"abc"], rows=90, cases=[20, 30, 40])
    table = table.assign(reviewed=9, reviewed_cases=4, cases_lower=[9, 9, 4], cases_upper=60)
    assert masked(table)["is_masked"].tolist() == [True, False, True]
