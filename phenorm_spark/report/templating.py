"""The templates of the HTML pages. Whatever is put into one is escaped."""

from datetime import UTC, datetime
from importlib import resources

import jinja2

from phenorm_spark.errors import plural
from phenorm_spark.report import charts
from phenorm_spark.review.results import METRIC_TITLES, figure, interval
from phenorm_spark.text.mention import STATUSES
from phenorm_spark.version import __version__


def template(name: str) -> jinja2.Template:
    def read(name: str) -> str:
        return resources.files("phenorm_spark.report").joinpath("templates").joinpath(name).read_text("utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(read),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": figure, "interval": interval, "number": "{:,}".format, "plural": plural}
    environment.filters["moment"] = lambda time: time.isoformat(" ", "minutes").removesuffix(" 00:00")
    environment.globals |= {
        "metric_titles": METRIC_TITLES,
        "statuses": STATUSES,
        "plot": (charts.LEFT, charts.RIGHT, charts.TOP, charts.BOTTOM),
    }
    return environment.get_template(name)


def made_by() -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC by phenorm-spark {__version__}"
