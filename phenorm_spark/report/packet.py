"""The reviewers' packet: one HTML file with a page for each chart. It has no script, and no score or weight."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from phenorm_spark.config import Config
from phenorm_spark.features.events.kernel.charts import Chart
from phenorm_spark.report.definition import describe_window
from phenorm_spark.report.templating import made_by, template


def write_packet(
    to: Path, config: Config, heads: pd.DataFrame, charts: Mapping[str, Chart], descriptions: Mapping[str, str]
) -> None:
    """`heads` has a row for each page, in order: the sample's review_order, ids and dates."""
    page = template("packet.html").stream(
        phenotype=config.phenotype,
        window=describe_window(None, config),
        heads=heads.astype(object).where(heads.notna(), None).to_dict("records"),
        charts=charts,
        descriptions=descriptions,
        made=made_by(),
    )
    # RTF can spell half of a surrogate pair, which UTF-8 cannot hold.
    page.dump(str(to), encoding="utf-8", errors="replace")
