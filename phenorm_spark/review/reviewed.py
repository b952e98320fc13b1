"""The reviewed rows, with their gold labels and scores. No other row's id reaches the driver."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType
from scipy import sparse

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.hashing import derive_keys, hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.bootstrap import Bootstrap, strata_of
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.refining import Charts, cross_validate
from phenorm_spark.readers import cells, spellings
from phenorm_spark.review.agreement import CASE, NON_CASE, UNSURE, Agreement
from phenorm_spark.review.gold import Answers

FOLDS = 10
# A smaller group's figures would mean little, and would come close to describing single patients.
MIN_REVIEWED = 10


class NothingReviewed(InputError):
    """The gold labels are there to be filled in, and none is yet."""


@dataclass(frozen=True)
class WithUnsure:
    """Every chart that was read, with the weight that it was drawn with, where some are left out as unsure."""

    answers: np.ndarray
    weights: np.ndarray
    patients: np.ndarray
    # None without a model.
    scores: np.ndarray | None

    @property
    def is_unsure(self) -> np.ndarray:
        return np.asarray(self.answers == UNSURE)

    def shared_out(self) -> np.ndarray:
        """The other charts' weights, raised so that each stratum keeps its total.

        A stratum is the charts of one weight. Where weights are many, one with no sure chart passes its total on to
        its band of weights.
        """
        raised = self.weights * ~self.is_unsure
        for stratum in (np.unique(self.weights, return_inverse=True)[1], strata_of(self.weights)[0]):
            whole, kept = np.bincount(stratum, self.weights), np.bincount(stratum, raised)
            raised = raised * (whole / np.where(kept > 0, kept, 1))[stratum]
        return np.asarray(raised[~self.is_unsure])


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
    with_unsure: WithUnsure | None = None
    agreement: Agreement | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def summary(self) -> str:
        weighted = ", with sampling weights" if np.ptp(self.weights) else ""
        unsure = f"; {self.with_unsure.is_unsure.sum():,} more are unsure" if self.with_unsure else ""
        return f"{len(self):,} reviewed rows ({plural(int(self.is_case.sum()), 'case')}{unsure}){weighted}"

    @property
    def drawn_weights(self) -> np.ndarray:
        """The weights of all charts that were read, as the gold labels give them."""
        return self.with_unsure.weights if self.with_unsure else self.weights

    def folds(self, seed: int) -> np.ndarray:
        """Each row's fold. Patients are spread evenly over the folds, without regard to their gold labels."""
        keys = derive_keys(hash_text(self.patients), seed, "evaluation fold")
        return np.unique(keys, return_inverse=True)[1] % FOLDS

    def bootstrap(self, config: Config, rows: np.ndarray | None = None) -> Bootstrap:
        """Draw the bootstrap for the rows at these positions, by default all."""
        rows = np.arange(len(self)) if rows is None else rows
        unread = self.unread
        if self.with_unsure:
            # A stratum is known by its weight, so its unread charts get the raised one too.
            raised = dict(zip(self.drawn_weights[~self.with_unsure.is_unsure], self.weights, strict=True))
            unread = np.array([raised.get(weight, weight) for weight in unread])
        outside = np.append(np.delete(self.weights, rows), unread)
        given = self.is_case[rows], self.weights[rows], self.patients[rows]
        return Bootstrap(*given, config.evaluate.bootstrap, config.seed, outside)

    def with_charts(self, dataset: Dataset, model: FittedModel) -> "Reviewed":
        if self.charts is not None:
            return self
        labels = [label.name for label in model.labels]
        block = collect_block(SparkCohort.of(dataset, labels, with_ids(dataset.rows, self.ids)))
        assert block is not None
        return replace(self, charts=Charts(rows_of(block, self.ids), self.is_case, self.weights))

    def scored_by(self, refined: FittedModel, dataset: Dataset) -> "Reviewed":
        """These rows, with a refined model's cross-validated score."""
        reviewed = self.with_charts(dataset, refined)
        assert reviewed.charts is not None
        scores, ranking = cross_validate(refined, dataset.vocabulary, reviewed.charts)
        return replace(reviewed, scores=np.column_stack([scores, self.scores[:, 1:]]), ranking=ranking)


def find_reviewed(
    given: Answers, dataset: Dataset, model: FittedModel | None, config: Config, journal: Journal
) -> Reviewed:
    """Match the answers to the cohort. Raises unless they can evaluate a score."""
    assert config.gold is not None
    gold = given.charts
    if gold.empty:
        raise NothingReviewed(
            f"No row is reviewed: the gold label column {config.gold.label!r} is empty throughout. "
            "Fill it with 0 and 1, or remove [gold]."
        )
    gold = gold.assign(encounter_id=as_in_cohort(gold["encounter_id"], dataset.rows))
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
    of_rows = gold.set_index("encounter_id").loc[table.index]
    answers, weights = of_rows["label"].to_numpy(), of_rows["weight"].to_numpy(float)
    is_unsure, with_unsure = answers == UNSURE, None
    if config.gold.unsure != "leave_out":
        journal.count(f"unsure charts counted as {config.gold.unsure}s", int(is_unsure.sum()))
        answers = np.where(is_unsure, CASE if config.gold.unsure == "case" else NON_CASE, answers)
    elif is_unsure.any():
        with_unsure = WithUnsure(answers, weights, table["patient_id"].to_numpy(), scores[:, 0] if model else None)
        weights = _leave_out(with_unsure, journal)
        table, scores, answers = table[~is_unsure], scores[~is_unsure], answers[~is_unsure]
    is_case = answers == CASE
    if is_case.all() or not is_case.any():
        raise InputError(
            f"The gold labels are of one class: {config.gold.label!r} is {int(is_case[0])} in all "
            f"{plural(len(table), 'reviewed row')} of the cohort. Both cases (1) and non-cases (0) are needed."
        )
    reviewed = Reviewed(
        ids=table.index.to_numpy(),
        patients=table["patient_id"].to_numpy(),
        is_case=is_case,
        weights=weights,
        raw={name: table[column].to_numpy(float) for name, column in zip(config.labels, raw, strict=True)},
        groups={name: table[column].to_numpy(object) for name, column in zip(config.evaluate.by, groups, strict=True)},
        scores=scores,
        has_weights=bool(config.gold.weight or config.gold.probability),
        with_unsure=with_unsure,
        agreement=given.agreement,
    )
    return reviewed.scored_by(model, dataset) if model and model.refinement else reviewed


def _leave_out(charts: WithUnsure, journal: Journal) -> np.ndarray:
    """The weights of the charts that have a sure answer."""
    if charts.is_unsure.all():
        raise InputError("Every reviewed chart counts as unsure. Both cases (1) and non-cases (0) are needed.")
    journal.count("unsure charts left out", int(charts.is_unsure.sum()))
    weights = charts.shared_out()
    if (lost := 1 - weights.sum() / charts.weights.sum()) > 1e-9:
        journal.warn(
            f"Every chart is unsure in strata that hold {lost:.1%} of the cohort, so the figures leave that part out. "
            "Settle some of those charts, or set gold.unsure."
        )
    return weights


def as_in_cohort(ids: pd.Series, rows: DataFrame) -> pd.Series:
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


def collect_block(cohort: SparkCohort) -> Block | None:
    """Collect a small cohort on the driver as one block, sorted by its id keys. It is None if there is no row."""
    blocks = cohort.total(lambda part: {"blocks": list(part)}, with_keys=True).get("blocks")
    if not blocks:
        return None
    dense = {
        name: np.concatenate([getattr(block, name) for block in blocks])
        for name in ("utilization", "labels", "id_keys", "patient_keys", *["groups"] * cohort.has_groups)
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
