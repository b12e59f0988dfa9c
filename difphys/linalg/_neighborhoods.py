"""The sets of unknowns of a stencil, as a few shapes that recur at many places.

A set is one number, `shape * base + anchor + 1`: the unknowns at that shape's offsets from the
anchor. Only the shapes are worked on as sets, so a large grid costs a few passes over integers.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

_MAX_SHAPES, _MAX_OFFSETS, _MAX_TERMS = 2000, 64, 32


class TooDenseError(Exception):
    """The sets are too large, or too irregular, for their table."""


@dataclasses.dataclass(eq=False)
class Neighborhoods:
    """All arrays of one analysis share this table. Zero is the empty set."""

    base: int
    shapes: list[frozenset[int]] = dataclasses.field(default_factory=lambda: [frozenset([0])])

    def united(self, sets: Sequence[np.ndarray]) -> np.ndarray:
        total, *others = (np.ravel(own) for own in sets)
        for other in others:
            total = self._pair(total, other)
        return total.reshape(np.shape(sets[0]))

    def collected(self, sets: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
        """Element `targets[i]` of the result is the union with `sets[i]`."""
        if np.bincount(targets).max(initial=0) > _MAX_TERMS:
            raise TooDenseError
        layers = [np.zeros(size, np.int32)] * (not len(targets))
        while len(targets):
            chosen = np.full(size, -1)
            chosen[targets] = np.arange(len(targets))
            layers.append(np.where(chosen >= 0, sets[chosen], 0))
            left = chosen[targets] != np.arange(len(targets))
            sets, targets = sets[left], targets[left]
        return self.united(layers)

    def _pair(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        first = np.where(one > 0, one, other)
        starts, kinds, which = self._runs(first, np.where(other > 0, other, one))
        changes = []
        for mine, theirs, distance in kinds:
            union = self.shapes[mine] | {offset + distance for offset in self.shapes[theirs]}
            if union not in self.shapes:
                self.shapes.append(union)
            count = len(self.shapes)
            if len(union) > _MAX_OFFSETS or count > _MAX_SHAPES or count * self.base >= 2**31:
                raise TooDenseError
            changes.append((self.shapes.index(union) - mine) * self.base)
        return first + np.repeat(np.array(changes, np.int32)[which], np.diff(starts))

    def _runs(self, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, list, np.ndarray]:
        """Along which both shapes and their distance stay the same; those three; and each run's."""
        shape, gap = one // self.base, other - one
        changes = (shape[1:] != shape[:-1]) | (gap[1:] != gap[:-1])
        starts = np.flatnonzero(np.concatenate([[True], changes]))
        (mine, here), (theirs, there) = (np.divmod(x[starts], self.base) for x in (one, other))
        limits = _MAX_SHAPES + 1, _MAX_SHAPES + 1, 2 * self.base
        keys = np.ravel_multi_index((mine, theirs, there - here + self.base), limits)
        keys, which = np.unique(keys, return_inverse=True)
        if len(keys) > _MAX_SHAPES:
            raise TooDenseError
        kinds = np.transpose(np.unravel_index(keys, limits)) - [0, 0, self.base]
        return np.append(starts, len(one)), kinds.tolist(), which

    def offsets(self, sets: np.ndarray) -> tuple[int, ...]:
        """Those from each row to its unknowns; a row that lacks its own is no stencil's."""
        own = np.arange(1, len(sets) + 1, dtype=np.int32)
        if not sets.all():
            raise TooDenseError
        rows = [
            {offset + distance for offset in self.shapes[shape]}
            for _, shape, distance in self._runs(own, sets)[1]
        ]
        union = set().union(*rows)
        if len(union) > _MAX_OFFSETS or not all(0 in row for row in rows):
            raise TooDenseError
        return tuple(sorted(union))
