"""The `difphys` command: one module per subcommand, each of which parses, calls and writes.

Help has to answer at once, so a module here imports NumPy, JAX, Matplotlib and the rest of difphys
only inside the function that needs them.
"""

from difphys.cli._app import main

__all__ = ["main"]
