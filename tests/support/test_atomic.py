"""Files are written whole, and by one run at a time, on any drive."""

import errno
import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import sarl
from sarl.support import atomic
from sarl.support.atomic import claimed, write_text


def claim(path):
    with claimed(path):
        write_text(path, "whole")


def test_a_claimed_path_is_refused_to_others_until_it_is_given_up(tmp_path):
    with ThreadPoolExecutor(1) as other:
        with claimed(tmp_path / "run"), pytest.raises(sarl.InputError):
            other.submit(claim, tmp_path / "run").result()
        other.submit(claim, tmp_path / "run").result()
    assert os.listdir(tmp_path) == ["run"]


def test_a_drive_whose_link_counts_read_zero_is_written_to(tmp_path, monkeypatch):
    fstat = os.fstat
    monkeypatch.setattr(os, "fstat", lambda fd: os.stat_result((*fstat(fd)[:3], 0, *fstat(fd)[4:])))
    claim(tmp_path / "run")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


def test_a_drive_with_no_locks_is_written_to(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    claim(tmp_path / "run")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["whole"]


@pytest.fixture
def hold(monkeypatch):
    """Deny so many tries to replace, move or remove a file, as Windows does while it is open."""
    denials = {}

    def guard(function):
        def guarded(*paths, **options):
            for name in map(os.path.basename, paths):
                if denials.get(name, 0) > 0:
                    denials[name] -= 1
                    raise PermissionError(errno.EACCES, "Access is denied")
            return function(*paths, **options)

        return guarded

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guard(getattr(os, name)))
    return denials


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_scanner_that_lets_go_is_waited_for(tmp_path, hold):
    write_text(path := tmp_path / "a.csv", "old")
    hold["a.csv"] = 2
    write_text(path, "new")
    hold["a.csv"] = 2
    aside = atomic.move_aside(path)
    assert contents(tmp_path) == {"a.1.csv": "new"}
    hold["a.1.csv"] = 2
    atomic.remove(aside)
    assert contents(tmp_path) == {}


def test_a_file_that_stays_open_loses_neither_contents(tmp_path, hold, monkeypatch):
    monkeypatch.setattr(atomic, "_PATIENCE", 0.05)
    write_text(path := tmp_path / "a.csv", "old")
    hold["a.csv"] = math.inf
    with path.open():  # which is enough on Windows
        for text, name in [("new", "a.new.csv"), ("newer", "a.new.1.csv")]:
            with pytest.raises(atomic.WriteError, match=name):
                write_text(path, text)
        for change in (atomic.move_aside, atomic.remove):
            with pytest.raises(atomic.WriteError):
                change(path)
    assert contents(tmp_path) == {"a.csv": "old", "a.new.csv": "new", "a.new.1.csv": "newer"}


@pytest.mark.skipif(os.name != "nt", reason="other systems replace a file that is open")
def test_windows_itself_denies_in_the_way_that_is_waited_for(tmp_path):
    write_text(path := tmp_path / "a.csv", "old")
    threading.Timer(0.3, path.open().close).start()
    write_text(path, "new")
    assert contents(tmp_path) == {"a.csv": "new"}


def test_what_a_killed_writer_left_goes_with_the_next_save(tmp_path):
    for name in (f".{'a' * 32}.part", f".{'a' * 32}.lock", f".{'b' * 32}.lock", ".run.lock"):
        (tmp_path / name).touch()
    os.utime(tmp_path / f".{'b' * 32}.lock", (1e9, 1e9))
    claim(tmp_path / "run")
    assert contents(tmp_path) == {"run": "whole"}


def test_a_failed_writer_leaves_nothing(tmp_path):
    with (
        pytest.raises(ZeroDivisionError),
        claimed(tmp_path / "run"),
        atomic.replacing(tmp_path / "run"),
    ):
        raise ZeroDivisionError
    assert contents(tmp_path) == {}
