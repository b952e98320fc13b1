"""The sections that only the event layouts use: code sets, notes, the cohort and features."""

from datetime import date
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from phenorm_spark.config.base import Location, Names, Section, as_list
from phenorm_spark.config.maps import MAP_KEYS, LocatedTable, TableMap
from phenorm_spark.measures import check_measure
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.text.mention import Status

Domain = Literal["condition", "procedure", "drug", "measurement", "observation"]
Setting = Literal["inpatient", "emergency", "outpatient", "other"]
MeasureName = Annotated[str, AfterValidator(check_measure)]
Days = Annotated[int, Field(ge=0, le=100_000)]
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


class Window(Section):
    """Whole calendar days either side of the encounter's start, both ends included."""

    before: Days = 0
    after: Days = 0


class EntryRule(Section):
    name: str | None = None
    settings: list[Setting] = Field(default_factory=list)
    # The encounter has a code from any of these sets.
    codes: Names = Field(default_factory=list)
    # Each item needs a code on the encounter's day; an item that is a list takes any of its sets.
    same_day: list[Names] = Field(default_factory=list)


class Washout(Section):
    codes: Names = Field(min_length=1)
    days: Days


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
    washout: Washout | None = None
    window: Window | None = None

    @model_validator(mode="after")
    def _is_coherent(self) -> "Cohort":
        if self.table is not None and self.entry:
            raise ValueError("give entry rules or a table, not both")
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
