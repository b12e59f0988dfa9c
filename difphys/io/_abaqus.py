"""The mesh in an Abaqus input file. meshio puts many of its sets on the wrong cells."""

import re
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from difphys.errors import InputError
from difphys.fem import SHAPES
from difphys.io._files import as_text, check_input_file, positions
from difphys.io._mesh_headers import MAX_BYTES, MAX_COUNT

_KINDS = {(element.dim, element.num_nodes): kind for kind, element in SHAPES.items()}
# Where Abaqus lists the nodes in another order than meshio.
_ORDERS = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_INPUT = re.compile(r"(?im)^(?:\*include *|(\*(?:node|element)\b.*)), *input *=([^,\n]*)(.*)")
_MAX_DEPTH = 5  # of files that include others


def read_abaqus(path: Path) -> meshio.Mesh:
    """Surfaces are not read, nor are the sets that Abaqus makes to define them."""
    nodes, blocks, instances = [], [], 0
    sets: dict[str, dict[str, np.ndarray]] = {"NSET": {}, "ELSET": {}}
    for keyword, options, words in _cards(path):
        instances += keyword == "INSTANCE"
        if not words:
            continue
        if keyword == "SYSTEM" or (keyword == "NODE" and options.get("SYSTEM", "R") not in "Rr"):
            raise InputError("It has nodes in a local system of coordinates, which is not read.")
        if keyword == "NODE":
            texts = [[w.replace("D", "E") or "0" for w in [*row, "", ""][:4]] for row in words]
            nodes.append(rows := np.array(texts, float))
            keyword, tags = "NSET", rows[:, 0]
        elif keyword == "ELEMENT":
            blocks.append((_kind(options["TYPE"], len(words[0]) - 1), rows := np.array(words, int)))
            keyword, tags = "ELSET", rows[:, 0]
        elif keyword in sets and "GENERATE" in options:
            spans = (range(int(a), int(b) + 1, *map(int, step)) for a, b, *step in words)
            tags = np.hstack([np.array(span[:MAX_COUNT]) for span in spans])
        elif keyword in sets:
            known = {name.upper(): members for name, members in sets[keyword].items()}
            listed = [word.upper().rpartition(".")[2] for row in words for word in row]
            numbers = [int(word) for word in listed if word not in known]
            tags = np.hstack([numbers, *(known[word] for word in listed if word in known)])
        if keyword in sets and (name := options.get(keyword)):
            # A part and the assembly have their own names.
            name += " (assembly)" * ("INSTANCE" in options and name in sets[keyword])
            sets[keyword][name] = np.union1d(sets[keyword].get(name, []), tags)
    if not nodes:
        raise InputError("It holds no nodes; it may be truncated, or no Abaqus input file.")
    points = np.concatenate(nodes)
    if instances > 1 or len(np.unique(points[:, 0])) < len(points):
        raise InputError("It is an assembly of parts; write it without parts and assemblies.")
    return meshio.Mesh(
        points[:, 1:],
        [
            (kind, positions(points[:, 0], rows[:, 1:])[:, _ORDERS.get(kind, slice(None))])
            for kind, rows in blocks
        ],
        point_sets={n: np.flatnonzero(np.isin(points[:, 0], s)) for n, s in sets["NSET"].items()},
        cell_sets={
            name: [np.flatnonzero(np.isin(rows[:, 0], members)) for _, rows in blocks]
            for name, members in sets["ELSET"].items()
            if not re.fullmatch(r"_.*_(S\d|SPOS|SNEG|E\d)", name)
        },
    )


def _cards(path: Path) -> Iterator[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword with its options, and the rows of words below it."""
    for card in re.split(r"(?m)^ *\*", _text(path, 0))[1:]:
        head, _, body = re.sub(r",\s*\n(?=.*=)", ",", card).partition("\n")
        keyword, *pairs = ([part.strip(' \r"') for part in w.split("=")] for w in head.split(","))
        options = {pair[0].upper(): pair[-1] for pair in pairs}
        if keyword[0].upper() == "ELEMENT" and re.search(r"(?m)\d\s*$", body):
            body = re.sub(r",\s*\n", ",", body)  # only some rows end in a comma: those go on
        lines = filter(None, (line.strip().rstrip(",") for line in body.splitlines()))
        yield keyword[0].upper(), options, [[w.strip(' \t"') for w in x.split(",")] for x in lines]


def _text(path: Path, depth: int) -> str:
    def included(match: re.Match[str]) -> str:
        if depth == _MAX_DEPTH or not (file := path.parent / match[2].strip(' \r"')).is_file():
            raise InputError(f"It includes {match[2]}, which is missing or includes itself.")
        check_input_file(file, MAX_BYTES)
        return f"{match[1] or ''}{match[3]}\n{_text(file, depth + 1)}"

    return _INPUT.sub(included, re.sub(r"(?m)^ *\*\*.*\n?", "", as_text(path.read_bytes())))


def _kind(name: str, size: int) -> str:
    is_line = re.match(r"T[23]D|B[23]|D?C1D|R2D|SAX|PIPE", name.upper())
    dim = 0 if size == 1 else 1 if is_line else 3 if re.search("C3D|SC8", name.upper()) else 2
    if (dim, size) not in _KINDS:
        raise InputError(
            f"The element '{name}' is not supported; mesh with linear or quadratic ones."
        )
    return _KINDS[dim, size]
