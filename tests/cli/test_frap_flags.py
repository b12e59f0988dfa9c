import numpy as np

from difphys import fem
from difphys.cli._frap_flags import parse_tensors, parse_ties

_NAMES = {-1: "actin", 2: "actin:cortex", 5: "2"}
MESH = fem.box(3, 1, 1, element="hexahedron").with_regions(np.array([-1, 2, 5]), _NAMES)


def test_a_tensor_takes_no_one_or_two_angles():
    assert parse_tensors(["-1", "2:30", "5:10:-20"], MESH) == {-1: None, 2: 30, 5: (10, -20)}


def test_a_name_may_hold_a_colon():
    assert parse_tensors(["actin:cortex:15", "actin:40"], MESH) == {2: 15, -1: 40}


def test_a_label_comes_before_a_name_that_looks_like_one():
    assert parse_ties(["actin, 2", "5,2,5"], MESH) == [[-1, 2], [5, 2]]
