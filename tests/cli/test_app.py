import io
import os
import signal
import sys
from importlib import metadata

import pytest

from difphys.cli import _console
from difphys.report._page import Table
from difphys.settings import _cache_folder

_HELP = """
import sys
from difphys.cli import main
for args in (["--help"], ["frap", "--help"], ["demo", "-h"], ["warp", "-h"], ["--version"]):
    try:
        main(args)
    except SystemExit as ending:
        assert ending.code == 0
sys.exit(" ".join({"jax", "matplotlib", "numpy"} & set(sys.modules)) or 0)
"""

_CACHED = """
import difphys
difphys.configure(cache=True)
import jax
jax.config.update("jax_enable_x64", True)
print(jax.jit(lambda x: x + 1)(1.0).dtype)
"""

_INTERRUPTED = """
import gc, signal
from difphys.cli._app import app, main

@app.command()
def wait():
    # Python prints and drops an exception that is raised here, as in JAX's own such callback.
    gc.callbacks.append(lambda *_: signal.raise_signal(signal.SIGINT))
    gc.collect()

signal.signal(signal.SIGINT, signal.default_int_handler)
main(["wait"])
"""


def test_help_and_version_import_nothing_heavy(python):
    status, out, err = python("-c", _HELP)
    assert (status, err) == (0, "")
    assert f"difphys {metadata.version('difphys')}" in out


def test_ctrl_c_ends_the_process_quietly(python):
    assert python("-c", _INTERRUPTED) == (130, "", "")


def test_a_caller_gets_its_handler_of_ctrl_c_back(difphys):
    earlier = signal.getsignal(signal.SIGINT)
    difphys("--version")
    assert signal.getsignal(signal.SIGINT) is earlier


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's convention")
def test_the_most_specific_variable_chooses_the_cache(monkeypatch):
    for name, folder, expected in [
        ("DIFPHYS_CACHE_DIR", "", None),
        ("JAX_COMPILATION_CACHE_DIR", "", None),
        ("XDG_CACHE_HOME", "/a", "/a/difphys"),
        ("JAX_COMPILATION_CACHE_DIR", "/b", "/b"),
        ("DIFPHYS_CACHE_DIR", "/c", "/c"),
    ]:
        monkeypatch.setenv(name, folder)
        assert expected is None or _cache_folder() == expected


def test_even_a_small_program_is_cached(python, tmp_path):
    assert python("-c", _CACHED, DIFPHYS_CACHE_DIR="cache") == (0, "float64\n", "")
    assert any((tmp_path / "cache").iterdir())


def test_the_cache_loses_its_oldest_programs_past_its_limit(python, tmp_path):
    (tmp_path / "cache").mkdir()
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "mine.dat"]):
        (path := tmp_path / "cache" / name).touch()
        os.truncate(path, 4 * 10**8)
        os.utime(path, (10**9 - age,) * 2)
    assert python("-c", _CACHED, DIFPHYS_CACHE_DIR="cache").status == 0
    large = {path.name for path in (tmp_path / "cache").iterdir() if path.stat().st_size > 10**8}
    assert large == {"new-cache", "middle-cache", "mine.dat"}


def test_an_unwritable_cache_goes_unnoticed(python, tmp_path):
    (tmp_path / "file").touch()
    assert python("-c", _CACHED, DIFPHYS_CACHE_DIR="file/cache") == (0, "float64\n", "")


def test_text_is_neither_markup_nor_an_escape_sequence(capsys):
    _console.say("[/red] :smile: \x1b[2J")
    assert capsys.readouterr().out == "[/red] :smile: \\x1b[2J\n"


def test_units_are_spelled_out_on_an_ascii_terminal(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", newline="")
    monkeypatch.setattr(sys, "stdout", stream)
    _console.say("1 ± 2 µm²/s é")
    assert stream.buffer.getvalue() == b"1 +- 2 um^2/s \\xe9\n"


def test_a_long_table_is_cut_short_and_a_wide_one_is_not(capsys):
    _console.show_table(Table(["a", "b"], [["x" * 200, "1.2345"]] * 100))
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split() == ["x" * 200, "1.2345"]
    assert lines[-1] == f"... and {100 - len(lines[1:-1])} more in the report"
