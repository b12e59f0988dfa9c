"""The result of `compare_gradients`: its numbers, its verdict and its table."""

import dataclasses
import math
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Route:
    """One way to the gradient. What does not apply to it is None.

    Attributes:
        difference: from autodiff, relative. The adjoint's is that of its worst `Part`.
        taylor_slope: the order at which `remainders` fall. It is 2 for the true gradient, 1 for any
            other, and infinite if they are all rounding error.
        asymmetry: of the loss's Hessian, relative, between two random directions.
        seconds, cpu_seconds: for the objective and its whole gradient, on the clock and summed over
            all threads. For finite differences, `2 n + 1` times those of the objective.
        compile_seconds: spent once, and not counted in those.
        memory: the bytes that the compiled program needs beside its inputs.
        remainders: `|J(m + h v) - J(m) - h gradient . v|` for each h of `Comparison.steps`.
    """

    difference: float | None
    taylor_slope: float | None
    asymmetry: float | None
    seconds: float
    cpu_seconds: float
    compile_seconds: float
    memory: int | None
    remainders: tuple[float, ...] | None = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Part:
    """The objective's derivative in one parameter, or along a random unit vector in a larger array.

    `difference` is that of the adjoint from autodiff, over the whole array, relative to the loss's
    share of the gradient there.
    """

    name: str
    autodiff: float
    adjoint: float | None
    finite_differences: float
    difference: float | None


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The findings of `compare_gradients`. Print it for a table.

    Attributes:
        agrees: whether autodiff passes the Taylor test, and the adjoint, if any, agrees with it.
        message: the same in words, with the cause if not.
        autodiff, adjoint, finite_differences: the figures of each.
        parts: the derivatives side by side.
        tolerance: the largest difference that the adjoint is allowed.
        num_parameters: n, the length of the gradient.
        objective_seconds: for the objective alone.
        steps: those of the Taylor test, as fractions of the parameters' size.
        rounding: for each, the remainder below which rounding error is all that shows.
    """

    agrees: bool
    message: str
    autodiff: Route
    adjoint: Route | None
    finite_differences: Route
    parts: tuple[Part, ...]
    tolerance: float | None
    num_parameters: int
    objective_seconds: float
    steps: tuple[float, ...] = dataclasses.field(repr=False)
    rounding: tuple[float, ...] = dataclasses.field(repr=False)

    def __bool__(self) -> bool:
        return self.agrees

    def __str__(self) -> str:
        rows = comparison_table(self)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.message, "", *lines, "", comparison_caption(self)])


def comparison_routes(comparison: Comparison) -> dict[str, Route]:
    """Those that were taken, under their headings."""
    named = {
        "Autodiff": comparison.autodiff,
        "Adjoint": comparison.adjoint,
        "Finite differences": comparison.finite_differences,
    }
    return {name: route for name, route in named.items() if route is not None}


def _duration(seconds: float) -> str:
    units = (1e-3, 1, "ms"), (1, 600, "s"), (60, 36_000, "min"), (3600, math.inf, "h")
    return next(f"{_rounded(seconds / one)} {name}" for one, end, name in units if seconds < end)


def _bytes(count: float) -> str:
    units = (1, 1e3, "B"), (1e3, 1e6, "kB"), (1e6, 1e9, "MB"), (1e9, math.inf, "GB")
    return next(f"{_rounded(count / one)} {name}" for one, end, name in units if count < end)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"


_ROWS: dict[str, tuple[str, Callable[[float], str]]] = {
    "Difference from autodiff": ("difference", "{:.1e}".format),
    "Taylor slope": ("taylor_slope", lambda x: "no remainder" if x == math.inf else f"{x:.2f}"),
    "Asymmetry of the Hessian": ("asymmetry", "{:.1e}".format),
    "Time": ("seconds", _duration),
    "Time to compile": ("compile_seconds", _duration),
    "Memory": ("memory", _bytes),
}


def comparison_table(comparison: Comparison) -> list[list[str]]:
    """The header, and then the rows."""
    taken = comparison_routes(comparison)
    rows = [["", *taken]]
    for label, (field, show) in _ROWS.items():
        values = [getattr(route, field) for route in taken.values()]
        rows.append([label, *("-" if value is None else show(value) for value in values)])
    return rows


def comparison_caption(comparison: Comparison) -> str:
    return (
        f"The objective alone takes {_duration(comparison.objective_seconds)}; finite differences "
        f"need it {2 * comparison.num_parameters + 1:,} times for the whole gradient."
    )
