"""`models`: list the stored models, with what tells each from the one before it."""

import json
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from phenorm_spark.errors import plural
from phenorm_spark.features.dataset import ADVISORY, BUILT_IN_RULES
from phenorm_spark.features.events.advisory import COHORT
from phenorm_spark.outcome import TextTable
from phenorm_spark.stages.job import Job
from phenorm_spark.store.model_table import Listed, list_models, stored_aucs
from phenorm_spark.store.runs import configs_of_fits

# The sections of a config that have no part in a fit.
_NOT_OF_A_FIT = ("phenotype", "output", "gold", "groups", "evaluate", "report", "score", "drift", "surelda")
_MOST_CHANGES, _LONGEST_VALUE = 6, 24
_COLUMNS = ["model_id", "created_at", "origin", "summary", "labels", "changed", "auc", "auc_strategy"]


def models(job: Job) -> None:
    listed = list_models(job.store)
    if not listed:
        job.table = pd.DataFrame(columns=_COLUMNS)
        job.say("No models yet.")
        return
    configs, aucs = configs_of_fits(job.store), stored_aucs(job.store)
    fits = [model for model in listed if model.origin in ("fit", "file")]
    changes = {new.model_id: _changes(new, old, configs) for old, new in pairwise(fits)}
    changes |= {model.model_id: _learned(model) for model in listed if model.origin in ("calibrate", "refine")}
    rows = [
        (*model[:4], ", ".join(model.labels), changes.get(model.model_id, ""), *aucs.get(model.model_id, (None, None)))
        for model in reversed(listed)
    ]
    job.table = pd.DataFrame(rows, columns=_COLUMNS).astype({"auc": float})
    shown = [
        (model_id, created, origin, summary, changed, "" if auc is None else f"{auc:.3f} ({strategy})")
        for model_id, created, origin, summary, _, changed, auc, strategy in rows
    ]
    header = ("model_id", "created (UTC)", "origin", "rows; labels", "changed from the one before", "AUC")
    job.say(TextTable("Models, newest first", header, shown))


def _learned(model: Listed) -> str:
    calibration = model.calibration or {}
    method, cutoff = calibration.get("method"), calibration.get("cutoff")
    how = "refined" if method == "refined" else f"{'refined and ' * (model.origin == 'refine')}calibrated ({method})"
    return (
        f"{model.derived_from or 'a model'} {how}, with {'no cutoff' if cutoff is None else f'the cutoff {cutoff:.3g}'}"
    )


def _changes(new: Listed, old: Listed, configs: Mapping[str, dict[str, Any]]) -> str:
    """What differs between two fits: their labels, then their configs where both are known, and their input."""
    changes = [f"added the label {name}" for name in new.labels if name not in old.labels]
    changes += [f"removed the label {name}" for name in old.labels if name not in new.labels]
    one_sided = tuple(f"labels.{name}." for name in set(new.labels) ^ set(old.labels))
    if new.model_id in configs and old.model_id in configs:
        now, before = (dict(_flat(configs[model.model_id])) for model in (new, old))
    else:
        now, before = (dict(_flat({"model": model.options, "seed": model.seed})) for model in (new, old))
    keys = [key for key in now | before if now.get(key) != before.get(key) and not key.startswith(one_sided)]
    changes += [_change(key, before.get(key), now.get(key)) for key in keys]
    # A list in a file, or a release's rules, can change with no change to the config.
    changes = changes or [
        _redefined(name) for name, text in new.definitions.items() if old.definitions.get(name, text) != text
    ]
    if new.rows != old.rows:
        changes.append(f"{plural(abs(new.rows - old.rows), 'row')} {'more' if new.rows > old.rows else 'fewer'}")
    more = [f"{len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
    return "; ".join(dict.fromkeys(changes[:_MOST_CHANGES] + more)) or "nothing in the config or the number of rows"


def _flat(section: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        if isinstance(value, dict) and (path or key not in _NOT_OF_A_FIT):
            yield from _flat(value, f"{path}{key}.")
        elif path or key not in _NOT_OF_A_FIT:
            yield f"{path}{key}", value


def _change(key: str, before: Any, now: Any) -> str:
    was, is_now = ("default" if value is None else json.dumps(value, ensure_ascii=False) for value in (before, now))
    # A filter may name patients.
    is_shown = max(len(was), len(is_now)) <= _LONGEST_VALUE and not key.endswith("where")
    return f"{key}: {was} to {is_now}" if is_shown else key


def _redefined(name: str) -> str:
    if name == BUILT_IN_RULES:
        return "the built-in rules for notes"
    return f"the definition of {name.removeprefix(COHORT).removeprefix(ADVISORY)}"
