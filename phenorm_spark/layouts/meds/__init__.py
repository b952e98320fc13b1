"""The Medical Event Data Standard: one table of subject_id, time, code and numeric_value."""

from phenorm_spark.layouts.meds.tables import Meds

__all__ = ["Meds"]
