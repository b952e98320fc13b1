"""Reading the gold labels for a command, and matching them to the cohort."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.journal import Finding, progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature, normalize_name
from phenorm_spark.readers import Table
from phenorm_spark.readers.expressions import referenced_names
from phenorm_spark.review.gold import read_gold, unread_weights
from phenorm_spark.review.reviewed import Reviewed, find_reviewed
from phenorm_spark.review.sheet import ORDER, SAMPLE_HEADER
from phenorm_spark.review.strategies import check_plan
from phenorm_spark.review.subgroups import find_subgroups
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run


def check_gold(job: Job, build: Build, run: Run) -> None:
    """Raise whatever the gold labels or [evaluate] would make an evaluation raise. Without [gold], nothing."""
    if job.config.gold is not None:
        reviewed = read_reviewed(job, None, build, run)
        check_plan(job.config, build.dataset, reviewed)
        find_subgroups(reviewed, job.config.evaluate, run.journal)
        job.say(f"Gold labels: {reviewed.summary}.")
        if reviewed.agreement:
            job.say(str(reviewed.agreement))


def require_gold(job: Job) -> None:
    if job.config.gold is None:
        raise InputError(
            "This needs gold labels, and the config has no [gold] section. `phenorm sample` draws charts to review."
        )


def read_reviewed(job: Job, model: FittedModel | None, build: Build, run: Run) -> Reviewed:
    require_gold(job)
    progress("Reading the gold labels")
    with run:
        if model is not None:
            run.journal.report(find_gold_covariates(job, model.vocabulary))
            run.model_id, run.build_id = model.model_id, build.build_id
        config, sheet = _with_sample_weights(job, run)
        gold = read_gold(config, job.reader(run), run.journal)
        reviewed = find_reviewed(gold, build.dataset, model, config, run.journal)
        if sheet is None:
            return reviewed
        unread = unread_weights(sheet, reviewed.drawn_weights, build.dataset.row_count, run.journal)
        return replace(reviewed, unread=unread)


def _with_sample_weights(job: Job, run: Run) -> tuple[Config, Table | None]:
    """The config to read the gold labels by, and their table if it is a file from `phenorm sample`.

    Such a file is read with its own weights, unless the config names others.
    """
    config, gold = job.config, job.config.gold
    assert gold is not None
    if gold.source in (None, config.input.source):
        return config, None
    table = job.reader(run).table(gold.source, gold, "gold")
    run.input_versions = run.input_versions | {"gold": table.version}
    if gold.probability or gold.weight not in (None, "weight"):
        return config, None
    if all(map(table.has, SAMPLE_HEADER)):
        return config.model_copy(update={"gold": gold.model_copy(update={"weight": "weight"})}), table
    if table.has("weight") and not gold.weight:
        run.journal.warn(
            "The gold table has a column 'weight' that was not used. If it holds sampling weights, set "
            'gold.weight = "weight".'
        )
    elif table.has(ORDER) and not gold.weight:
        run.journal.warn(
            "The gold table looks like a file from `phenorm sample`, but has no column 'weight'. That sample favours "
            "high scores, so without its weights every figure is biased. Put it back, or name it in gold.weight."
        )
    return config, None


def find_gold_covariates(job: Job, features: Iterable[Feature]) -> Iterator[Finding]:
    """A refusal if a build used a column of [gold], as one from before [gold] was in the config may have."""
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
        named = set(map(normalize_name, [*settings.counts, *settings.numeric, *settings.categorical]))
        columns = [name for name in columns if normalize_name(name) not in named]
    keys = set(map(normalize_name, columns))
    if leaked := sorted({name for name in used if name and normalize_name(name) in keys}):
        message = f"{some_of(leaked)} belongs to [gold], but the last build used it. Run `phenorm run` again."
        yield Finding(message, is_refusal=True)
