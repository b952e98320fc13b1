"""Bringing the last build up to date: build the touched patients again, and work out how each table changes."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.features.events.build import EventBuild, Scope
from phenorm_spark.features.events.findings import ONLY_THEIRS, Findings
from phenorm_spark.features.events.kernel.output import Result, Topic
from phenorm_spark.features.events.results import Results, Tallies, exclusions_by_patient
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.incremental.changes import UnknownChanges
from phenorm_spark.incremental.touched import Touched, touched_patients
from phenorm_spark.journal import Journal
from phenorm_spark.layouts import key_sets
from phenorm_spark.session import materialized
from phenorm_spark.store.builds import BUILD_TABLES, Change

TOUCHED_READ = f"patients read, whose records changed{ONLY_THEIRS}"
# Where the changes reach more of a table's rows, only a reading of all patients can say that it is still fit to use.
_MOST_TOUCHED_SHARE = 0.75


@dataclass(frozen=True)
class Update:
    """The dataset that the input now gives, and how it came from the previous one."""

    dataset: Dataset
    # For the summary: whose records were read, and why.
    remark: str
    # By table. A table that is not here is to be written whole.
    changes: dict[str, Change] = field(default_factory=dict)
    # Whether rows could be reused. If so, few notes were searched, and the counts of mentions are the previous ones.
    reuses_rows: bool = False

    def changes_nothing(self, previous: Dataset) -> bool:
        """Whether the previous dataset can stay as it is stored."""

        def summary(dataset: Dataset) -> tuple[object, ...]:
            read = dataset.provenance
            reading = (read.definition_hash, read.linking_hash, read.only_candidates, read.warnings)
            return dataset.row_count, dataset.vocabulary, dataset.attrition, dataset.definitions, reading

        if summary(self.dataset) != summary(previous):
            return False
        if self.reuses_rows:
            return all(table in self.changes and self.changes[table].is_empty for table in BUILD_TABLES)
        return self.dataset.rows.join(previous.rows, ["encounter_id", "fingerprint"], "left_anti").isEmpty()


def update_events(build: EventBuild, previous: Dataset, words: Collection[str] = ()) -> Update:
    """Update a warehouse's dataset, reading only the patients whose records changed if it can be told who they are.

    Either way, a row whose records are unchanged is reused. The words that are features stay the same, since only
    the notes of the whole cohort can tell which are common. `previous.exclusions` is None if those have been lost.
    """
    has_words = set(words) <= {feature.name for feature in previous.vocabulary}
    if not (has_words and build.design.definitions.items() <= previous.definitions.items()):
        return Update(
            build.dataset(words), "All patients were built anew, because the labels or features have changed."
        )
    try:
        touched, scope = _scope_of_changes(build, previous)
    except UnknownChanges as cause:
        remark = f"The input was read for all patients, because {cause}."
        return _rebuild(build, previous, build.quickest_scope(), None, remark)
    if not touched.count:
        definitions = build.design.definitions | build.design.advisory
        dataset = replace(previous, definitions=definitions, inputs=build.inputs(), provenance=scope.provenance)
        remark = f"{'The input has new versions, but no' if touched.rows else 'No'} patient's records changed."
        return Update(dataset, remark, dict.fromkeys(BUILD_TABLES, Change()), reuses_rows=True)
    tables = ", ".join(name for name, rows in touched.rows.items() if rows)
    remark = f"Changes to {tables} touched {plural(touched.count, 'patient')}, and only these were built again."
    return _rebuild(build, previous, scope, touched, remark)


def _scope_of_changes(build: EventBuild, previous: Dataset) -> tuple[Touched, Scope]:
    """The touched patients and their records. Raises UnknownChanges if any other patient's rows may have changed."""
    before, design = previous.provenance, build.design
    if before.definition_hash is None:
        raise UnknownChanges("the last build was stored by a release that kept no account of its input")
    if before.definition_hash != design.plan.definition_hash:
        raise UnknownChanges("the release, the config or a list has changed since the last build")
    if previous.exclusions is None:
        raise UnknownChanges("the table exclusions no longer holds the last build")
    touched, candidates = touched_patients(build.warehouse, before), None
    if before.only_candidates and touched.count:
        candidates = design.source.find_candidates(build.warehouse, design.plan, (touched.patients,))
    # The candidates are among the touched, but a bitmap of either set holds others too, so both sets are applied.
    unchanged_counts = {name: rows for name, rows in before.row_counts.items() if name not in touched.rows}
    scope = build.scope_of(candidates, (touched.patients,), unchanged_counts)
    _require_same_reading(before, scope.provenance, touched)
    provenance = replace(scope.provenance, only_candidates=before.only_candidates, warnings=before.warnings)
    return touched, replace(scope, provenance=provenance)


def _require_same_reading(before: Provenance, now: Provenance, touched: Touched) -> None:
    """Raise UnknownChanges if the changes also bear on how the rows of untouched patients are read."""
    for name, table in now.tables.items():
        if (was := before.tables.get(name)) is None or was.version.source != table.version.source:
            raise UnknownChanges(f"the last build did not read this {name}")
        for what, choice in table.choices.items():
            if was.choices.get(what, choice) != choice:
                raise UnknownChanges(f"{what} of {name} changed")
        if touched.rows.get(name, 0) > _MOST_TOUCHED_SHARE * max(was.rows, table.rows):
            raise UnknownChanges(f"the changes reach most of {name}")
    if now.linking_hash != before.linking_hash:
        raise UnknownChanges("ids are now read or linked to encounters in another way, or the time zone has changed")


def _rebuild(build: EventBuild, previous: Dataset, scope: Scope, touched: Touched | None, remark: str) -> Update:
    """Run the kernel on the touched patients or, with None, on all. Its rows join the previous ones that stay."""
    # The previous rows of the patients who are read. Each is either reused or gone.
    earlier, earlier_count = previous.rows.select("encounter_id", "patient_id", "fingerprint"), previous.row_count
    if touched:
        earlier = materialized(touched.patients.keep(earlier, F.col("patient_id")))
        earlier_count = earlier.count()
    results = build.run_kernel(scope, known_rows=earlier)
    tallies, provenance = results.tallies(), scope.provenance
    if touched:
        _report_on_touched(build, tallies, scope, touched)
    else:
        provenance = replace(provenance, warnings=build.report(tallies, scope))

    exclusions = _updated_exclusions(exclusions_by_patient(results), previous, touched)
    attrition = build.attrition(tallies, scope, previous.row_count - earlier_count, exclusions.of_untouched)
    row_count, reused = attrition[-1].remaining, tallies.count(Topic.KNOWN)
    new_count = tallies.count(Topic.COHORT) - reused
    # New features go last, so that the reused rows keep their indices.
    added = build.new_features(results, tallies, known={feature.name for feature in previous.vocabulary})
    vocabulary = previous.vocabulary + added
    new = build.finished_rows(results, vocabulary, new_count)
    rows, change = _updated_rows(previous, earlier, results, new, earlier_count - reused)
    total, distinct = rows.select(F.count("*"), F.count_distinct("encounter_id")).collect()[0]
    build.refuse_repeated_ids(total - distinct)
    if total != row_count:
        raise InputError("The table features has lost rows of the last build. Run `phenorm build`.")
    build.journal.count("rows reused from the last build", row_count - new_count)

    changes: dict[str, Change] = {}
    # Where no row stays, writing the tables anew is quicker than a merge.
    if new_count < row_count:
        changes = dict.fromkeys(
            ("silver_labels", "features"), change if new_count or reused < earlier_count else Change()
        )
        if not added:
            changes["vocabulary"] = Change()
        if exclusions.change:
            changes["exclusions"] = exclusions.change
    dataset = Dataset(
        rows,
        row_count,
        vocabulary,
        build.label_sources(tallies, previous.label_sources if touched else None),
        build.design.definitions | build.design.advisory,
        attrition,
        build.inputs(),
        previous.mention_counts,
        exclusions.rows,
        exclusions.row_count,
        provenance,
        has_dates=True,
    )
    return Update(dataset, remark, changes, reuses_rows=True)


def _report_on_touched(build: EventBuild, tallies: Tallies, scope: Scope, touched: Touched) -> None:
    """Report on the touched patients' records. Those cannot show that something is absent, so old warnings repeat."""
    journal, standing = build.journal, scope.provenance.warnings
    journal.count(TOUCHED_READ, touched.count)
    found = Findings(tallies, build.design, build.warehouse).of_some_patients()
    warnings = [f"Among the patients whose records changed: {warning}" for warning in found.warnings]
    warnings += [f"When all patients were last read: {warning}" for warning in standing]
    warnings += [warning for warning in scope.findings.warnings if warning not in standing]
    journal.include(Journal(warnings, found.counts))


def _updated_rows(
    previous: Dataset, earlier: DataFrame, results: Results, new: DataFrame, gone_count: int
) -> tuple[DataFrame, Change]:
    """All rows, and how they differ from the previous ones. Of the `earlier` rows, `gone_count` were not reused."""
    reused = results.of(Result.KNOWN_ROW)
    gone = materialized(earlier.join(reused, reused.columns, "left_anti").select("encounter_id"))
    few = F.broadcast(gone) if gone_count <= key_sets.MOST_BROADCAST else gone
    kept = previous.rows.join(few, "encounter_id", "left_anti") if gone_count else previous.rows
    return new.unionByName(kept), Change(new, gone.join(new, "encounter_id", "left_anti"))


@dataclass(frozen=True)
class _Exclusions:
    rows: DataFrame
    row_count: int
    # None where the previous ones have been lost.
    change: Change | None = None
    # Rule -> how many encounters it removed of the patients who were not read.
    of_untouched: dict[str, int] = field(default_factory=dict)


def _updated_exclusions(rows: DataFrame, previous: Dataset, touched: Touched | None) -> _Exclusions:
    """All patients' exclusions, given the `rows` of those who were read."""
    stored, patient = previous.exclusions, F.col("patient")
    if stored is None:
        rows = materialized(rows)
        return _Exclusions(rows, rows.count())
    earlier = touched.patients.keys.keep(stored, patient) if touched else stored
    both = materialized(rows.join(earlier.toDF("patient", "was"), "patient", "full"))
    is_gone = F.col("removed").isNull()
    is_changed = ~is_gone & ~F.map_entries("removed").eqNullSafe(F.map_entries("was"))
    totals = both.select(F.count("removed") - F.count("was"), F.count_if(is_changed), F.count_if(is_gone))
    gained, changed, gone = totals.collect()[0]
    change = Change(both.where(is_changed).drop("was"), both.where(is_gone).select("patient"))
    rows = both.where(~is_gone).drop("was")
    of_untouched: dict[str, int] = {}
    if touched and previous.exclusion_count:
        untouched = touched.patients.keys.drop(stored, patient)
        of_untouched = dict(untouched.select(F.explode("removed")).groupBy("key").sum("value").collect())
        rows = rows.union(untouched)
    return _Exclusions(rows, previous.exclusion_count + gained, change if changed or gone else Change(), of_untouched)
