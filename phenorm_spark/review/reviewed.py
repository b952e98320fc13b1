"""The reviewed rows, with their gold labels, scores and subgroups. No other row's id reaches the driver."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType
from scipy import sparse

from phenorm_spark.config import Config
from phenorm_spark.config.review import AGE_BANDS, Evaluate
from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.hashing import derive_keys, hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.refining import Charts, cross_validate
from phenorm_spark.readers import cells, spellings
from phenorm_spark.review.bootstrap import Bootstrap

FOLDS = 10
MAX_LEVELS = 100
# A smaller group's figures would mean little, and would come close to describing single patients.
MIN_REVIEWED = 10
MISSING = "(missing)"


class NothingReviewed(InputError):
    """The gold labels are there to be filled in, and none is yet."""


@dataclass(frozen=True)
class Reviewed:
    """The cohort's reviewed rows, sorted by id so that nothing depends on how a file or a table is ordered."""

    ids: np.ndarray
    patients: np.ndarray
    is_case: np.ndarray
    weights: np.ndarray
    # Silver label -> its raw values.
    raw: dict[str, np.ndarray]
    # Column -> its text, None where missing.
    groups: dict[str, np.ndarray]
    # The phenotype score, then each label's score in the model's order. No columns without a model.
    # A refined model's score is always the cross-validated one.
    scores: np.ndarray
    # Whether the gold labels came with weights, and those of the sample's charts that are not here.
    has_weights: bool = False
    unread: np.ndarray = field(default_factory=lambda: np.empty(0))
    # The rows' own values, once a refinement has needed them.
    charts: Charts | None = None
    # For a refined model, what its AUC is taken on; see HeldOut.
    ranking: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def summary(self) -> str:
        weighted = ", with sampling weights" if np.ptp(self.weights) else ""
        return f"{len(self):,} reviewed rows ({plural(int(self.is_case.sum()), 'case')}){weighted}"

    def folds(self, seed: int) -> np.ndarray:
        """Each row's fold. Patients are spread evenly over the folds, without regard to their gold labels."""
        keys = derive_keys(hash_text(self.patients), seed, "evaluation fold")
        return np.unique(keys, return_inverse=True)[1] % FOLDS

    def bootstrap(self, config: Config, rows: np.ndarray | None = None) -> Bootstrap:
        """Draw the bootstrap for the rows at these positions, by default all."""
        rows = np.arange(len(self)) if rows is None else rows
        outside = np.append(np.delete(self.weights, rows), self.unread)
        given = self.is_case[rows], self.weights[rows], self.patients[rows]
        return Bootstrap(*given, config.evaluate.bootstrap, config.seed, outside)

    def with_charts(self, dataset: Dataset, model: FittedModel) -> "Reviewed":
        if self.charts is not None:
            return self
        labels = [label.name for label in model.labels]
        block = collect_block(SparkCohort.of(dataset, labels, with_ids(dataset.rows, self.ids)))
        return replace(self, charts=Charts(rows_of(block, self.ids), self.is_case, self.weights))

    def scored_by(self, refined: FittedModel, dataset: Dataset) -> "Reviewed":
        """These rows, with a refined model's cross-validated score."""
        reviewed = self.with_charts(dataset, refined)
        assert reviewed.charts is not None
        scores, ranking = cross_validate(refined, dataset.vocabulary, reviewed.charts)
        return replace(reviewed, scores=np.column_stack([scores, self.scores[:, 1:]]), ranking=ranking)


def find_reviewed(
    gold: pd.DataFrame, dataset: Dataset, model: FittedModel | None, config: Config, journal: Journal
) -> Reviewed:
    """Match `gold` (encounter_id, label, weight) to the cohort. Raises unless it can evaluate a score."""
    assert config.gold is not None
    if gold.empty:
        raise NothingReviewed(
            f"No row is reviewed: the gold label column {config.gold.label!r} is empty throughout. "
            "Fill it with 0 and 1, or remove [gold]."
        )
    gold = gold.assign(encounter_id=_as_in_cohort(gold["encounter_id"], dataset.rows))
    raw = {f"raw_{place}": F.col("labels")[name] for place, name in enumerate(config.labels)}
    groups = {f"group_{place}": F.col("groups")[name] for place, name in enumerate(config.evaluate.by)}
    keep = ["encounter_id", "patient_id", *raw, *groups]
    rows = with_ids(dataset.rows, gold["encounter_id"].to_numpy()).withColumns(raw | groups)
    if model is None:
        table = by_id(rows.select(*keep))
        scores = np.empty((len(table), 0))
    else:
        table, scores = collect_scores(rows, model, dataset.vocabulary, keep)
    _check_unknown(len(gold), len(table), config, journal)
    answers = gold.set_index("encounter_id").loc[table.index]
    is_case = answers["label"].to_numpy() == 1
    if is_case.all() or not is_case.any():
        raise InputError(
            f"The gold labels are of one class: {config.gold.label!r} is {int(is_case[0])} in all "
            f"{plural(len(table), 'reviewed row')} of the cohort. Both cases (1) and non-cases (0) are needed."
        )
    reviewed = Reviewed(
        ids=table.index.to_numpy(),
        patients=table["patient_id"].to_numpy(),
        is_case=is_case,
        weights=answers["weight"].to_numpy(float),
        raw={name: table[column].to_numpy(float) for name, column in zip(config.labels, raw, strict=True)},
        groups={name: table[column].to_numpy(object) for name, column in zip(config.evaluate.by, groups, strict=True)},
        scores=scores,
        has_weights=bool(config.gold.weight or config.gold.probability),
    )
    return reviewed.scored_by(model, dataset) if model and model.refinement else reviewed


def _as_in_cohort(ids: pd.Series, rows: DataFrame) -> pd.Series:
    """The gold ids, with those that were saved as floats (11.0, 1e+05) in plain digits, by the readers' rule.

    An id stays as it is if the cohort has it as written, or if it would become a duplicate of another gold id.
    """
    floats = ids[ids.str.match(f"{spellings.WHOLE_WITH_DECIMALS}|{spellings.WHOLE_WITH_EXPONENT}")]
    if floats.empty:
        return ids
    as_written = by_id(with_ids(rows.select("encounter_id"), floats.to_numpy())).index
    in_digits = F.expr(cells.identifier("encounter_id", StringType())).alias("digits")
    respelled = by_id(_id_frame(rows.sparkSession, floats.to_numpy()).select("encounter_id", in_digits))
    digits = floats.map(respelled["digits"])
    digits = digits[~floats.isin(as_written) & ~digits.isin(ids)]
    # Where the gold labels spell one number in several ways, 11.0 outranks the others.
    is_usual = floats.loc[digits.index].str.contains("[.]0+$")
    digits = digits[is_usual | ~digits.isin(digits[is_usual])].drop_duplicates(keep=False)
    return ids.mask(ids.index.isin(digits.index), digits)


def _check_unknown(given: int, found: int, config: Config, journal: Journal) -> None:
    assert config.gold is not None
    unknown = given - found
    is_input = config.gold.source in (None, config.input.source)
    advice = "Check gold.id, and that a spreadsheet has not changed the ids, as by dropping leading zeros."
    if not found:
        advice = "Check input.where, and that the build is up to date." if is_input else advice
        raise InputError(f"Unknown gold ids: none of the {plural(given, 'reviewed row')} is in the cohort. {advice}")
    if unknown and not is_input and config.gold.unknown_ids == "error":
        raise InputError(
            f"Unknown gold ids: {unknown:,} of the {plural(given, 'reviewed row')} in gold.source are not in the "
            f'cohort. {advice} To leave those rows out, set gold.unknown_ids = "ignore".'
        )
    if unknown and is_input and not config.input.where:
        journal.warn(f"The input has {plural(unknown, 'reviewed row')} that the last build lacks. Run `phenorm run`.")
    journal.count("reviewed rows left out: not in the cohort", unknown)


def collect_block(cohort: SparkCohort) -> Block:
    """Collect a small cohort on the driver as one block, sorted by its id keys."""
    blocks = cohort.total(lambda part: {"blocks": list(part)}, with_keys=True)["blocks"]
    dense = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in ("utilization", "labels", "id_keys", "patient_keys")
    }
    whole = Block(features=sparse.vstack([block.features for block in blocks], format="csr"), **dense)
    return whole.take(np.argsort(dense["id_keys"]))


def rows_of(block: Block, ids: np.ndarray) -> Block:
    """The rows with these ids, of a block from `collect_block`."""
    assert block.id_keys is not None
    return block.take(np.searchsorted(block.id_keys, hash_text(ids)))


def with_ids(rows: DataFrame, ids: np.ndarray, how: str = "left_semi") -> DataFrame:
    return rows.join(F.broadcast(_id_frame(rows.sparkSession, ids)), "encounter_id", how)


def _id_frame(spark: SparkSession, ids: np.ndarray) -> DataFrame:
    return spark.createDataFrame(pd.DataFrame({"encounter_id": ids}), "encounter_id string")


def collect_scores(
    rows: DataFrame, model: FittedModel, vocabulary: Sequence[Feature], keep: Sequence[str] = ("encounter_id",)
) -> tuple[pd.DataFrame, np.ndarray]:
    """Score and collect rows. Returns a table indexed by encounter_id, and the scores as `Reviewed` holds them."""
    by_label = {f"score_{place}": F.col("label_scores")[label.name] for place, label in enumerate(model.labels)}
    scored = score_rows(rows, model, vocabulary, keep).withColumns(by_label)
    table = by_id(scored.select(*keep, "score", *by_label))
    return table, table[["score", *by_label]].to_numpy(float)


def by_id(frame: DataFrame) -> pd.DataFrame:
    """Collect a DataFrame of reviewed rows, indexed and sorted by encounter_id as `Reviewed` is."""
    table: pd.DataFrame = frame.toPandas()
    return table.set_index("encounter_id").sort_index()


def find_subgroups(reviewed: Reviewed, settings: Evaluate, journal: Journal) -> dict[str, np.ndarray]:
    """The positions of the reviewed rows in each subgroup of evaluate.by, under the name `group=level`."""
    found: dict[str, np.ndarray] = {}
    for name in dict.fromkeys(settings.subgroups):
        column = settings.column_of(name)
        values = pd.Series(reviewed.groups[column], dtype=object)
        if values.isna().all():
            journal.warn(f"evaluate.by names {name!r}, but no reviewed row has a value for it.")
            continue
        if any((values == ids).all() for ids in (reviewed.ids, reviewed.patients)):
            raise InputError(f"evaluate.by names {name!r}, which is an id. Name a group, such as a site.")
        levels = {level: np.flatnonzero(rows) for level, rows in _levels(values, column, settings) if rows.any()}
        if small := [level for level, rows in levels.items() if len(rows) < MIN_REVIEWED]:
            journal.warn(
                f"Left out {plural(len(small), 'subgroup')} of {name!r} with under {MIN_REVIEWED} reviewed rows."
            )
        found |= {f"{name}={level}": rows for level, rows in levels.items() if level not in small}
    return found


def cohort_sizes(rows: DataFrame, reviewed: Reviewed, settings: Evaluate, wanted: Collection[str]) -> dict[str, int]:
    """How many of the cohort's `rows` are in each of the `wanted` subgroups."""
    if not wanted:
        return {}
    conditions: dict[str, Column] = {}
    for place, name in enumerate(dict.fromkeys(settings.subgroups)):
        column = settings.column_of(name)
        rows, text = rows.withColumn(f"group_{place}", F.col("groups")[column]), F.col(f"group_{place}")
        values = pd.Series(reviewed.groups[column], dtype=object)
        if edges := _band_edges(values, column, settings):
            number = F.expr(f"try_cast(group_{place} AS double)")
            bounds = pairwise([-np.inf, *edges, np.inf])
            levels = dict(zip(_band_names(edges), ((number >= low) & (number < up) for low, up in bounds), strict=True))
        else:
            levels = {level: text == level for level in values.dropna().unique()}
        conditions |= {f"{name}={level}": holds for level, holds in (levels | {MISSING: text.isNull()}).items()}
    counts = rows.select(*(F.count_if(conditions[name]).alias(f"rows_{n}") for n, name in enumerate(wanted)))
    return dict(zip(wanted, counts.collect()[0], strict=True))


def _band_edges(values: pd.Series, column: str, settings: Evaluate) -> Sequence[float]:
    """The edges at which a numeric column is cut into bands. Empty for a column that is not cut."""
    not_numbers = int((~np.isfinite(pd.to_numeric(values.dropna(), errors="coerce").to_numpy(float))).sum())
    edges = settings.bands.get(column, AGE_BANDS if column.lower() == "age" and not not_numbers else [])
    if edges and not_numbers:
        raise InputError(
            f"evaluate.bands.{column} needs numbers, but it is text in {plural(not_numbers, 'reviewed row')}."
        )
    return edges


def _levels(values: pd.Series, column: str, settings: Evaluate) -> Iterator[tuple[str, np.ndarray]]:
    is_known = values.notna().to_numpy()
    if edges := _band_edges(values, column, settings):
        band = np.searchsorted(edges, pd.to_numeric(values).to_numpy(float), side="right")
        yield from ((name, is_known & (band == place)) for place, name in enumerate(_band_names(edges)))
    else:
        levels = sorted(values.dropna().unique())
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"evaluate.by names {column!r}, which has {len(levels):,} values among the reviewed rows; the limit "
                f"is {MAX_LEVELS}. If it is a number, give it bands: evaluate.bands.{column} = [...]."
            )
        yield from ((level, (values == level).to_numpy()) for level in levels)
    yield MISSING, ~is_known


def _band_names(edges: Sequence[float]) -> list[str]:
    between = [f"{lower:.10g} to under {upper:.10g}" for lower, upper in pairwise(edges)]
    return [f"under {edges[0]:.10g}", *between, f"{edges[-1]:.10g} and over"]
