import importlib.util
import subprocess
import sys

import pytest

QUIET = """
import logging, sys, jax, numpy
settings = lambda: (numpy.get_printoptions(), logging.getLogger("jax").level)
before = settings()
sys.modules["petsc4py"] = None
import difphys.jaxfem
import jax_fem.problem
assert before == settings() and not jax.config.jax_enable_x64
"""
WITHOUT_GRAPHICS = """
import ctypes
load = ctypes.CDLL.__init__
def refuse(self, name, *arguments, **options):
    if "gmsh" in str(name):
        raise OSError("libGLU.so.1: cannot open shared object file")
    load(self, name, *arguments, **options)
ctypes.CDLL.__init__ = refuse
"""


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("jax_fem"), reason="needs the jax-fem extra")
def test_the_import_is_quiet_and_needs_neither_petsc_nor_graphics():
    done = run(QUIET)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    done = run(WITHOUT_GRAPHICS + QUIET + "jax_fem.generate_mesh.gmsh.initialize()")
    assert "ImportError: Gmsh did not load" in done.stderr


@pytest.mark.slow
def test_without_the_extra_the_error_says_what_to_install():
    done = run("import sys; sys.modules['jax_fem'] = None; import difphys; difphys.jaxfem")
    assert 'pip install ".[jax-fem]"' in done.stderr
