"""The `difphys` command: one module per subcommand, each of which parses, calls and writes.

Help has to answer at once, so a command imports NumPy, JAX, Matplotlib and whatever needs them
only inside its functions.
"""

from difphys.cli._app import main

__all__ = ["main"]
