"""Every writer expands `~`, keeps what the file system knew of an older file, and survives a full disk."""

import os
import stat
import sys
import threading
from contextlib import ExitStack, contextmanager

import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.runtime import files

from helpers import fitted

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX modes, links or limits")
WRITERS = {
    "fit.nc": lambda path: hd.save(fitted("cir", 100, "qml"), path),
    "model.toml": lambda path: hd.load_model("bates").save(path),
    "table.tex": lambda path: hd.export_table(pd.DataFrame({"a": range(200)}), path),
}
EACH_WRITER = pytest.mark.parametrize("name", WRITERS)
SMALL_STUDY = {"n": 60, "replications": 4, "methods": ["qml"], "seed": 1, "cores": 1}


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "home"
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    yield folder
    assert not (tmp_path / "~").exists()


@contextmanager
def room_for(size):
    """Inside this block, no file can grow beyond so many bytes."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@EACH_WRITER
def test_a_tilde_is_the_home_folder(name, home):
    assert WRITERS[name](f"~/new/{name}") in (None, home / "new" / name)
    assert (home / "new" / name).stat().st_size > 100


@pytest.mark.wide
def test_what_was_written_under_a_tilde_is_read_there(home):
    hd.load_model("cir").save("~/mine.toml")
    hd.study("~/mine.toml", **SMALL_STUDY, out="~/study", report=False)
    assert len(hd.load_study("~/study").records) == 4
    hd.fit_each(
        "cir", {"a": fitted("cir", 100, "qml").observed_data["y"].values}, "qml", out="~/fits"
    )
    assert (home / "fits" / "fits.json").is_file()
    files.write_files("~/report", {"a.txt": "a"})
    assert (home / "report" / "a.txt").is_file()


@POSIX
def test_a_name_that_only_begins_with_a_tilde_is_kept(home):
    assert files.write_file("~$book.csv", "a").resolve() == home.parent / "~$book.csv"


@POSIX
@EACH_WRITER
def test_an_older_file_keeps_its_mode_and_a_link_to_it_stays_a_link(name, tmp_path):
    older, link = tmp_path / "older", tmp_path / name
    older.write_text("old")
    older.chmod(0o640)
    os.utime(older, (0, 0))
    link.symlink_to("older")
    WRITERS[name](link)
    assert link.is_symlink()
    assert older.stat().st_size > 100
    assert stat.S_IMODE(older.stat().st_mode) == 0o640
    assert older.stat().st_mtime > 0


@POSIX
def test_a_new_file_follows_the_umask_and_a_private_one_is_never_exposed(tmp_path, monkeypatch):
    before = os.umask(0o022)
    try:
        path = files.write_file(tmp_path / "a.txt", "a")
        assert stat.S_IMODE(path.stat().st_mode) == 0o644
        path.chmod(0o600)
        while_written = []
        monkeypatch.setattr(os, "fsync", lambda file: while_written.append(os.fstat(file).st_mode))
        files.write_file(path, "secret")
        assert list(map(stat.S_IMODE, while_written)) == [0o600]
    finally:
        os.umask(before)


@pytest.mark.parametrize("text", ["", "shorter", "a good deal longer than before"])
def test_hard_links_see_the_new_contents(text, tmp_path):
    path = files.write_file(tmp_path / "a.txt", "the older text")
    os.link(path, tmp_path / "b.txt")
    files.write_file(path, text)
    assert (tmp_path / "b.txt").read_text() == text


@POSIX
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    files.write_file(pipe, "through")
    assert pipe.is_fifo()
    reader.join()
    assert received == ["through"]


@POSIX
@EACH_WRITER
def test_a_full_disk_names_the_file_and_leaves_the_older_one(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_text("old")
    with pytest.raises(OSError, match=f"no room for .*{name}"), room_for(100):
        WRITERS[name](path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


@POSIX
def test_a_full_disk_leaves_a_file_with_hard_links_whole(tmp_path, monkeypatch):
    path = files.write_file(tmp_path / "a.txt", "old")
    os.link(path, tmp_path / "b.txt")
    with pytest.raises(OSError, match="no room"), ExitStack() as limit:
        # The disk fills up once the scratch file is written.
        monkeypatch.setattr(os, "fsync", lambda file: limit.enter_context(room_for(100)))
        files.write_file(path, "new" * 100)
    assert path.read_text() == "old"


@POSIX
def test_a_folder_is_not_left_half_new_by_a_full_disk(tmp_path):
    contents = {f"{size}.txt": "x" * size for size in (1, 2, 500, 3, 4)}
    with pytest.raises(OSError, match=r"no room for .*500\.txt"), room_for(100):
        files.write_files(tmp_path, contents)
    assert not list(tmp_path.iterdir())


def test_damaged_replications_are_run_again(tmp_path):
    whole = hd.study("cir", **SMALL_STUDY, out=tmp_path, report=False)
    first, second, third, fourth = sorted((tmp_path / "replications").iterdir())
    first.write_bytes(b"\0\xff" * 40)
    second.write_text("{}")
    third.write_text(fourth.read_text())
    with pytest.warns(hd.HiddendiffWarning, match="3 of 4.*Resume"):
        assert len(hd.load_study(tmp_path).records) == 1
    with pytest.warns(hd.HiddendiffWarning, match="run again"):
        resumed = hd.study("cir", **SMALL_STUDY, out=tmp_path, report=False)
    assert resumed.estimates["estimate"].equals(whole.estimates["estimate"])
    assert len(hd.load_study(tmp_path).records) == 4


def test_a_damaged_result_is_one_message(tmp_path):
    whole = WRITERS["fit.nc"](tmp_path / "fit.nc").read_bytes()
    for damaged in (b"", whole[:5000], whole[:2000] + bytes(len(whole) - 2000)):
        (tmp_path / "fit.nc").write_bytes(damaged)
        with pytest.raises(hd.DataError, match="not a readable"):
            hd.load(tmp_path / "fit.nc")
