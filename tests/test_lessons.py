"""The lessons, and the code in the README and the docs, run as a reader would run them."""

import ast
import json
import re
import shlex

import pytest
from matplotlib import pyplot

import hiddendiff as hd

from helpers import ROOT

LESSONS = sorted((ROOT / "examples").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOW_WARNINGS = (
    'warnings.showwarning = lambda message, kind, *_: print(f"{kind.__name__}: {message}")'
)


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def cells_of(lesson, kind):
    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == kind]


def code_cells(lesson):
    return cells_of(lesson, "code")


def sources(lesson, kind):
    return ["".join(cell["source"]) for cell in cells_of(lesson, kind)]


each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pyplot, "show", lambda: None)
    pyplot.close("all")
    yield
    pyplot.close("all")


@pytest.mark.lessons
@each_lesson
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


@each_lesson
def test_a_lesson_shows_its_warnings(lesson):
    code = sources(lesson, "code")
    assert {"import warnings", SHOW_WARNINGS} <= set(code[0].splitlines())
    assert not re.search(r"simplefilter|filterwarnings|catch_warnings", "\n".join(code))


@each_lesson
def test_a_lesson_silences_no_logger(lesson):
    """PyMC logs its findings, and a high R-hat only as INFO. So even the level WARNING hides one."""
    code = "\n".join(sources(lesson, "code"))
    assert not re.search(r"setLevel|basicConfig|\.disable|addFilter|NullHandler", code)
    assert not re.search(r"redirect_std|quiet=True|compute_convergence_checks", code)


@each_lesson
def test_a_lesson_uses_public_names_only(lesson):
    for node in ast.walk(ast.parse("\n".join(sources(lesson, "code")))):
        if isinstance(node, ast.Import | ast.ImportFrom) and "hiddendiff" in ast.unparse(node):
            assert ast.unparse(node) == "import hiddendiff as hd"
        if isinstance(node, ast.Attribute):
            assert not re.match(r"_[^_]", node.attr), ast.unparse(node)
            if ast.unparse(node.value) == "hd":
                assert node.attr in hd.__all__


@each_lesson
def test_a_lesson_ends_with_its_exercises_and_then_apart_an_answer_to_each(lesson):
    prose = sources(lesson, "markdown")
    headings = re.findall(r"^## .*", "\n".join(prose), re.M)
    assert headings[-2:] == ["## Exercises", "## Answers"]
    first_lines = [text.splitlines()[0] for text in prose]
    exercises, answers = (first_lines.index(heading) for heading in headings[-2:])
    asked = re.findall(r"^(\d+)\. ", "\n".join(prose[exercises:answers]), re.M)
    answered = re.findall(r"^\*\*(\d+)\.\*\*", "\n".join(prose[answers:]), re.M)
    assert asked and asked == answered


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
