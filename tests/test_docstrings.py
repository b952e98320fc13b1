"""Every public class and function has an example in its docstring, and the examples run."""

import doctest

import pytest

import phenorm_spark
from phenorm_spark import text

PUBLIC = {name: getattr(module, name) for module in (phenorm_spark, text) for name in module.__all__}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_the_examples_run(name, spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Some classes give the package as their module, so the finder must not filter by module.
    docstrings = doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={"spark": spark})
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in docstrings:
        runner.run(docstring)
    assert runner.tries > 0
    assert runner.failures == 0
