"""The phenotype's TOML file: its schema, and how it is loaded."""

from phenorm_spark.config.load import config_from_dict, load_config
from phenorm_spark.config.schema import Config

__all__ = ["Config", "config_from_dict", "load_config"]
