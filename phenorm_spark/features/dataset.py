"""What a build of any layout hands to the later stages."""

from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.features.provenance import Provenance
from phenorm_spark.method.options import Feature

# The vocabulary lives on the driver.
MAX_VOCABULARY = 2_000_000
# Two entries of `Dataset.definitions`. A model is not refused where the second differs: a release improved the rules.
WORDS = "features.words"
BUILT_IN_RULES = "notes.built_in_rules"
# What starts the name of an entry that is worth a warning, and no refusal, where a model's differs.
ADVISORY = "advisory."

ROW_SCHEMA = """
    encounter_id string,
    patient_id string,
    utilization double,
    labels map<string, double>,
    indices array<int>,
    values array<double>,
    label_counts map<string, double>,
    groups map<string, string>,
    fingerprint bigint
"""
ROW_COLUMNS = [line.split()[0] for line in ROW_SCHEMA.strip().splitlines()]
# What only the rows of a warehouse have.
DATED_COLUMNS = {"date": "date", "end_date": "date", "entry_rule": "string"}


def with_dated_columns(rows: DataFrame) -> DataFrame:
    """The rows, with null in any of DATED_COLUMNS that they lack."""
    present = rows.columns
    nulls = (F.lit(None).cast(kind).alias(name) for name, kind in DATED_COLUMNS.items() if name not in present)
    return rows.select("*", *nulls)


@dataclass(frozen=True)
class AttritionStep:
    rule: str
    removed: int
    remaining: int


@dataclass(frozen=True)
class Dataset:
    """A checked cohort: every fault in the input has been raised before one of these exists.

    `rows` has ROW_SCHEMA and DATED_COLUMNS, and one row for each encounter. It is materialized, so using it again
    neither repeats the work nor reads the input anew.

    - `patient_id` is the encounter id where the input names no patient.
    - `utilization` is null where none is configured. It and `labels` are raw, and never negative.
    - `indices` ascend and point into `vocabulary`; `values` are raw and not 0. NaN is a missing numeric
      value, which a model fills with the mean that it froze.
    - `label_counts` holds, by feature name, the non-zero counts that labels are made from and that are
      therefore not covariates. Only sureLDA reads them.
    - `groups` holds the values that evaluation can split by; a missing value has no entry.
    - `date` and `end_date` are the row's first and last day. The second is null where the input gives no end.
    - `fingerprint` changes whenever anything that the row is made from does: its records, or the
      definitions. It does not depend on other rows, on row order or on partitioning.
    """

    rows: DataFrame
    row_count: int
    vocabulary: list[Feature]
    # Label -> the count features it is made from, whether in `label_counts` or in the vocabulary.
    label_sources: dict[str, list[str]] = field(default_factory=dict)
    # What gives the values their meaning, as stable text with code sets and terms digested: one entry
    # "labels.NAME" for each label, then "utilization" and "features". A model is refused where they differ.
    definitions: dict[str, str] = field(default_factory=dict)
    attrition: list[AttritionStep] = field(default_factory=list)
    # Table -> its location and version.
    inputs: dict[str, str] = field(default_factory=dict)
    # Concept -> status -> the mentions in the notes that some row draws on.
    mention_counts: dict[str, dict[str, int]] = field(default_factory=dict)
    # The rows of the table `exclusions`, which only the event layouts have. None if there are none, or if the dataset
    # was read from the store.
    exclusions: DataFrame | None = None
    exclusion_count: int = 0
    provenance: Provenance = field(default_factory=Provenance)
    # Whether DATED_COLUMNS are filled. They are not in a wide table's rows, or in those that release 0.2 stored.
    has_dates: bool = False
