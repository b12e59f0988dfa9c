"""Autodiff beside the hand-derived adjoint of five applications, over several grids."""

import inspect
import math

import jax

import difphys as dp
from experiments._common import arguments, record

# The cells along a side, and what sets the application's default for `derivatives`.
APPLICATIONS = {
    "frap": ((32, 64, 128), dp.frap.Experiment),
    "patterns": ((16, 32, 48), dp.patterns.problem),
    "chemokine": ((32, 64, 128), dp.chemokine.problem),
    "registration": ((16, 32, 64, 128), dp.registration.transport_problem),
    "tumor": ((16, 32, 64, 128), dp.tumor.Assimilation.problem),
}
QUICK = {"registration": (16, 32)}
ALLOWED = 1.3  # the default gradient's cost over that of the faster one
ROUTES = ("autodiff", "adjoint")


def measure(name, size, hessian, coarser):
    problem, m = dp.example_problem(name, size)
    found = dp.compare_gradients(problem, m, hessian=hessian, repeats=15)
    jax.clear_caches()
    routes = {route: getattr(found, route) for route in ROUTES}
    default = inspect.signature(APPLICATIONS[name][1]).parameters["derivatives"].default
    row = {
        "application": name,
        "size": size,
        "parameters": found.num_parameters,
        "discrete": problem.adjoint.exact,
        "agrees": found.agrees,
        "difference": found.adjoint.difference,
        "rate": None,
        "difference of finite differences": found.finite_differences.difference,
        "seconds of finite differences": found.finite_differences.seconds,
        "seconds of the objective": found.objective_seconds,
        "default": default,
    }
    for field in ("taylor_slope", "asymmetry", "seconds", "cpu_seconds", "compile_seconds"):
        row[field] = {route: getattr(routes[route], field) for route in ROUTES}
    row["memory"] = {route: routes[route].memory for route in ROUTES}
    for clock in ("seconds", "cpu_seconds"):
        row[f"default over faster, {clock}"] = row[clock][default] / min(row[clock].values())
    if coarser and not row["discrete"]:
        row["rate"] = math.log(coarser["difference"] / row["difference"], size / coarser["size"])
    return row


def number(value, form, factor=1):
    return "-" if value is None else format(value * factor, form)


def pair(field, form, factor=1):
    return lambda row: " / ".join(number(row[field][route], form, factor) for route in ROUTES)


CASE = {"Application": lambda row: row["application"], "Cells": lambda row: f"{row['size']}^2"}
ACCURACY = {
    "Adjoint": lambda row: "discrete" if row["discrete"] else "continuous",
    "Difference": lambda row: number(row["difference"], ".1e"),
    "Rate": lambda row: number(row["rate"], ".2f"),
    "Taylor slope": pair("taylor_slope", ".2f"),
    "Hessian's asymmetry": pair("asymmetry", ".0e"),
    "Finite differences": lambda row: number(row["difference of finite differences"], ".0e"),
}
COST = {
    "Parameters": lambda row: f"{row['parameters']:,}",
    "Objective, ms": lambda row: number(row["seconds of the objective"], ".1f", 1e3),
    "Gradient, ms": pair("seconds", ".1f", 1e3),
    "Compiling, s": pair("compile_seconds", ".1f"),
    "Memory, MB": pair("memory", ".1f", 1e-6),
    "Default": lambda row: row["default"],
    "Over the faster": lambda row: number(row["default over faster, seconds"], ".2f"),
    "In CPU time": lambda row: number(row["default over faster, cpu_seconds"], ".2f"),
}


def markdown(columns, rows):
    cells = [columns, *([cell(row) for cell in columns.values()] for row in rows)]
    header, *lines = (f"| {' | '.join(line)} |" for line in cells)
    return "\n".join([header, "|" + "---|" * len(columns), *lines])


def flags(parser):
    parser.add_argument("--only", nargs="+", choices=APPLICATIONS, help="run these applications")


if __name__ == "__main__":
    options, rows = arguments(__doc__, flags), []
    for name in options.only or (QUICK if options.quick else APPLICATIONS):
        sizes, row = QUICK.get(name, (8,)) if options.quick else APPLICATIONS[name][0], None
        for size in sizes:
            # Compiling the Hessians takes long, and only those derived by hand depend on the grid.
            hessian = row is None or (size == sizes[-1] and not row["discrete"])
            row = measure(name, size, hessian and not options.quick, row)
            rows.append(row)
            print(f"{name}, {size}^2: the adjoint differs by {row['difference']:.1e}", flush=True)
    print("\nPairs are autodiff / adjoint.")
    for columns in (ACCURACY, COST):
        print("\n" + markdown(CASE | columns, rows))
    worst = max(row["default over faster, cpu_seconds"] for row in rows)
    print(f"\nIn CPU time a default costs at most {worst:.2f} of the faster; {ALLOWED} is allowed.")
    record(options, {"rows": rows, "worst default over faster": worst, "allowed": ALLOWED})
