"""Refusing a build in which a gold label became a covariate or a silver label."""

from collections.abc import Iterable

from phenorm_spark.errors import InputError, some_of
from phenorm_spark.features.sql_names import referenced_names
from phenorm_spark.method.options import Feature, folded
from phenorm_spark.stages.shared.job import Job


def refuse_gold_covariates(job: Job, features: Iterable[Feature]) -> None:
    """A build from before [gold] was in the config may have used its columns."""
    config, gold = job.config, job.config.gold
    if gold is None or config.input.layout != "wide":
        return
    settings, columns = config.input, [name for name in (gold.label, gold.weight, gold.probability) if name]
    used = [feature.column for feature in features]
    if gold.source in (None, settings.source):
        expressions = [settings.where, *(label.expr for label in config.labels.values())]
        used += [settings.utilization, *(label.column for label in config.labels.values())]
        used += [name for text in expressions for name in referenced_names(text or "", columns)]
    else:
        # Named in full, it is the input's own column of that name.
        named = set(map(folded, [*settings.counts, *settings.numeric, *settings.categorical]))
        columns = [name for name in columns if folded(name) not in named]
    keys = set(map(folded, columns))
    if leaked := sorted({name for name in used if name and folded(name) in keys}):
        raise InputError(f"{some_of(leaked)} belongs to [gold], but the last build used it. Run `phenorm run` again.")
