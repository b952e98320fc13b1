"""cohort.where. It is Spark SQL, which the kernel cannot evaluate, so it takes a pass of its own before the build.

That pass measures only what the condition needs. Its verdicts then travel with the records, and the condition is a rule
like any other: the features, the attrition table and each patient's first row are those of the rows that it keeps.
"""

from dataclasses import replace
from functools import partial
from itertools import takewhile

from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.features.events.kernel.cohort import InWarehouse, MeetsCondition
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.rows import MEASURED_ANCHORS, measure_anchors
from phenorm_spark.features.events.labels import WHERE, Quantities, used_by_condition
from phenorm_spark.journal import progress
from phenorm_spark.layouts.records import Kind, by_patient, union_all, verdict_records
from phenorm_spark.readers.expressions import translate_expression_errors
from phenorm_spark.session import materialized


def verdicts(config: Config, plan: Plan, records: dict[Kind, DataFrame]) -> DataFrame:
    """The condition's verdicts on the anchors among some records, as records of their own."""
    used = used_by_condition(config)
    measured = tuple(its for its in plan.measured if its.name in used)
    reads_notes = any(its.concepts for its in measured)
    earlier = takewhile(lambda rule: not isinstance(rule, MeetsCondition), plan.rules)
    narrow = replace(
        plan,
        # Without the notes, this pass could not tell whether the warehouse has a patient.
        rules=tuple(rule for rule in earlier if not isinstance(rule, InWarehouse)),
        measured=measured,
        finder=plan.finder if reads_notes else None,
        words=None,
    )
    tables = [table for kind, table in records.items() if reads_notes or kind not in (Kind.NOTE, Kind.MENTION)]
    kernel = partial(measure_anchors, narrow)
    anchors = by_patient(union_all(tables)).mapInArrow(kernel, from_arrow_schema(MEASURED_ANCHORS))
    quantities = Quantities(config, narrow, anchors, used)
    found = verdict_records(quantities.frame, quantities.condition())
    progress(f"Applying {WHERE}")
    keys = [f"{config.key_of(name)}.expr" for name in used if config.quantities[name].expr]
    with translate_expression_errors([WHERE, *keys]):
        return materialized(found, eager=True)
