"""The kernel's tallies, as errors, counts, warnings and the attrition table."""

from collections import defaultdict

from pyspark.sql import DataFrame

from phenorm_spark.config.events import Cohort
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.dataset import MAX_VOCABULARY, AttritionStep
from phenorm_spark.features.events.kernel.plan import WORD, Plan, Topic
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.records import KEPT, REPEATED, SEPARATOR, SETTINGS, UNKNOWN_PATIENT, Flag

Tallies = dict[str, dict[str, int]]

_MOST_TALLIES = MAX_VOCABULARY + 100_000
_SHARE_WORTH_A_WARNING = 0.05
# A table of at least this many rows, none of them usable, is not dirty but misread.
ROWS_THAT_SHOW_A_MISREAD = 20


def collect_tallies(output: DataFrame) -> Tallies:
    totals = output.where(f"topic NOT IN ('{Topic.WORD}', '{Topic.EXCLUDED}')").groupBy("topic", "name").sum("number")
    rows = totals.limit(_MOST_TALLIES + 1).collect()
    tallies: Tallies = defaultdict(dict)
    for topic, name, number in sorted(rows):
        tallies[topic][name] = number
    if len(rows) > _MOST_TALLIES or len(tallies[Topic.FEATURE]) > MAX_VOCABULARY:
        raise InputError(
            f"The cohort has over {MAX_VOCABULARY:,} distinct codes and concepts. Set features.rollup or "
            "features.domains."
        )
    for message, number in tallies[Topic.REFUSED].items():
        raise InputError(message.replace("{rows}", plural(number, "row")))
    return tallies


def note_dirty_rows(tallies: Tallies, person_tables: set[str], journal: Journal, *, is_update: bool = False) -> None:
    """`person_tables` may well describe people who have no encounter. An update has read only the touched patients."""
    lost: dict[str, dict[str, int]] = defaultdict(dict)
    for key, number in tallies[Topic.LEFT_OUT].items():
        table, which = key.split(SEPARATOR)
        journal.count(f"rows of {table} {which}, left out", number)
        if which != REPEATED and (which != UNKNOWN_PATIENT or table not in person_tables):
            lost[table][which] = number
    for key, number in tallies[Topic.KEPT].items():
        journal.count("rows of " + key.replace(SEPARATOR, " "), number)
    for table, number in tallies[Topic.STATIC].items():
        journal.count(f"static facts in {table}, which have no time and are in no window", number)
    for table, causes in lost.items():
        total, rows = sum(causes.values()), tallies[Topic.ROWS][table]
        why = "; ".join(f"{number:,} {which}" for which, number in causes.items())
        if total == rows >= ROWS_THAT_SHOW_A_MISREAD and not is_update:
            raise InputError(f"No row of {table} can be used: {why}.")
        if total > _SHARE_WORTH_A_WARNING * rows:
            journal.warn(f"{total:,} of the {plural(rows, 'row')} of {table} cannot be used: {why}.")


def warn_of_gaps(tallies: Tallies, plan: Plan, record_tables: list[str], journal: Journal) -> None:
    """Whatever the config names that the records do not have."""
    for name in plan.code_sets:
        if not tallies[Topic.CODE_SET].get(name):
            journal.warn(f"The code set {name!r} matches no record. Check its domain, system and codes.")
    for label in plan.labels:
        lacking = tallies[Topic.UNMEASURED].get(label.name, 0)
        needed = "value" if label.measure == "max" else "value or no upper limit"
        journal.count(f"records of the label {label.name!r} with no {needed}, not measured", lacking)
        if lacking > tallies[Topic.MEASURED].get(label.name, 0):
            journal.warn(f"Most records of the label {label.name!r} have no {needed}.")
        for concept in sorted(label.concepts):
            if not (plan.finder and plan.terms[concept]) and not tallies[Topic.CONCEPT].get(concept):
                journal.warn(f"The concept {concept!r} is in no mention from the outside system.")
    named = plan.features.include - set(tallies[Topic.INCLUDED])
    if absent := sorted(name for name in named if not (plan.words and name.startswith(WORD))):
        journal.warn(f"features.include names {some_of(absent)}, which no record has.")
    uses_ids = "encounter" in (plan.reach, *(label.reach for label in plan.labels))
    enters_by_ids = any(entry.code_sets for entry in plan.cohort.entries)
    for table in record_tables:
        rows, linked = tallies[Topic.ROWS].get(table, 0), tallies[Topic.LINKED].get(table, 0)
        if rows and ((uses_ids and linked < rows / 2) or (enters_by_ids and not linked)):
            journal.warn(
                f"{linked:,} of the {plural(rows, 'row')} of {table} belong to an encounter; the rest need a window."
            )
    for key, number in tallies[Topic.KEPT].items():
        table, which = key.split(SEPARATOR)
        is_used = which == KEPT[Flag.BAD_SETTING] and any(entry.settings for entry in plan.cohort.entries)
        if is_used and number > _SHARE_WORTH_A_WARNING * tallies[Topic.ROWS][table]:
            journal.warn(
                f"The entry rules name settings, but in {plural(number, 'row')} of {table} the setting is none of "
                f"{', '.join(SETTINGS)}."
            )


def mention_counts(tallies: Tallies, plan: Plan) -> dict[str, dict[str, int]]:
    """Each concept's mentions by status. The labels' concepts come first, then the most mentioned."""
    counts: dict[str, dict[str, int]] = {concept: {} for concept in plan.terms}
    for key, number in tallies[Topic.STATUS].items():
        concept, status = key.rsplit(SEPARATOR, 1)
        counts[concept][status] = number
    of_labels = {concept for label in plan.labels for concept in label.concepts}
    return dict(sorted(counts.items(), key=lambda item: (item[0] not in of_labels, -sum(item[1].values()), item[0])))


def attrition_steps(tallies: Tallies, cohort: Cohort, encounter_table: str, warnings: list[str]) -> list[AttritionStep]:
    """Raises if no row is left, with the `warnings` that may say why."""
    read = tallies[Topic.ROWS].get(encounter_table, 0)
    steps = [AttritionStep("encounters in the input", 0, read)]
    removals = {"usable, and no repeat of another": read - tallies[Topic.COHORT].get("encounters", 0)}
    removals = {rule: removed for rule, removed in removals.items() if removed}
    removals |= {rule: tallies[Topic.RULE].get(key, 0) for key, rule in _rules_in_words(cohort).items()}
    for rule, removed in removals.items():
        steps.append(AttritionStep(rule, removed, steps[-1].remaining - removed))
    if not steps[-1].remaining:
        emptied = next(step for step in steps if not step.remaining)
        cause = f"the rule {emptied.rule!r} removes the last {plural(emptied.removed, 'encounter')}"
        cause = cause if read else f"{encounter_table} has 0 rows"
        raise InputError("\n".join([f"The cohort is empty: {cause}.", *warnings[:5]]))
    return steps


def _rules_in_words(cohort: Cohort) -> dict[str, str]:
    """In the order that `select_cohort` applies them."""
    rules: dict[str, str] = {}
    if cohort.entry:
        rules |= {"entry": "meets an entry rule", "day": "the patient's earliest such encounter of the day"}
    if dates := _limits(cohort.start, cohort.end, "or later", "or earlier"):
        rules["dates"] = f"date {dates}"
    if ages := _limits(cohort.min_age, cohort.max_age, "or over", "or under"):
        rules["age"] = f"age {ages}"
    sides = {"before": cohort.enrolled_days_before, "after": cohort.enrolled_days_after}
    if spans := [f"{plural(days, 'day')} {side}" for side, days in sides.items() if days is not None]:
        rules["enrollment"] = f"continuous enrollment, {' and '.join(spans)}"
    if cohort.washout:
        rules["washout"] = f"washout of {plural(cohort.washout.days, 'day')}"
    if cohort.unit == "patient":
        rules["patient"] = "one row for each patient"
    return rules


def _limits(lowest: object, highest: object, upward: str, downward: str) -> str:
    if lowest is None:
        return "" if highest is None else f"{highest} {downward}"
    return f"{lowest} {upward}" if highest is None else f"from {lowest} to {highest}"
