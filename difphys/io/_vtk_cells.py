"""The nodes of VTK's cells of orders 1 to 3, in its order."""

import itertools

import numpy as np

from difphys import fem

_QUADRATIC = {
    "line": "line3",
    "triangle": "triangle6",
    "quad": "quad9",
    "tetra": "tetra10",
    "hexahedron": "hexahedron27",
}
# The name, the edges, and the faces and the inside. On cubes those are given by a corner and its
# neighbors, the first of which runs fastest. The last two edges are as files before 2.1 have them.
_CUBIC = {
    "line": ("CURVE", "01", ""),
    "triangle": ("TRIANGLE", "01 12 20", "012"),
    "quad": ("QUADRILATERAL", "01 12 32 03", "013"),
    "tetra": ("TETRAHEDRON", "01 12 20 03 13 23", "013 123 023 012"),
    "hexahedron": (
        "HEXAHEDRON",
        "01 12 32 03 45 56 76 47 04 15 37 26",
        "034 125 014 327 013 457 0134",
    ),
}


class VtkElement(fem.Lagrange):
    def name(self, cell: str) -> str:
        """As meshio spells it."""
        return (cell, _QUADRATIC[cell], f"VTK_LAGRANGE_{_CUBIC[cell][0]}")[self.degree - 1]

    def nodes(self, cell: str) -> np.ndarray:
        if self.degree < 3:
            return fem.SHAPES[self.name(cell)].nodes(cell)
        corners, (_, edges, faces) = fem.SHAPES[cell].nodes(cell), _CUBIC[cell]
        found = list(corners)
        for word in f"{edges} {faces}".split():
            origin, *ends = corners[list(map(int, word))]
            shares = itertools.product((1 / 3, 2 / 3), repeat=len(ends))
            simplex = len(corners) == corners.shape[1] + 1
            found += [
                origin + s[::-1] @ (ends - origin) for s in shares if not simplex or sum(s) < 0.9
            ]
        return np.array(found)
