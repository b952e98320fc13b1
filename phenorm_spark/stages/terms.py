"""`terms`: suggest more terms for each concept, with how often each occurs in the cohort's notes."""

import json
import re

import pandas as pd

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError
from phenorm_spark.features.events.term_suggestions import FEWEST_PATIENTS, suggest_terms
from phenorm_spark.journal import progress
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers.ontology import read_ontology
from phenorm_spark.stages.job import Job

_HEADER = ("concept", "term", "source", "patients", "mentions", "also have a present term", "caution")


def terms(job: Job, ontology: str | None) -> None:
    """It needs no build or model, and writes nothing."""
    if job.config.input.layout == "wide":
        raise InputError("A wide table has no notes, so there are no terms to suggest. This needs another layout.")
    run = job.begin("terms")
    if ontology is not None:
        progress("Reading the ontology")
    classes = [] if ontology is None else read_ontology(ontology)
    table = job.table = suggest_terms(job.config, job.warehouse(run), classes, run.journal)
    if table.empty:
        advice = "" if classes else " For more candidates, name an OBO file with --ontology."
        job.say(f"Found no further term in the notes of {FEWEST_PATIENTS} or more patients of the cohort.{advice}")
        return
    rows = [
        (concept, term, source, f"{patients:,}", f"{mentions:,}", f"{share:.0%}", caution)
        for concept, term, source, patients, mentions, share, _, caution in table.itertuples(index=False)
    ]
    job.say(TextTable("Suggested terms", _HEADER, rows))
    job.say(_as_toml(job.config, table))


def _as_toml(config: Config, table: pd.DataFrame) -> str:
    """The keys that would add the suggestions. One with a caution is there only as a comment."""
    lines = [
        "# Each key below replaces the config's own. Delete the terms that do not mean their concept,",
        "# and check the rest with `phenorm mentions`. The config has not been changed.",
        "[concepts]",
    ]
    for concept, its in table.groupby("concept", sort=False):
        key = concept if re.fullmatch(r"[A-Za-z0-9_-]+", str(concept)) else _quoted(str(concept))
        lines += [f"{key} = [", *(f"  {_quoted(term)}," for term in config.concepts.get(str(concept), ()))]
        for term, source, needs_case, caution in its[["term", "source", "match_case", "caution"]].to_numpy():
            advice = f"{caution}{'; if you add it, add it to match_case too' * needs_case}"
            lines.append(f"  # {_quoted(term)},  # {advice}" if caution else f"  {_quoted(term)},  # {source}")
        lines.append("]")
    if cased := table.term[table.match_case & (table.caution == "")].tolist():
        listed = ", ".join(map(_quoted, dict.fromkeys([*config.notes.match_case, *cased])))
        lines += ["", "[notes]", f"match_case = [{listed}]"]
    return "\n".join(lines)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
