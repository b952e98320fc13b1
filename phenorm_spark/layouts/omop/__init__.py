"""The OMOP Common Data Model, 5.3 and 5.4."""

from phenorm_spark.layouts.omop.tables import Omop

__all__ = ["Omop"]
