"""cohort.where. It is Spark SQL, which the kernel cannot evaluate, so it takes a pass of its own before the build.

That pass measures only what the condition needs. Its verdicts then travel with the records, and the condition is a rule
like any other: the features, the attrition table and each patient's first row are those of the rows that it keeps.
"""

from dataclasses import replace
from itertools import takewhile

from pyspark.sql import DataFrame

from phenorm_spark.batching import Step
from phenorm_spark.config import Config
from phenorm_spark.features.events.kernel.cohort import InWarehouse, MeetsCondition
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.rows import MeasureAnchors
from phenorm_spark.features.events.labels import WHERE, Quantities, used_by_condition
from phenorm_spark.features.events.reading import Records, kernel_output
from phenorm_spark.journal import progress
from phenorm_spark.layouts.records import Kind, verdict_records
from phenorm_spark.readers.expressions import translate_expression_errors
from phenorm_spark.session import materialized


def verdicts(config: Config, plan: Plan, records: Records) -> DataFrame:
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
    kinds = [kind for kind in records.by_kind if reads_notes or kind not in (Kind.NOTE, Kind.MENTION)]
    progress(f"Applying {WHERE}")
    anchors = kernel_output(Step.MEASURE_CONDITIONS, MeasureAnchors, narrow, records.only(kinds))
    quantities = Quantities(config, narrow, anchors, used)
    found = verdict_records(quantities.frame, quantities.condition())
    keys = [f"{config.key_of(name)}.expr" for name in used if config.quantities[name].expr]
    with translate_expression_errors([WHERE, *keys]):
        return materialized(found, eager=True)
