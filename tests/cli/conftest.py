import json
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from difphys.cli import main

_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def difphys(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder, and then undoes its settings of JAX."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIFPHYS_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    earlier = {name: jax.config.values[name] for name in _SETTINGS}

    def run(*args):
        with pytest.raises(SystemExit) as ending:
            main([str(arg) for arg in args])
        return Outcome(ending.value.code, *capsys.readouterr())

    yield run
    for name, value in earlier.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def python(tmp_path):
    """Runs a new interpreter, with no cache folder chosen except by the keywords."""

    def run(*args, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.endswith("_CACHE_DIR")}
        environment = kept | {"PYTHONUTF8": "1"} | {k: str(v) for k, v in variables.items()}
        done = subprocess.run(
            [sys.executable, *args],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            encoding="utf-8",
        )
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def result(tmp_path):
    """Reads the `result.json` in a folder."""
    return lambda folder="results": json.loads((tmp_path / folder / "result.json").read_text())
