import numpy as np
import pytest

from difphys import InputError, fem
from difphys.cli._frap_flags import parse_tensors, parse_ties

_NAMES = {-1: "actin", 2: "actin:cortex", 5: "2"}
MESH = fem.box(3, 1, 1, element="hexahedron").with_regions(np.array([-1, 2, 5]), _NAMES)


def test_a_tensor_takes_no_one_or_two_angles():
    assert parse_tensors(["-1", "2:30", "5:10:-20"], MESH) == {-1: None, 2: 30, 5: (10, -20)}


def test_a_name_may_hold_a_colon():
    assert parse_tensors(["actin:cortex:15", "actin:40"], MESH) == {2: 15, -1: 40}


def test_a_label_comes_before_a_name_that_looks_like_one():
    assert parse_ties(["actin, 2", "5,2,5"], MESH) == [[-1, 2], [5, 2]]


def test_a_group_stands_for_the_regions_in_it():
    groups = {"all": [0, 1, 2], "half": [1]}
    mesh = fem.Mesh(MESH.points, MESH.cells, [1, 2, 2], groups=groups)
    assert parse_ties(["all"], mesh) == [[1, 2]]
    assert parse_tensors(["all:30"], mesh) == {1: 30, 2: 30}
    with pytest.raises(InputError, match="only a part of some region"):
        parse_tensors(["half"], mesh)
