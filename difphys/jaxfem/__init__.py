"""jax-fem problems as difphys models. Importing this first keeps jax-fem's own import quiet."""

from difphys.jaxfem._bridge import steady
from difphys.jaxfem._quiet import import_quietly

__all__ = ["steady"]

import_quietly()
