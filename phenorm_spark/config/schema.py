"""The config's top level, and the checks that span its sections."""

from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, field_validator, model_validator

from phenorm_spark.config.base import Location, Names, Section, SourceLocation
from phenorm_spark.config.events import CodeSet, Cohort, Features, Meds, Notes, Omop
from phenorm_spark.config.labels import Label, Quantity, Variable
from phenorm_spark.config.maps import TableMap, TableSource
from phenorm_spark.config.review import Evaluate, Gold, Groups, Report
from phenorm_spark.errors import some_of, suggest
from phenorm_spark.locations import CATALOG, is_database
from phenorm_spark.method.options import MAX_LABELS, FitOptions, LabelSpec, TopicOptions
from phenorm_spark.read_options import Jdbc, ReadOptions

# Percent-encoded, a name must still fit a 255-byte folder name.
MAX_PHENOTYPE_BYTES = 80
UTILIZATION_MEASURES = ("notes", "encounters", "days")
_WIDE_KEYS = ("id", "patient_id", "counts", "numeric", "categorical", "log_scale", "where")
# The sections of [input] that belong to the layout of the same name.
_LAYOUT_SECTIONS = ("meds", "omop")
# What every row of a warehouse's cohort has, beside its labels and variables.
ROW_FACTS = ("sex", "age", "setting", "entry_rule")
_MAX_VARIABLES = 100
_EVENT_SECTIONS = ("variables", "code_sets", "concepts", "notes", "cohort", "features")


class Input(ReadOptions):
    layout: Literal["wide", "events", "omop", "meds", "sentinel", "pcornet"] = "wide"
    source: SourceLocation
    jdbc: Jdbc = Jdbc()
    # Wide: a column. Event layouts: one of UTILIZATION_MEASURES.
    utilization: str | None = None
    id: str | None = None
    patient_id: str | None = None
    counts: Names = Field(default_factory=list)
    numeric: Names = Field(default_factory=list)
    categorical: Names = Field(default_factory=list)
    log_scale: bool = False
    where: str | None = None
    tables: dict[str, TableSource] = Field(default_factory=dict)
    meds: Meds = Meds()
    omop: Omop = Omop()

    @model_validator(mode="after")
    def _keys_suit_layout(self) -> "Input":
        if self.layout == "wide" and not self.id:
            raise ValueError("id is missing: name the column that identifies a row")
        if self.layout == "wide" and is_database(self.source):
            raise ValueError("a wide table cannot be read from a database. Pass it as a DataFrame, or export it")
        foreign = [key for key in _LAYOUT_SECTIONS if key != self.layout]
        for key in [*foreign, *(["tables"] if self.layout == "wide" else _WIDE_KEYS)]:
            if getattr(self, key) != Input.model_fields[key].get_default(call_default_factory=True):
                raise ValueError(f'{key} does not apply to layout = "{self.layout}"')
        if self.layout != "wide" and self.utilization not in (None, *UTILIZATION_MEASURES):
            raise ValueError(f"in this layout, utilization must be one of {', '.join(UTILIZATION_MEASURES)}")
        return self


class Output(Section):
    root: Location | None = None
    catalog_schema: str | None = Field(default=None, alias="schema", min_length=1)

    @model_validator(mode="after")
    def _one_place(self) -> "Output":
        if (self.root is None) == (self.catalog_schema is None):
            raise ValueError("give exactly one of root and schema")
        return self


class Score(Section):
    allow_redefined_labels: bool = False


class Drift(Section):
    action: Literal["warn", "fail", "ignore"] = "warn"
    threshold: float = Field(default=0.25, gt=0)
    # The share of its rows that the cohort or an input table may lose from one scoring to the next.
    max_shrink: float = Field(default=0.2, ge=0, le=1)


class Config(Section):
    phenotype: str
    seed: int = Field(default=1, ge=0, lt=2**63)
    input: Input
    labels: dict[str, Label] = Field(min_length=1, max_length=MAX_LABELS)
    variables: dict[str, Variable] = Field(default_factory=dict, max_length=_MAX_VARIABLES)
    code_sets: dict[str, CodeSet] = Field(default_factory=dict)
    concepts: dict[str, Names] = Field(default_factory=dict)
    notes: Notes = Notes()
    cohort: Cohort = Cohort()
    features: Features = Features()
    model: FitOptions = FitOptions()
    score: Score = Score()
    drift: Drift = Drift()
    surelda: TopicOptions = TopicOptions()
    gold: Gold | None = None
    groups: Groups | None = None
    evaluate: Evaluate = Evaluate()
    report: Report = Report()
    output: Output
    _names_method: bool = PrivateAttr(default=False)

    @property
    def names_method(self) -> bool:
        """Whether model.method was written out, and is not just the default."""
        return self._names_method

    @model_validator(mode="wrap")
    @classmethod
    def _note_method(cls, document: Any, validate: ModelWrapValidatorHandler["Config"]) -> "Config":
        config = validate(document)
        if isinstance(document, dict) and isinstance(document.get("model"), dict):
            config._names_method = "method" in document["model"]
        return config

    @property
    def label_specs(self) -> list[LabelSpec]:
        return [LabelSpec(name, label.kind, label.alpha) for name, label in self.labels.items()]

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The labels, and then the variables."""
        return {**self.labels, **self.variables}

    def key_of(self, quantity: str) -> str:
        """A label's or a variable's section, for messages."""
        return f"{'labels' if quantity in self.labels else 'variables'}.{quantity}"

    @property
    def list_files(self) -> dict[str, str]:
        """The files of codes, terms and rules that shape a build, each under the key that names it."""
        files = {f"code_sets.{name}.file": code_set.file for name, code_set in self.code_sets.items()}
        files |= {"notes.terms_file": self.notes.terms_file, "notes.rules_file": self.notes.rules_file}
        return {key: location for key, location in files.items() if location}

    @property
    def expression_keys(self) -> list[str]:
        """The keys that hold SQL for the labels and variables, or for a wide table's rows."""
        keys = [f"{self.key_of(name)}.expr" for name, quantity in self.quantities.items() if quantity.expr]
        return [*keys, "input.where"] if self.input.where else keys

    def as_json(self) -> str:
        """The config as `runs` stores it, without the keys that have their default."""
        return self.model_dump_json(by_alias=True, exclude_defaults=True)

    @property
    def maps(self) -> dict[str, TableMap]:
        """Every section that can hold a map, by its key."""
        maps: dict[str, TableMap] = {f"input.tables.{name}": table for name, table in self.input.tables.items()}
        maps |= {f"code_sets.{name}": code_set for name, code_set in self.code_sets.items()}
        return maps if self.cohort.table is None else maps | {"cohort.table": self.cohort.table}

    @property
    def sources(self) -> list[str]:
        """The locations that the config gives for the input's tables."""
        tables = [*self.input.tables.values(), self.cohort.table]
        return [self.input.source, *(table.source for table in tables if table is not None and table.source)]

    @property
    def uses_catalog(self) -> bool:
        sources = [*self.sources, *(section.source for section in (self.gold, self.groups) if section)]
        return bool(self.output.catalog_schema) or any(s and s.startswith(CATALOG) for s in sources)

    @field_validator("phenotype")
    @classmethod
    def _is_a_name(cls, name: str) -> str:
        if not name.strip() or not name.isprintable() or len(name.encode()) > MAX_PHENOTYPE_BYTES:
            raise ValueError(f"must be printable text of 1 to {MAX_PHENOTYPE_BYTES} bytes")
        if name == "__HIVE_DEFAULT_PARTITION__":
            raise ValueError("Spark reserves this name")
        return name

    @model_validator(mode="after")
    def _sections_agree(self) -> "Config":
        wide = self.input.layout == "wide"
        for name, label in self.labels.items():
            if not name.strip():
                raise ValueError("a label's name is empty")
            if wide and (label.codes or label.concepts):
                raise ValueError(f"labels.{name}: a wide table's labels take column or expr")
            if not wide and label.column:
                raise ValueError(f"labels.{name}: in this layout labels take codes, concepts or expr")
        self._check_variables_names()
        for section in _EVENT_SECTIONS if wide else ():
            if getattr(self, section) != Config.model_fields[section].get_default(call_default_factory=True):
                raise ValueError(f'[{section}] does not apply to layout = "wide"')
        for where, names in self._code_sets_named().items():
            if unknown := [name for name in names if name not in self.code_sets]:
                raise ValueError(f"{where}: {unknown[0]!r} is not in [code_sets].{suggest(unknown[0], self.code_sets)}")
        try:
            TopologicalSorter({name: code_set.exclude for name, code_set in self.code_sets.items()}).prepare()
        except CycleError as error:
            raise ValueError(f"the code sets {some_of(dict.fromkeys(error.args[1]))} exclude themselves") from None
        if self.input.jdbc != Jdbc() and not any(map(is_database, self.sources)):
            raise ValueError('input.jdbc applies only to a source such as "jdbc:postgresql://host/db"')
        if not wide and self.gold and not self.gold.source:
            raise ValueError("gold.source is missing: in this layout gold labels are a table of their own")
        # With [groups], the bands may be for one of its columns.
        if not self.groups and (unused := sorted(self.evaluate.bands.keys() - set(self.evaluate.by))):
            raise ValueError(f"evaluate.bands.{unused[0]} is for a group that `by` does not name")
        for name in [*(self.model.weights or {}), *([self.model.afep] if self.model.afep else [])]:
            if name not in self.labels:
                raise ValueError(f"[model] names {name!r}, which is no label.{suggest(name, self.labels)}")
        if self.model.weights and set(self.model.weights) != set(self.labels):
            raise ValueError("model.weights must give every label a weight")
        return self

    def _check_variables_names(self) -> None:
        """SQL ignores letter case, so each name must differ by more than that."""
        taken = {name.lower(): f"the label {name!r}" for name in self.labels}
        taken |= {name: f"each row's own {name}" for name in ROW_FACTS}
        for name in self.variables:
            if not name.strip():
                raise ValueError("a variable's name is empty")
            if name.lower() in taken:
                raise ValueError(f"variables.{name} has the name of {taken[name.lower()]}")
            taken[name.lower()] = f"the variable {name!r}"

    def _code_sets_named(self) -> dict[str, list[str]]:
        named = {f"{self.key_of(name)}.codes": quantity.codes for name, quantity in self.quantities.items()}
        named["cohort.exclude"] = [name for exclusion in self.cohort.exclude for name in exclusion.codes]
        named |= {f"code_sets.{name}.exclude": code_set.exclude for name, code_set in self.code_sets.items()}
        named["cohort.washout.codes"] = self.cohort.washout.codes if self.cohort.washout else []
        named["cohort.entry"] = [
            name for rule in self.cohort.entry for names in (rule.codes, *rule.same_day) for name in names
        ]
        return named
