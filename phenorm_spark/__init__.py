"""PheNorm phenotyping on Spark."""

import importlib
from typing import TYPE_CHECKING, Any

from phenorm_spark.errors import InputError
from phenorm_spark.version import __version__ as __version__

if TYPE_CHECKING:
    from phenorm_spark.estimators.local import LocalPheNorm
    from phenorm_spark.estimators.spark_ml import PheNorm, PheNormModel
    from phenorm_spark.phenotype import Phenotype
    from phenorm_spark.review.accuracy import review_metrics
    from phenorm_spark.session import get_session

__all__ = ["InputError", "LocalPheNorm", "PheNorm", "PheNormModel", "Phenotype", "get_session", "review_metrics"]

# Loaded on first use, so that executors and pandas users import only what they need.
_HOMES = {
    "LocalPheNorm": "estimators.local",
    "PheNorm": "estimators.spark_ml",
    "PheNormModel": "estimators.spark_ml",
    "Phenotype": "phenotype",
    "get_session": "session",
    "review_metrics": "review.accuracy",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
