"""Progress shows where a person watches, nowhere else, and leaves no trace."""

import signal
import subprocess
import sys

import pytest

import hiddendiff as hd
from hiddendiff.runtime import progress

from helpers import ROOT, fitted
from terminals import NEEDS_TERMINAL, in_terminal, screen_after

# Work lasts until the test has seen its line and answered, so nothing here depends on speed.
OPENING = """
import multiprocessing, select, signal, sys, threading, time, warnings
from hiddendiff.runtime import progress, status_line
status_line._QUIET_SECONDS = status_line._REDRAW_SECONDS = 0.01
signal.signal(signal.SIGINT, signal.default_int_handler)

def until_answered():
    assert select.select([sys.stdin], [], [], 60)[0], "no line was seen"

def work(meanwhile=lambda: time.sleep(0.1), progressbar=True):
    with progress.shown(progressbar), progress.task("compare", 6) as advance:
        advance(2)
        with progress.shown(True), progress.task("pmmh", 200) as advance:
            advance(90)
            meanwhile()
"""
LINE = "compare 2/6 > pmmh [#########-----------]  45%  0:"


def watch(code, seen=LINE, answer="\n", **keywords):
    return in_terminal("-c", OPENING + code, on_seeing=(seen, answer), **keywords)


@NEEDS_TERMINAL
def test_nested_tasks_share_a_line_and_other_output_goes_above_it():
    written = watch("""
def talk():
    until_answered()
    print("half a ", end="", flush=True)
    time.sleep(0.1)
    print("line")
    time.sleep(0.1)
    warnings.warn("careful")
work(talk)
print(sys.stdout is sys.__stdout__, sys.stderr is sys.__stderr__)
""")
    assert LINE in written
    first, second, *_, last = screen_after(written).splitlines()
    assert (first, last) == ("half a line", "True True")
    assert second.startswith("<string>")
    assert second.endswith("UserWarning: careful")
    assert "pmmh" not in screen_after(written)


@NEEDS_TERMINAL
@pytest.mark.parametrize(
    ("code", "answer", "ending"),
    [
        ("work(lambda: until_answered() or 1 / 0)", "\n", "ZeroDivisionError"),
        ("work(until_answered)", signal.SIGINT, "KeyboardInterrupt"),
    ],
)
def test_an_error_and_ctrl_c_erase_the_line(code, answer, ending):
    screen = screen_after(watch(code, answer=answer))
    assert screen.startswith("Traceback")
    assert screen.splitlines()[-1].startswith(ending)


@NEEDS_TERMINAL
def test_threads_share_the_line():
    code = """
threads = [threading.Thread(target=work, args=(until_answered,)) for _ in range(3)]
[each.start() for each in threads], [each.join() for each in threads]
print(threading.active_count())
"""
    assert screen_after(watch(code, "(and 2 more)")) == "1\n"


@NEEDS_TERMINAL
def test_the_line_never_wraps_and_keeps_out_of_redirected_output(tmp_path):
    with (tmp_path / "out").open("w") as file:
        code = "work(lambda: until_answered() or print('result'))"
        written = watch(code, "compare 2/6 > pmmh", columns=30, stdout=file)
    assert max(map(len, written.split("\r"))) < 30
    assert screen_after(written) == ""
    assert (tmp_path / "out").read_text() == "result\n"


@NEEDS_TERMINAL
def test_hidden_work_workers_and_quick_work_write_nothing():
    code = """
work(progressbar=False)
worker = multiprocessing.get_context("fork").Process(target=work)
worker.start(), worker.join()
status_line._QUIET_SECONDS = 600
work()
print(worker.exitcode)
"""
    assert watch(code) == "0\r\n"


def test_a_pipe_gets_nothing_even_if_colours_are_forced(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    done = subprocess.run([sys.executable, "-c", OPENING + "work()"], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


@pytest.mark.parametrize("function", [hd.states, hd.state_paths, hd.forecast])
def test_an_analysis_reports_its_tasks_unless_it_is_told_not_to(function):
    result = fitted("cir", 300, "qml")
    opened = []

    def display(description, total):
        opened.append(total)
        return progress._silent(description, total)

    with progress.shown_by(display):
        function(result, draws=2, progressbar=False)
        assert not opened
        function(result, draws=2)
    assert opened == [2]
    with pytest.raises(hd.OptionError, match="True or False"):
        function(result, progressbar="no")


@pytest.fixture
def kernel_path(monkeypatch):
    pytest.importorskip("ipykernel")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


@pytest.mark.wide
def test_a_watched_cell_shows_the_line_in_one_output_and_empties_it(kernel_path):
    from jupyter_client.manager import run_kernel

    messages = []
    with run_kernel() as client:
        code = OPENING + "for _ in range(2): work(lambda: time.sleep(1))"
        code += "\nassert 'ipywidgets' not in sys.modules"
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120)
    assert reply["content"]["status"] == "ok"
    outputs = [m for m in messages if m["msg_type"] not in ("status", "execute_input")]
    first, *updates = outputs
    assert (first["msg_type"], first["content"]["data"]) == ("display_data", {})
    assert {each["msg_type"] for each in updates} == {"update_display_data"}
    assert any(LINE in each["content"]["data"].get("text/plain", "") for each in updates)
    assert updates[-1]["content"]["data"] == {}


@pytest.mark.wide
def test_an_executed_notebook_keeps_only_what_was_printed(kernel_path):
    nbclient = pytest.importorskip("nbclient")
    from nbformat import v4

    cell = v4.new_code_cell(OPENING + "work(lambda: time.sleep(0.5))\nprint('result')")
    nbclient.execute(v4.new_notebook(cells=[cell]))
    assert cell.outputs == [{"output_type": "stream", "name": "stdout", "text": "result\n"}]
