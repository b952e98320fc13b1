"""A config's definition in words, for people who do not read TOML."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from phenorm_spark.config import Config
from phenorm_spark.config.events import EntryRule, Window
from phenorm_spark.config.labels import Label, Quantity
from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.events.kernel.reach import days_in_words
from phenorm_spark.features.events.planning import reach_of
from phenorm_spark.layouts.code_lists import load_code_sets, load_terms
from phenorm_spark.layouts.codes import EXCLUDED, ListedCode
from phenorm_spark.locations import name_of
from phenorm_spark.measures import MEASURES
from phenorm_spark.readers import Reader

_MOST_LISTED = 300


@dataclass(frozen=True)
class Definition:
    """Each part has pairs of a name and a text, and may have none."""

    cohort: list[tuple[str, str]]
    labels: list[tuple[str, str]]
    variables: list[tuple[str, str]]
    code_sets: list[tuple[str, str]]
    concepts: list[tuple[str, str]]


def describe_definition(config: Config, reader: Reader) -> Definition:
    """A list whose file can no longer be read is shown by its file's name alone."""
    codes, terms = {}, config.concepts
    with suppress(InputError):
        codes = load_code_sets(config, reader)
    with suppress(InputError):
        terms = load_terms(config)
    return Definition(
        [] if config.input.layout == "wide" else list(_cohort(config)),
        [(name, f"A {its.kind} label: {describe_quantity(its, config)}.") for name, its in config.labels.items()],
        [(name, f"A variable: {describe_quantity(its, config)}.") for name, its in config.variables.items()],
        [(name, _code_set(config, name, codes.get(name))) for name in config.code_sets],
        [(name, _concept(config, name, listed)) for name, listed in terms.items()],
    )


def describe_quantity(quantity: Quantity, config: Config) -> str:
    """What a label or a variable is, such as "the lowest value of records of hematocrit in the encounter"."""
    if quantity.is_measured:
        statuses = " or ".join(quantity.statuses or config.notes.statuses or ["affirmed"])
        records = f"{statuses} mentions" if quantity.concepts else f"{'principal ' * bool(quantity.position)}records"
        made = f"{MEASURES[quantity.measure].in_words} {records} of {' or '.join(quantity.codes or quantity.concepts)}"
        made += f" with the result {' or '.join(quantity.results)}" if quantity.results else ""
        made += f", from {' or '.join(quantity.settings)} encounters," if quantity.settings else ""
        made += f" in {describe_window(quantity.window, config)}"
    else:
        made = " ".join(quantity.expr.split()) if quantity.expr else f"the column {getattr(quantity, 'column', '')}"
    made += "" if quantity.fill is None else f", or {quantity.fill:g} where there is none"
    if not isinstance(quantity, Label) or quantity.kind != "binary":
        return made
    if quantity.below is not None:
        return f"whether {made} is below {quantity.below:g}"
    return (
        f"whether {made} is above {quantity.above or 0:g}" if quantity.is_measured or quantity.has_threshold else made
    )


def describe_window(window: Window | str | None, config: Config) -> str:
    reach = reach_of(window, config.cohort)
    own = "the encounter" if config.cohort.episode_gap_days is None else "the episode"
    named = {"encounter": own, "record": "the patient's whole record", "span": "the row's own days"}
    return named[reach] if isinstance(reach, str) else days_in_words(reach)


def _cohort(config: Config) -> Iterator[tuple[str, str]]:
    cohort = config.cohort
    for number, rule in enumerate(cohort.entry, start=1):
        yield f"Entry rule {number}" + (f", {rule.name}" if rule.name else ""), _entry(rule)
    if not cohort.entry:
        yield "Entry", "Every encounter." if cohort.table is None else "Each row of a cohort table."
    if cohort.episode_gap_days is not None:
        gap, settings = plural(cohort.episode_gap_days, "day"), " and ".join(cohort.episode_settings)
        yield "Episodes", _sentence(f"{settings} encounters are one row if each starts within {gap} of the last end")
    if cohort.washout:
        days = plural(cohort.washout.days, "day")
        yield "Washout", f"No code of {' or '.join(cohort.washout.codes)} in the {days} before."
    for number, exclusion in enumerate(cohort.exclude, start=1):
        where = describe_window(exclusion.window, config)
        yield f"Exclusion {number}", f"No code of {' or '.join(exclusion.codes)} in {where}."
    if cohort.unit == "patient":
        yield "Unit", "One row for each patient, from the first encounter that meets every rule."
    yield "Window", f"Features come from the records of {describe_window(None, config)}. A row starts on day 0."
    if config.input.utilization:
        yield "Utilization", f"The number of {config.input.utilization} in that window."
    if config.notes.skip_types:
        yield "Notes", f"These types are left out: {', '.join(config.notes.skip_types)}."


def _entry(rule: EntryRule) -> str:
    text = f"An encounter that is {' or '.join(rule.settings)}" if rule.settings else "An encounter in any setting"
    text += f", with a {'principal ' * bool(rule.position)}code of {' or '.join(rule.codes)}" if rule.codes else ""
    return text + "".join(f", and a code of {' or '.join(names)} on its day" for names in rule.same_day) + "."


def _code_set(config: Config, name: str, entries: list[ListedCode] | None) -> str:
    its, by_system = config.code_sets[name], dict[str, list[str]]()
    for entry in (entries or [])[:_MOST_LISTED]:
        domain, system, code = entry.written
        system = f"{system}, {domain}" if domain else system
        marks = [mark for mark in entry.marks if mark != EXCLUDED]
        title = f"Not {system}" if EXCLUDED in entry.marks else system
        by_system.setdefault(title, []).append(code + (f" ({', '.join(marks)})" if marks else ""))
    parts = [f"From {name_of(its.file)}."] if its.file else []
    parts += [f"{system}: {', '.join(codes)}." for system, codes in by_system.items()]
    parts += [f"And {len(entries) - _MOST_LISTED:,} more."] if entries and len(entries) > _MOST_LISTED else []
    parts += ["With their descendants."] * its.descendants + [f"Only in {' or '.join(its.unit)}."] * bool(its.unit)
    return " ".join(parts + [f"Not those of {' or '.join(its.exclude)}."] * bool(its.exclude))


def _concept(config: Config, name: str, terms: list[str]) -> str:
    more = f", and {len(terms) - _MOST_LISTED:,} more" if len(terms) > _MOST_LISTED else ""
    beside = f" Not beside: {', '.join(near)}." if (near := config.notes.exclude.get(name)) else ""
    return f"{', '.join(terms[:_MOST_LISTED])}{more}.{beside}"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
