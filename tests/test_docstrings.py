"""Every public function and class says what it takes and gives, and its example runs."""

import doctest
import importlib
import inspect
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sccsformula as sf
from sccsformula.terms import registry

EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        elif callable(value):
            yield pytest.param(value, id=f"{module.__name__}.{name}".removeprefix("sccsformula."))


PUBLIC = list(public(sf))


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    return shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("docstrings") / "examples")


@pytest.mark.parametrize("name", [name for name in sf.__all__ if inspect.ismodule(getattr(sf, name))])
def test_a_namespace_can_be_imported(name):
    assert importlib.import_module(f"sccsformula.{name}") is getattr(sf, name)


@pytest.mark.parametrize("function", [case for case in PUBLIC if inspect.isfunction(case.values[0])])
def test_parameters_and_result_are_described(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = text.partition("Parameters\n---")[2].partition("Returns\n---")[0]
    assert [name for name in signature.parameters if not re.search(rf"\b{name}\b", described)] == []
    assert "Returns\n---" in text
    assert signature.return_annotation not in ("Any", signature.empty)


@pytest.mark.filterwarnings("ignore::sccsformula.SccsWarning")
@pytest.mark.parametrize("value", PUBLIC)
def test_the_example_runs(value, examples, monkeypatch):
    monkeypatch.chdir(examples)
    sf.parse("y ~ age(2) | case(id)")
    monkeypatch.setattr(registry, "_TERMS", dict(registry._TERMS))
    assert ">>> " in value.__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(value, globs={"sf": sf, "np": np, "pd": pd}):
        runner.run(test)
    plt.close("all")
    assert runner.failures == 0
