"""A sample of a cohort's mentions, for a person to check the rules against."""

from functools import partial

import pandas as pd
from pyspark.sql import Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.kernel.inspection import EXAMPLES, draw_examples
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.text.mention import STATUSES, counted_contexts

COLUMNS = [
    "concept",
    "status",
    "counted",
    "cue",
    "before",
    "term",
    "after",
    "patient_id",
    "encounter_id",
    "date",
    "offset",
]


def sample_mentions(config: Config, warehouse: Warehouse, size: int, journal: Journal) -> pd.DataFrame:
    """Draw mentions from the cohort's notes.

    Each concept and status gives one in turn, so that rare ones are seen. The labels' concepts get more turns.
    """
    build = EventBuild(config, warehouse, journal)
    plan = build.design.plan
    if not plan.finder:
        raise InputError(
            "This config searches no note for terms, so there are no mentions to check. That needs [concepts] or "
            'notes.terms_file, a table of notes, and notes.use other than "mentions".'
        )
    records = build.shuffled_records(build.quickest_scope())
    examples = records.mapInArrow(partial(draw_examples, plan, size, config.seed), from_arrow_schema(EXAMPLES))
    of_labels = sorted(plan.label_concepts)
    # About half of a sample goes to the labels' concepts, however many others there are.
    others_wait = max((len(plan.terms) - len(of_labels)) / len(of_labels), 1.0) if of_labels else 1.0
    rank = F.row_number().over(Window.partitionBy("concept", "status").orderBy("draw"))
    turn = F.when(F.col("concept").isin(of_labels), rank).otherwise(rank * others_wait)
    drawn = examples.withColumn("turn", turn).orderBy("turn", "draw").limit(size).collect()
    in_order = sorted(drawn, key=lambda row: (row.concept not in of_labels, row.concept, STATUSES.index(row.status)))
    rows = [
        row.asDict() | {"counted": "yes" if _is_counted(plan, row.concept, row.contexts) else "no"} for row in in_order
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _is_counted(plan: Plan, concept: str, contexts: int) -> bool:
    """Whether any label that is made from the concept counts this mention; for other concepts, whether features do."""
    choices = [its.statuses for its in plan.measured if concept in its.concepts] or [plan.statuses]
    return any(counted_contexts(statuses)[contexts] for statuses in choices)
