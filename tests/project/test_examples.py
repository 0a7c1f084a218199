"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
import pkgutil

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import beamdsl as bd

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
EXAMPLES = [
    example
    for module in pkgutil.walk_packages(bd.__path__, "beamdsl.")
    if module.name != "beamdsl.__main__"
    for example in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if example.examples
] + [example for example in doctest.DocTestFinder().find(bd) if example.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_example(example, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    example.globs = {"bd": bd, "np": np, "__name__": "example"}  # None of the module's own names.
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    report = []
    results = runner.run(example, out=report.append)
    plt.close("all")
    if results.failed:
        pytest.fail("".join(report), pytrace=False)
    assert results.attempted, "every line of the example is skipped"
