import platform

import pytest

_GROWTH = """
import sys
from difphys.cli._memory import keep_freed_memory

def resident():
    return int(open("/proc/self/statm").read().split()[1])

before = resident()
if sys.argv[1] == "keep":
    keep_freed_memory()
reserved = resident()
block = b"x" * 2**27
used = resident()
del block
print((reserved - before) / (used - before), (resident() - before) / (used - before))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told")
@pytest.mark.parametrize(("mode", "kept"), [("keep", 1), ("default", 0)])
def test_freed_memory_stays_and_the_reserve_takes_none(python, mode, kept):
    shares = [float(word) for word in python("-c", _GROWTH, mode).out.split()]
    assert shares == pytest.approx([0, kept], abs=0.1)
