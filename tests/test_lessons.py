import json

import pytest
from matplotlib import pyplot

from helpers import ROOT


@pytest.mark.lessons
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_lesson_runs_in_its_quick_form_and_draws_something(path, monkeypatch):
    monkeypatch.setenv("HIDDENDIFF_QUICK", "1")
    monkeypatch.setattr(pyplot, "show", lambda: None)
    pyplot.close("all")
    namespace = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    assert pyplot.gcf().axes
    pyplot.close("all")
