"""The lessons, and the code in the README and the docs, run as a reader would run them."""

import json
import re
import shlex

import pytest
from matplotlib import pyplot

from helpers import ROOT

LESSONS = sorted((ROOT / "examples").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def code_cells(lesson):
    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.mark.lessons
@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_and_draws_the_figures_that_it_shows(lesson, scratch):
    namespace = {}
    for cell in code_cells(lesson):
        exec("".join(cell["source"]), namespace)
        shown = sum("image/png" in output.get("data", {}) for output in cell["outputs"])
        assert len(pyplot.get_fignums()) == shown
        pyplot.close("all")


def test_the_lessons_carry_clean_outputs_and_stay_small():
    assert sum(lesson.stat().st_size for lesson in LESSONS) < 5e6
    for cell in (cell for lesson in LESSONS for cell in code_cells(lesson)):
        assert cell["execution_count"]
        assert not any(
            o["output_type"] == "error" or o.get("name") == "stderr" for o in cell["outputs"]
        )


@pytest.mark.lessons
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda path: path.stem)
def test_a_page_s_python_and_its_hiddendiff_commands_run_in_order(page, scratch, cli):
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for command in re.findall(r"^hiddendiff (.*)", code.replace("\\\n", " "), re.M):
            status, _, errors = cli(*shlex.split(command, comments=True))
            assert status == 0, errors
