"""What a row has beside its records: columns of its encounter or patient, its entry rule, and its variables.

Each of these can be a group to split by, or a covariate.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.config.schema import ROW_FACTS
from phenorm_spark.errors import InputError, plural, suggest
from phenorm_spark.features.events.kernel.plan import AGE, BUILT_IN_GROUPS, ENTRY_RULE
from phenorm_spark.features.events.labels import Quantities
from phenorm_spark.hashing import key_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.records import UNREADABLE, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.method.options import Feature
from phenorm_spark.readers.expressions import translate_expression_errors

# A covariate's levels are stored in the model, and a column with more is likely to identify people.
MAX_LEVELS = 1_000
# So is one in which most levels, and more than this many, belong to a single patient.
_LONE_LEVELS_OF_AN_ID = 10


@dataclass(frozen=True)
class RowColumns:
    config: Config
    # The columns to read as text, and those to read as numbers.
    texts: tuple[str, ...]
    numbers: tuple[str, ...]
    # For each of the texts and then the numbers, whether it is a column of patients and not of anchors.
    are_of_patients: tuple[bool, ...]

    @classmethod
    def of(cls, config: Config, warehouse: Warehouse, anchor: Kind) -> "RowColumns":
        """Find each name that the config uses as a group or a covariate, or raise."""
        features = config.features
        keys = dict.fromkeys(features.categorical, "features.categorical")
        keys |= dict.fromkeys(config.evaluate.by, "evaluate.by")
        ids = {"patient_id", "encounter_id", warehouse.layout.PATIENT_ID, warehouse.layout.ENCOUNTER_ID}
        for name in (*features.numeric, *features.categorical):
            if name.lower() in ids:
                raise InputError(f"[features] names {name!r}, which is an id and cannot be a covariate.")

        def is_column(name: str) -> bool:
            if name == ENTRY_RULE and config.cohort.entry:
                return any(warehouse.has_column(kind, name) for kind in (anchor, Kind.PATIENT))
            return name not in (*BUILT_IN_GROUPS, *config.variables)

        def is_of_patients(name: str, key: str) -> bool:
            if warehouse.has_column(anchor, name):
                return False
            if warehouse.has_column(Kind.PATIENT, name):
                return True
            if name == ENTRY_RULE:
                raise InputError(f"{key} names {ENTRY_RULE}, but the cohort has no entry rules.")
            tables = " or ".join(dict.fromkeys([*warehouse.tables(anchor), *warehouse.tables(Kind.PATIENT)]))
            raise InputError(
                f"{key}: {name!r} is not {', '.join(ROW_FACTS)}, a variable, or a column of {tables}."
                f"{suggest(name, [*ROW_FACTS, *config.variables])}"
            )

        if facts := [name for name in features.numeric if name in ROW_FACTS]:
            raise InputError(f"features.numeric names {facts[0]}, which is no number. Use features.categorical.")
        texts, numbers = tuple(filter(is_column, keys)), tuple(filter(is_column, features.numeric))
        of_patients = [is_of_patients(name, keys[name]) for name in texts]
        of_patients += [is_of_patients(name, "features.numeric") for name in numbers]
        return cls(config, texts, numbers, tuple(of_patients))

    def groups(self, quantities: Quantities) -> dict[str, Column]:
        """The groups that a `Dataset` keeps, each with a row's value as text."""
        names = [*BUILT_IN_GROUPS, *self.config.evaluate.by, *self.config.variables]
        return {name: self._text(name, quantities) for name in names}

    def covariates(self, quantities: Quantities, vocabulary: Iterable[Feature]) -> dict[str, Column]:
        """The kernel's columns `keys` and `values`, with the covariates of this kind added."""
        features = self.config.features
        if not (features.numeric or features.categorical):
            return {}
        pairs = [
            (F.lit(key_of(name)), F.coalesce(self._number(name, quantities), F.lit(float("nan"))))
            for name in features.numeric
        ]
        for name in features.categorical:
            levels = [feature.name for feature in vocabulary if feature.name.startswith(f"{name}=")]
            keys = F.create_map(*(F.lit(part) for level in levels for part in (level, key_of(level))))
            key = F.try_element_at(keys.cast("map<string, bigint>"), self._level(name, quantities))
            pairs.append((key, F.lit(1.0)))
        entries = F.array(*(F.struct(key.cast("bigint").alias("key"), value.alias("value")) for key, value in pairs))
        entries = F.filter(entries, lambda entry: entry["key"].isNotNull() & (entry["value"] != 0))
        return {"keys": F.concat("keys", entries["key"]), "values": F.concat("values", entries["value"])}

    def covariate_names(self, quantities: Quantities, known: Collection[str], journal: Journal) -> set[str]:
        """The names of these covariates in some rows, which are the whole cohort if no feature is `known`."""
        features = self.config.features
        with translate_expression_errors(self.config.expression_keys):
            self._check_numbers(quantities, journal, is_whole=not known)
            levels = F.array(*(self._level(name, quantities) for name in features.categorical)).cast("array<string>")
            by_level = quantities.frame.select("patient_id", F.posexplode(levels)).dropna().groupBy("pos", "col")
            counted = by_level.agg(F.count_distinct("patient_id"))
            found = counted.limit(MAX_LEVELS * len(features.categorical) + 1).collect()
        for place, name in enumerate(features.categorical):
            patients = {level: count for position, level, count in found if position == place}
            every = {*patients, *(level for level in known if level.startswith(f"{name}="))}
            alone = sum(count == 1 for count in patients.values())
            if len(every) > MAX_LEVELS or (not known and alone > max(len(patients) / 2, _LONE_LEVELS_OF_AN_ID)):
                raise InputError(
                    f"features.categorical names {name!r}, which has over {MAX_LEVELS:,} levels, or mostly levels that "
                    "one patient has, as an id would. If it is a number, list it in features.numeric."
                )
        return {*features.numeric, *(level for _, level, _ in found)}

    def vocabulary(self, names: Collection[str]) -> list[Feature]:
        """The features of these names, of whatever source, in order."""
        numeric = {AGE, *self.config.features.numeric}
        levels = tuple(f"{name}=" for name in ("sex", *self.config.features.categorical))
        return [
            Feature(name, "numeric" if name in numeric else "categorical" if name.startswith(levels) else "count")
            for name in sorted(names)
        ]

    def _check_numbers(self, quantities: Quantities, journal: Journal, *, is_whole: bool) -> None:
        cells = {name: self._cell(name, is_number=True) for name in self.numbers}
        if not cells:
            return
        counts = [F.array(F.count(cell), F.count_if(cell == UNREADABLE)) for cell in cells.values()]
        for name, (filled, unreadable) in zip(cells, quantities.frame.select(*counts).collect()[0], strict=True):
            if is_whole and unreadable > filled / 2:
                raise InputError(
                    f"features.numeric names {name!r}, which is no number in {plural(unreadable, 'row')} of the "
                    "cohort. If it is a category, list it in features.categorical."
                )
            journal.count(f"rows whose {name} is no readable number, given the covariate's mean", unreadable)

    def _cell(self, name: str, *, is_number: bool = False) -> Column:
        """One of the kernel's `groups`, which are ROW_FACTS, then the texts, and then the numbers."""
        if is_number:
            return F.col("groups")[len(ROW_FACTS) + len(self.texts) + self.numbers.index(name)]
        return F.col("groups")[len(ROW_FACTS) + self.texts.index(name) if name in self.texts else ROW_FACTS.index(name)]

    def _text(self, name: str, quantities: Quantities) -> Column:
        if name not in self.config.variables:
            return self._cell(name)
        # Adding 0 turns -0.0 into 0.0.
        return F.regexp_replace((F.col(quantities.values[name]) + 0.0).cast("string"), r"\.0$", "")

    def _level(self, name: str, quantities: Quantities) -> Column:
        return F.concat(F.lit(f"{name}="), self._text(name, quantities))

    def _number(self, name: str, quantities: Quantities) -> Column:
        if name in self.config.variables:
            return F.col(quantities.values[name])
        cell = self._cell(name, is_number=True)
        return F.when(cell != UNREADABLE, cell.cast("double"))
