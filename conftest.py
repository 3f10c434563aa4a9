"""Docstring examples run in a scratch folder, and leave no figure open."""

import pytest


@pytest.fixture(autouse=True)
def tidy_examples(request):
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    pyplot.close("all")
