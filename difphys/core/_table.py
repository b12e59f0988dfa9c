"""Parameters by name, as a notebook shows them."""

import html
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from difphys.base import PyTree, to_host

_MAX_ENTRIES, _MAX_ROWS = 12, 40


def entry_names(values: PyTree) -> list[str]:
    """Of the raveled entries, such as `rate` and `k.0.1`."""
    leaves = jax.tree.leaves_with_path(values)
    return [_name(path, index) for path, leaf in leaves for index in np.ndindex(leaf.shape)]


def _name(path: tuple, index: tuple[int, ...] = ()) -> str:
    keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
    return ".".join([*keys, *map(str, index)]) or "0"


def html_table(caption: str, columns: Mapping[str, PyTree]) -> str:
    """A column for each of several like PyTrees. A long array takes one row, with its range."""
    rows = []
    numbers = (eqx.filter(values, eqx.is_array_like) for values in columns.values())
    for leaves in zip(*map(jax.tree.leaves_with_path, numbers), strict=True):
        path, arrays = leaves[0][0], [to_host(leaf) for _, leaf in leaves]
        if arrays[0].size > _MAX_ENTRIES:
            name = f"{_name(path) if path else 'All'}, of shape {arrays[0].shape}"
            rows.append([name, *(f"{a.min():.4g} to {a.max():.4g}" for a in arrays)])
            continue
        for index in np.ndindex(arrays[0].shape):
            rows.append([_name(path, index), *(f"{a[index]:.6g}" for a in arrays)])
    if len(rows) > _MAX_ROWS:
        rows[_MAX_ROWS:] = [[f"and {len(rows) - _MAX_ROWS} more"]]

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    head = f"<caption>{html.escape(caption)}</caption>{row(['Parameter', *columns], 'th')}"
    return f"<table>{head}{body}</table>"
