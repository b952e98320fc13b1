"""Evaluating a model on gold labels: with no split, by train and test, or by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.cohort import Cohort
from phenorm_spark.method.diagnostics import PlainAverage
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.metrics import CaseCount, Estimate, auc, quantile_cutoffs
from phenorm_spark.method.options import LabelSpec
from phenorm_spark.method.prepare import MIN_ROWS
from phenorm_spark.method.refining import Charts, chart_folds, cross_validate, with_refinement, without_fold
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.review.agreement import CASE
from phenorm_spark.review.refits import FitSpec, Refitter
from phenorm_spark.review.reliability import Reliability
from phenorm_spark.review.results import AUC_GAIN, AVERAGE, REFINEMENT_GAIN, UNREFINED, Evaluation, Result, difference
from phenorm_spark.review.reviewed import Reviewed, by_id, with_ids
from phenorm_spark.review.subgroups import cohort_sizes, find_subgroups

DEFAULT_CUTOFF = 0.5
TOPIC_SCORERS = ["prior", "topic_count", "ensemble"]
_NOTABLE_AUC_LOSS = 0.005
_FEW_OF_A_CLASS = 10


@dataclass(frozen=True)
class Scored:
    """One scorer's values on the reviewed rows, and its cutoff. Under cross-validation each fold may have its own."""

    values: np.ndarray
    cutoffs: np.ndarray | float
    # A refined score comes from several regressions, so its AUC is taken on these, which share a scale.
    ranking: np.ndarray | None = None

    @property
    def for_auc(self) -> np.ndarray:
        return self.values if self.ranking is None else self.ranking


def check_plan(config: Config, dataset: Dataset, reviewed: Reviewed) -> None:
    """Check the [evaluate] settings against the cohort, so that a fault is raised before any slow refit."""
    unreviewed = dataset.row_count - len(reviewed)
    if "train_test" in config.evaluate.strategy and unreviewed < MIN_ROWS:
        raise InputError(
            f"train_test fits on the rows with no gold label, but only {unreviewed:,} of {dataset.row_count:,} have "
            f"none, and a fit needs {MIN_ROWS}. Use cv."
        )
    for name, labels in config.evaluate.label_sets.items():
        for label in labels:
            if label not in config.labels:
                hint = suggest(label, config.labels)
                raise InputError(f"evaluate.label_sets.{name} names {label!r}, which is no label.{hint}")


class Evaluator:
    def __init__(
        self, config: Config, dataset: Dataset, model: FittedModel, reviewed: Reviewed, journal: Journal
    ) -> None:
        self.config, self.settings = config, config.evaluate
        self.dataset, self.model, self.reviewed, self.journal = dataset, model, reviewed, journal
        # An alpha that the user fixed stays fixed; any other is searched for anew.
        labels = [
            LabelSpec(label.name, label.kind, None if config.labels[label.name].alpha is None else label.alpha)
            for label in model.labels
        ]
        self.spec = FitSpec(labels, model.options, model.seed)
        self.cohort = SparkCohort.of(dataset, self.spec.names)

    def evaluate(self, topics: DataFrame | None = None) -> Evaluation:
        """Measure every scorer under every strategy. `topics` holds sureLDA's scores, shown only with no split."""
        check_plan(self.config, self.dataset, self.reviewed)
        settings, reviewed = self.settings, self.reviewed
        subgroups = find_subgroups(reviewed, settings, self.journal)
        own = self._model_scorers
        raw = self._average(own["score"]) | self._raw_labels(own["score"])
        unsplit = own | raw | (self._topic_scores(topics, own["score"]) if topics is not None else {})
        strategies = list(dict.fromkeys(settings.strategy))
        everyone, overall = np.arange(len(reviewed)), reviewed.bootstrap(self.config)
        prevalences: dict[str | None, Estimate] = {None: overall.prevalence()}
        results: list[Result] = []
        for strategy in strategies:
            scorers = unsplit if strategy == "no_split" else self._refitted(self.spec, strategy) | raw
            scorers = {"score": scorers["score"], **self._by_method(scorers["score"], strategy), **scorers}
            results += self._measure(strategy, scorers, everyone, overall)
            for subgroup, rows in subgroups.items():
                # The draws are large, so a subgroup's are not kept.
                bootstrap = reviewed.bootstrap(self.config, rows)
                results += self._measure(strategy, scorers, rows, bootstrap, subgroup=subgroup)
                prevalences[subgroup] = bootstrap.prevalence()
            for name, labels in settings.label_sets.items():
                is_whole = set(labels) == set(self.spec.names)
                variant = f"the label set {name!r}"
                refit = scorers if is_whole else self._refitted(self.spec.with_labels(labels), strategy, variant)
                shown = {key: refit[key] for key in ("score", *(f"denoised:{label}" for label in labels))}
                results += self._measure(strategy, shown, everyone, overall, label_set=name)
            for seed in dict.fromkeys(settings.seeds):
                is_own = seed == self.model.seed
                refit = scorers if is_own else self._refitted(replace(self.spec, seed=seed), strategy)
                results += self._measure(strategy, {"score": refit["score"]}, everyone, overall, seed=seed)
        values = {name: scored.for_auc for name, scored in unsplit.items()}
        self._warn_of_weak_scores(values)
        self._warn_if_average_wins(results)
        cutoff = float(np.mean(own["score"].cutoffs))
        counts = self._case_counts(subgroups, prevalences)
        reliability = Reliability.of(self.model, reviewed, self.config) if self.model.calibration else None
        for warning in reliability.warnings(self.model, reviewed) if reliability else ():
            self.journal.warn(warning)
        found = (cutoff, counts, self._remarks(), list(self._with_unsure(cutoff)), reliability)
        return Evaluation(self.model.model_id, strategies, results, reviewed, values, *found)

    def _with_unsure(self, cutoff: float) -> Iterator[Result]:
        """The stored model's figures if every unsure chart were a case, and if none were."""
        charts, draws = self.reviewed.with_unsure, (self.settings.bootstrap, self.config.seed, self.reviewed.unread)
        if charts is None or charts.scores is None:
            return
        scores = charts.scores.copy()
        # A refined model has learned from the sure charts, so those keep their cross-validated scores.
        scores[~charts.is_unsure] = self.reviewed.scores[:, 0]
        for name, as_case in (("unsure_as_case", True), ("unsure_as_control", False)):
            is_case = np.where(charts.is_unsure, as_case, charts.answers == CASE)
            bootstrap = Bootstrap(is_case, charts.weights, charts.patients, *draws)
            estimates = bootstrap.estimates(scores, cutoff) | {"prevalence": bootstrap.prevalence()}
            yield Result("no_split", f"score:{name}", cutoff, len(is_case), int(is_case.sum()), estimates)

    def _measure(
        self, strategy: str, scorers: dict[str, Scored], rows: np.ndarray, bootstrap: Bootstrap, **which: Any
    ) -> Iterator[Result]:
        is_case = self.reviewed.is_case[rows]
        for name, scored in scorers.items():
            values, cutoffs = scored.values[rows], np.broadcast_to(scored.cutoffs, len(self.reviewed))[rows]
            cutoff = float(np.median(cutoffs))
            ranking = scored.for_auc[rows]
            estimates = bootstrap.estimates(ranking, cutoff)
            if np.ptp(cutoffs) or scored.ranking is not None:
                estimates = bootstrap.estimates((values >= cutoffs).astype(float), 1) | {"auc": estimates["auc"]}
            if AVERAGE in scorers and (name == "score" or name.startswith("method:")):
                estimates[AUC_GAIN] = bootstrap.auc_difference(ranking, scorers[AVERAGE].values[rows])
            if UNREFINED in scorers and name == "score":
                estimates[REFINEMENT_GAIN] = bootstrap.auc_difference(ranking, scorers[UNREFINED].values[rows])
            yield Result(strategy, name, cutoff, len(rows), int(is_case.sum()), estimates, **which)

    def _case_counts(
        self, subgroups: dict[str, np.ndarray], prevalences: dict[str | None, Estimate]
    ) -> dict[str | None, CaseCount]:
        is_case = self.reviewed.is_case
        sizes = cohort_sizes(self.dataset.rows, self.reviewed, self.settings, subgroups)
        counts: dict[str | None, CaseCount] = {}
        counts[None] = CaseCount(self.dataset.row_count, len(is_case), int(is_case.sum()), prevalences[None])
        for name, rows in subgroups.items():
            counts[name] = CaseCount(sizes[name], len(rows), int(is_case[rows].sum()), prevalences[name])
        return counts

    def _remarks(self) -> list[str]:
        remarks = []
        if self.model.refinement:
            remarks.append(
                "The model is refined, so its figures are cross-validated: each chart is scored by a regression that "
                "never saw its patient."
            )
        if self._chosen_cutoff is not None and self.settings.refits:
            others = "" if self.model.refinement else " Other methods and label sets flag about the same share as it."
            remarks.append(f"The score has the model's own cutoff under every strategy and seed.{others}")
        return remarks

    @property
    def _chosen_cutoff(self) -> float | None:
        """The cutoff of `is_case`, unless the config asks for another."""
        is_overruled = self.settings.cutoff is not None or self.settings.cutoff_quantile is not None
        return self.model.calibration.cutoff if self.model.calibration and not is_overruled else None

    @cached_property
    def _model_scorers(self) -> dict[str, Scored]:
        """The scorers of the stored model itself, with no refit."""
        cutoffs = self._cutoffs(self.model, self.cohort, self.reviewed.scores)
        if self._chosen_cutoff is not None:
            cutoffs[0] = self._chosen_cutoff
            if not self.model.refinement or self._chosen_cutoff != DEFAULT_CUTOFF:
                self.journal.warn(
                    "The score's cutoff was chosen on gold labels. On those that chose it, the metrics at that cutoff "
                    "are optimistic."
                )
        unrefined = None
        if self.model.refinement:
            assert self.reviewed.charts is not None
            unrefined = Scorer(self.model.unrefined(), self.dataset.vocabulary).score(self.reviewed.charts.block)[0]
        return self._name_scorers(self.spec, self.reviewed.scores, cutoffs, unrefined, self.reviewed.ranking)

    def _cutoffs(self, model: FittedModel, training: Cohort, scores: np.ndarray) -> np.ndarray:
        if self.settings.cutoff_quantile is None:
            cutoffs = np.full(scores.shape[1], self._fixed_cutoff)
            if model.method.label_cutoff is None:
                cutoffs[1:] = np.nan
            return cutoffs
        scorer = Scorer(model, self.dataset.vocabulary)
        return quantile_cutoffs(
            training, lambda block: np.column_stack(scorer.score(block)), scores, self.settings.cutoff_quantile
        )

    @property
    def _fixed_cutoff(self) -> float:
        return DEFAULT_CUTOFF if self.settings.cutoff is None else self.settings.cutoff

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self.dataset, self.spec.names)

    def _refitted(self, spec: FitSpec, strategy: str, variant: str | None = None) -> dict[str, Scored]:
        """Refit under a strategy, refining too if the model is refined. `variant` names another method or label set."""
        ids, charts = self.reviewed.ids, self._charts_for(spec)
        folds = np.zeros(len(ids), dtype=int)
        if strategy == "cv":
            folds = chart_folds(charts, spec.seed) if charts else self.reviewed.folds(self.config.seed)
        scores, cutoffs = np.empty((2, len(ids), 1 + len(spec.labels)))
        unrefined, ranking = np.empty((2, len(ids)))
        what = strategy if variant is None else f"{strategy} with {variant}"
        for fold in np.unique(folds):
            progress(f"Refitting for {what}, seed {spec.seed}: {fold + 1} of {folds.max() + 1}")
            rows = folds == fold
            try:
                refit = self._refitter.refit(spec, ids[:0] if strategy == "no_split" else ids[rows], ids[rows])
                model, scores[rows], unrefined[rows] = refit.model, refit.scores, refit.scores[:, 0]
                if charts:
                    model = with_refinement(model, refit.training, self.dataset.vocabulary, charts)
                    held_out = cross_validate(model, self.dataset.vocabulary, charts)
                    scores[rows, 0], ranking[rows] = held_out.scores[rows], held_out.ranking[rows]
                    model = without_fold(model, fold) if strategy == "cv" else model
            except InputError as error:
                raise InputError(f"A refit for {what} failed. {error}") from None
            cutoffs[rows] = self._cutoffs(model, refit.training, scores[rows])
            for warning in model.warnings:
                if warning not in self.model.warnings:
                    self.journal.warn(f"In a refit for {what}: {warning}")
        if self._chosen_cutoff is not None:
            # A variant's score is on a scale of its own, unless it is a probability.
            is_alike = variant is None or charts is not None
            cutoffs[:, 0] = (
                self._chosen_cutoff if is_alike else self._matching_cutoff(self._model_scorers["score"], scores[:, 0])
            )
        return self._name_scorers(spec, scores, cutoffs, unrefined if charts else None, ranking if charts else None)

    def _charts_for(self, spec: FitSpec) -> Charts | None:
        """The charts to refine a refit on, with only its labels. None unless the model is refined."""
        charts = self.reviewed.charts
        if charts is None or not self.model.refinement:
            return None
        labels = charts.block.labels[:, [self.spec.names.index(name) for name in spec.names]]
        return replace(charts, block=replace(charts.block, labels=labels))

    def _name_scorers(
        self,
        spec: FitSpec,
        scores: np.ndarray,
        cutoffs: np.ndarray,
        unrefined: np.ndarray | None,
        ranking: np.ndarray | None,
    ) -> dict[str, Scored]:
        """Name one fit's scorers. A label whose cutoff is NaN gets one that flags as much as the score does."""
        score, *of_labels = map(Scored, scores.T, cutoffs.T)
        named = {"score": replace(score, ranking=ranking)}
        if unrefined is not None:
            named[UNREFINED] = Scored(unrefined, self._matching_cutoff(score, unrefined))
        for name, own in zip(spec.names, of_labels, strict=True):
            if np.isnan(own.cutoffs).any():
                own = Scored(own.values, self._matching_cutoff(score, own.values))
            named[f"denoised:{name}"] = own
        return named

    def _by_method(self, score: Scored, strategy: str) -> dict[str, Scored]:
        scorers = {}
        for method in dict.fromkeys(self.settings.methods):
            spec = replace(self.spec, options=self.spec.options.with_method(method))
            is_own = method == self.spec.options.method
            variant = f"the method {method!r}"
            scorers[f"method:{method}"] = score if is_own else self._refitted(spec, strategy, variant)["score"]
        return scorers

    def _average(self, score: Scored) -> dict[str, Scored]:
        average, quantile = PlainAverage.of(self.cohort), self.settings.cutoff_quantile
        values = average.apply(np.column_stack([self.reviewed.raw[name] for name in self.spec.names]))
        if quantile is None:
            cutoff = self._matching_cutoff(score, values)
        else:
            cutoff = quantile_cutoffs(
                self.cohort, lambda block: average.apply(block.labels)[:, None], values[:, None], quantile
            )[0]
        return {AVERAGE: Scored(values, _above_lowest(values, cutoff))}

    def _raw_labels(self, score: Scored) -> dict[str, Scored]:
        values = np.column_stack([self.reviewed.raw[name] for name in self.spec.names])
        if self.settings.cutoff_quantile is None:
            wanted = [
                self._matching_cutoff(score, column) if label.kind == "continuous" else 0.0
                for label, column in zip(self.spec.labels, values.T, strict=True)
            ]
        else:
            quantile = self.settings.cutoff_quantile
            wanted = quantile_cutoffs(self.cohort, lambda block: block.labels, values, quantile).tolist()
        return {
            f"raw:{label.name}": Scored(column, 1.0 if label.kind == "binary" else _above_lowest(column, cutoff))
            for label, column, cutoff in zip(self.spec.labels, values.T, wanted, strict=True)
        }

    def _matching_cutoff(self, score: Scored, values: np.ndarray) -> float:
        """The cutoff that flags about as much of the reviewed rows' weight as the score does."""
        order, weights = np.argsort(values), self.reviewed.weights
        unflagged = weights[score.values < score.cutoffs].sum()
        middles = np.cumsum(weights[order]) - weights[order] / 2
        return float(values[order][min(int(np.searchsorted(middles, unflagged)), len(values) - 1)])

    def _topic_scores(self, topics: DataFrame, score: Scored) -> dict[str, Scored]:
        table = by_id(with_ids(topics, self.reviewed.ids).select("encounter_id", *TOPIC_SCORERS))
        if missing := len(self.reviewed) - len(table):
            self.journal.warn(
                f"topic_scores lacks {missing:,} of the reviewed rows, so it was not evaluated. Run `phenorm surelda`."
            )
            return {}
        values = table.to_numpy(float).T
        if self.settings.cutoff_quantile is None:
            cutoffs = [self._fixed_cutoff, self._matching_cutoff(score, values[1]), self._fixed_cutoff]
        else:
            found = topics.where("in_cohort").approxQuantile(TOPIC_SCORERS, [self.settings.cutoff_quantile], 1e-4)
            cutoffs = [quantiles[0] for quantiles in found]
        return dict(zip(TOPIC_SCORERS, map(Scored, values, cutoffs), strict=True))

    def _warn_if_average_wins(self, results: list[Result]) -> None:
        for result in results:
            if result.is_overall and result.scorer == "score" and round(result.estimates[AUC_GAIN].value, 3) < 0:
                gain = result.estimates[AUC_GAIN]
                caveat = ", which chance could explain" if gain.upper >= 0 else ""
                self.journal.warn(
                    f"The score loses to the plain average of the labels ({result.strategy}): the difference in AUC "
                    f"is {difference(gain)}{caveat}."
                )

    def _warn_of_weak_scores(self, values: dict[str, np.ndarray]) -> None:
        is_case, warn = self.reviewed.is_case, self.journal.warn
        aucs = {name: auc(is_case, column, self.reviewed.weights) for name, column in values.items()}
        for name in self.spec.names:
            raw, denoised = aucs[f"raw:{name}"], aucs[f"denoised:{name}"]
            if denoised < raw - _NOTABLE_AUC_LOSS:
                warn(f"Denoising does worse than the raw label for {name!r}: AUC {denoised:.3f} against {raw:.3f}.")
        best = max(self.spec.names, key=lambda name: aucs[f"raw:{name}"])
        score, raw = aucs["score"], aucs[f"raw:{best}"]
        if len(self.spec.names) > 1 and score < raw - _NOTABLE_AUC_LOSS:
            warn(f"The score does worse than the raw label {best!r}: AUC {score:.3f} against {raw:.3f}.")
        if score < 0.5:
            warn("The score ranks non-cases above cases. Check that the gold label is 1 for a case.")
        if min(is_case.sum(), (~is_case).sum()) < _FEW_OF_A_CLASS:
            warn(
                f"Under {_FEW_OF_A_CLASS} reviewed rows are cases, or non-cases, so the figures are rough. "
                "`phenorm sample --add-to` draws more charts."
            )


def _above_lowest(values: np.ndarray, cutoff: float) -> float:
    """Raise a cutoff to at least the second lowest value, since at the lowest it would flag everyone."""
    return max(cutoff, float(np.unique(values)[:2].max())) or 1.0
