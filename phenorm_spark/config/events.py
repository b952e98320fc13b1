"""The sections that only the event layouts use: code sets, notes, the cohort and features."""

from datetime import date
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from phenorm_spark.config.base import Location, Names, Section, as_list
from phenorm_spark.config.maps import MAP_KEYS, Cells, LocatedTable, TableMap
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.text.mention import Status


def _check_filled(words: list[str]) -> list[str]:
    if not words or not all(map(str.strip, words)):
        raise ValueError("must list one or more values, none of them empty")
    return words


Domain = Literal["condition", "procedure", "drug", "measurement", "observation"]
Setting = Literal["inpatient", "emergency", "outpatient", "other"]
Settings = Annotated[list[Setting], BeforeValidator(as_list), Field(min_length=1)]
Position = Literal["principal"]
Days = Annotated[int, Field(ge=0, le=100_000)]
Offset = Annotated[int, Field(ge=-100_000, le=100_000)]
# Values to compare a column with: words, or ids such as OMOP's concepts.
Words = Annotated[Cells, AfterValidator(_check_filled)]
Statuses = Annotated[list[Status], BeforeValidator(as_list), Field(min_length=1)]
ConceptIds = Annotated[list[int], BeforeValidator(lambda ids: ids if isinstance(ids, list) else [ids])]
CodesBySystem = dict[str, Names]


class Omop(Section):
    """[input.omop]: the settings of the site's own kinds of visit."""

    # Setting -> the visit concepts that have it, with their descendants. These come before the built-in ones.
    visit_concepts: dict[Setting, ConceptIds] = Field(default_factory=dict)
    # Setting -> the values of visit_source_value that have it, whatever the visit's concept.
    visit_source_values: dict[Setting, Names] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _each_has_one_setting(self) -> "Omop":
        for key in ("visit_concepts", "visit_source_values"):
            settings: dict[str, str] = {}
            for setting, listed in getattr(self, key).items():
                for item in listed:
                    if (first := settings.setdefault(str(item).strip().lower(), setting)) != setting:
                        raise ValueError(f"{key} lists {item!r} under both {first} and {setting}")
        return self


class Meds(Section):
    """[input.meds]: how to find encounters and domains among the codes."""

    # Setting -> the MEDS codes that open an encounter; a trailing * matches a prefix.
    encounter_codes: dict[Setting, Names] = Field(default_factory=dict)
    # Setting -> the codes that close one. An encounter that none closes lasts one day.
    end_codes: dict[Setting, Names] = Field(default_factory=dict)
    # Domain -> the first parts of the site's codes that belong to it.
    domains: dict[Domain, Names] = Field(default_factory=dict)


class CodeSet(TableMap):
    condition: CodesBySystem = Field(default_factory=dict)
    procedure: CodesBySystem = Field(default_factory=dict)
    drug: CodesBySystem = Field(default_factory=dict)
    measurement: CodesBySystem = Field(default_factory=dict)
    observation: CodesBySystem = Field(default_factory=dict)
    # ATLAS's JSON, a FHIR ValueSet, a VSAC workbook, or a list whose map gives the columns domain, system and code.
    file: Location | None = None
    # Which of the file's sets.
    name: str | None = None
    # A record that matches one of these sets does not match this one.
    exclude: Names = Field(default_factory=list)
    # OMOP only: add each concept's descendants from concept_ancestor.
    descendants: bool = False
    # Only records in this unit match. A list gives the spellings of one unit, or its OMOP concept id.
    unit: Names = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_file_to_map(self) -> "CodeSet":
        for key in ("name", *MAP_KEYS):
            if getattr(self, key) and not self.file:
                raise ValueError(f"{key} applies only to a file")
        return self


class Notes(ReadOptions):
    # A list with the columns concept and term, added to [concepts].
    terms_file: Location | None = None
    # A TOML file of changes to the built-in rules that give a mention its status.
    rules_file: Location | None = None
    # Where mentions come from: our matcher, the outside system's table, or both.
    use: Literal["terms", "mentions", "both"] | None = None
    # Which mentions count; by default the affirmed ones.
    statuses: Statuses | None = None
    plurals: bool = False
    # Terms that match only in this letter case.
    match_case: Names = Field(default_factory=list)
    # Concept -> the phrases beside which its terms are no mentions.
    exclude: dict[str, Names] = Field(default_factory=dict)
    # Notes of these types are left out.
    skip_types: Words | None = None


class Window(Section):
    """Whole calendar days around the encounter, both ends included. A negative number counts the other way."""

    before: Offset = 0
    after: Offset = 0
    # In place of either: the days are counted from the encounter's end, and not from its start.
    before_end: Offset | None = None
    after_end: Offset | None = None

    @model_validator(mode="after")
    def _holds_a_day(self) -> "Window":
        for side in ("before", "after"):
            if side in self.model_fields_set and getattr(self, f"{side}_end") is not None:
                raise ValueError(f"give {side} or {side}_end, not both")
        if self.before_end is not None and self.after_end is None and "after" not in self.model_fields_set:
            raise ValueError("before_end needs after_end, or after: say where the window ends, as in after_end = 0")
        first, last = ("before" if self.before_end is None else "before_end"), "after"
        if self.after_end is not None:
            if self.before_end is None:
                # A long enough stay has a day in it.
                return self
            last = "after_end"
        if getattr(self, first) + getattr(self, last) < 0:
            raise ValueError(
                f"it is empty, since it starts on day {-getattr(self, first)} ({first}) and ends on day "
                f"{getattr(self, last)} ({last}). Days 1 to 7, for example, are before = -1 and after = 7"
            )
        return self


class EntryRule(Section):
    name: str | None = None
    settings: list[Setting] = Field(default_factory=list)
    # The encounter has a code from any of these sets.
    codes: Names = Field(default_factory=list)
    # Each item needs a code on the encounter's day; an item that is a list takes any of its sets.
    same_day: list[Names] = Field(default_factory=list)
    # The code of `codes` has this position.
    position: Position | None = None

    @model_validator(mode="after")
    def _has_code_for_position(self) -> "EntryRule":
        if self.position and not self.codes:
            raise ValueError("position applies only to codes")
        return self


class Washout(Section):
    codes: Names = Field(min_length=1)
    days: Days


class Exclusion(Section):
    codes: Names = Field(min_length=1)
    window: Window | Literal["encounter"] | None = None


class Cohort(Section):
    unit: Literal["encounter", "patient"] = "encounter"
    # An encounter enters by any one of these.
    entry: list[EntryRule] = Field(default_factory=list)
    # An existing cohort, in place of entry rules.
    table: LocatedTable | None = None
    min_age: int | None = Field(default=None, ge=0)
    max_age: int | None = Field(default=None, ge=0)
    start: date | None = None
    end: date | None = None
    enrolled_days_before: Days | None = None
    enrolled_days_after: Days | None = None
    # The longest run of uncovered days between two spans of enrollment that still counts as enrolled.
    enrollment_gap_days: Days | None = None
    washout: Washout | None = None
    exclude: list[Exclusion] = Field(default_factory=list)
    # A Spark SQL condition on a row's labels and variables.
    where: str | None = Field(default=None, min_length=1)
    window: Window | None = None
    # Encounters in these settings are one row, if each starts within this many days of the end of those before it.
    episode_gap_days: Days | None = None
    episode_settings: Settings = Field(default=["inpatient", "emergency"])

    @property
    def asks_enrollment(self) -> bool:
        return self.enrolled_days_before is not None or self.enrolled_days_after is not None

    @model_validator(mode="after")
    def _is_coherent(self) -> "Cohort":
        if self.table is not None and self.entry:
            raise ValueError("give entry rules or a table, not both")
        if self.table is not None and self.episode_gap_days is not None:
            raise ValueError("episode_gap_days joins encounters, so it does not apply to the rows of a table")
        if "episode_settings" in self.model_fields_set and self.episode_gap_days is None:
            raise ValueError("episode_settings applies only with episode_gap_days")
        if self.enrollment_gap_days is not None and not self.asks_enrollment:
            raise ValueError("enrollment_gap_days applies only with enrolled_days_before or enrolled_days_after")
        if self.start and self.end and self.start > self.end:
            raise ValueError("start is after end")
        if self.min_age is not None and self.max_age is not None and self.min_age > self.max_age:
            raise ValueError("min_age is over max_age")
        return self


class Features(Section):
    domains: list[Domain] = Field(default=list(get_args(Domain)))
    # Code system -> how many leading characters to keep.
    rollup: dict[str, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    concepts: bool = True
    age: bool = True
    sex: bool = True
    words: bool = False
    # Rare words are names, so one that fewer patients have is never stored.
    min_word_patients: int = Field(default=20, ge=1)
    max_words: int = Field(default=10_000, ge=1, le=200_000)
    # Features to keep, by name, although a label is made from them.
    include: Names = Field(default_factory=list)
    # More covariates: columns of encounters or patients, variables, the setting or the entry rule.
    numeric: Names = Field(default_factory=list)
    categorical: Names = Field(default_factory=list)

    @model_validator(mode="after")
    def _names_each_covariate_once(self) -> "Features":
        names = [name.lower() for name in (*self.numeric, *self.categorical)]
        for name in names:
            if name in ("age", "sex"):
                raise ValueError(f"{name} is a covariate by the key features.{name}, so it cannot be listed too")
            if names.count(name) > 1:
                raise ValueError(f"numeric and categorical name {name!r} more than once")
        return self
