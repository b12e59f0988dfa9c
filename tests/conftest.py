import json
import os
import runpy
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

# For the tests' own JAX code, most of which runs once. Each program of difphys sets these options
# itself, and so is compiled as it is for users.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", QUICK)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that neither worker is left to finish one alone."""
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    yield
    jax.config.update("jax_disable_most_optimizations", False)  # a command may have set it
    # Compiled programs hold memory maps, of which Linux allows a process only so many.
    jax.clear_caches()


@pytest.fixture
def as_a_program(tmp_path_factory, monkeypatch):
    """For code that sets up JAX as if it had the process to itself. Undoes that afterwards."""
    monkeypatch.setenv("DIFPHYS_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "cache"))
    earlier = dict(jax.config.values)
    yield
    for name, value in earlier.items():
        if jax.config.values[name] != value:
            jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def experiment(as_a_program, tmp_path, monkeypatch, capsys):
    """Runs a script's quick form in this process, and returns what it recorded."""
    folder = Path(__file__).resolve().parents[1] / "experiments"
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.chdir(folder.parent)

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path), *flags])
        (script,) = folder.glob(f"*/{name}.py")
        module = f"experiments.{script.parent.name}.{name}"
        try:
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        except SystemExit as ending:
            if ending.code == sys.modules["experiments._common"].SKIPPED:
                pytest.skip(capsys.readouterr().err.splitlines()[-1])
            raise
        return json.loads((tmp_path / "result.json").read_text())["results"]

    return run


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DIFPHYS_DATA", default))
    if not folder.is_dir():
        pytest.skip("the public data are absent; set DIFPHYS_DATA to their folder")
    return folder
