"""`difphys demo`."""

import shlex
from pathlib import Path

from difphys.cli import _console
from difphys.cli._jax import skip_optimization
from difphys.cli._options import Out, Overwrite, Seed
from difphys.cli._run import Run

_SERIES = "cell.vtu"


def demo(out: Out = Path("demo"), seed: Seed = 0, overwrite: Overwrite = False) -> None:
    """Simulate FRAP in a cell, and recover its diffusivities.

    Adds noise to a series that is simulated on a finer mesh than the fit uses, and prints the true
    diffusivities beside the estimates, in um^2/s. The series is saved as cell.vtu, to try
    `difphys frap` on.

    \b
    Example:
      difphys demo --seed 1 --out demo
    """
    run = Run("demo", out, overwrite, ["fit.vtu", _SERIES])
    skip_optimization(True)
    with _console.working("Simulating a bleached cell"):
        from difphys.applications.frap import DT, NOISE, fit, make_phantom
        from difphys.cli._frap_result import finish

        mesh, frames, truth = make_phantom(seed)

    again = ["difphys", "frap", str(out / _SERIES), "--dt", f"{DT:g}", "--out", str(out / "again")]
    finish(
        run,
        fit(mesh, frames, dt=DT, progress=run.monitor),
        "FRAP fit of a simulated cell",
        {"seed": seed, "dt": DT, "added_noise": NOISE, "time_stepping": "exact"},
        truth=truth,
        series_file=_SERIES,
        remarks=[f"Open {out / 'report.html'}, or fit the series yourself:", shlex.join(again)],
    )
