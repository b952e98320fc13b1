"""The curves of the report can be told apart."""

from importlib.resources import files
from itertools import islice

from phenorm_spark.report.page import _line_styles


def test_ten_curves_beside_the_score_each_have_a_look_of_their_own():
    looks = [tuple(style.split()) for style in islice(_line_styles("dashed"), 10)]
    assert len(set(looks)) == 10
    rules = files("phenorm_spark.report").joinpath("templates/report.css").read_text()
    for color, line in looks:
        assert color != "c0" and f".{color} {{" in rules
        assert f"polyline.{line}" in rules and f".legend i.{line}" in rules
