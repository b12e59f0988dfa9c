import jax
import numpy as np
import pytest

from difphys import InputError, fem


def test_names_and_predicates_pick_the_same_boundary():
    mesh = fem.rectangle(3, 2, size=(3, 5))
    for where in (["left", "top", "left"], lambda x: (x[0] == 0) | (x[1] == 5)):
        length = jax.jit(lambda b: b.integrate(lambda: 1.0))(fem.Boundary(mesh, where))
        assert length == pytest.approx(8)
        np.testing.assert_array_equal(
            np.flatnonzero(fem.Dirichlet(mesh, where).fixed), [0, 4, 8, 9, 10, 11]
        )


def test_the_rim_of_a_surface_has_its_normal_in_the_surface():
    flat = fem.rectangle(2, 2)
    axes = np.array([[0.6, 0, 0.8], [0, 1, 0]])
    mesh = fem.Mesh(flat.points @ axes, flat.cells, boundaries=flat.boundaries)
    normal = jax.jit(lambda b: b.integrate(lambda f: f.normal, fem.per_node(b.points)))
    np.testing.assert_allclose(normal(fem.Boundary(mesh, "right")), axes[0], atol=1e-15)


def test_prescribed_values_can_be_traced():
    mesh = fem.interval(3)
    ends = fem.Dirichlet(mesh)
    jacobian = jax.jacfwd(lambda g: ends.residual(lambda u: u * u.sum(), np.ones(4), g))
    np.testing.assert_array_equal(jax.jit(jacobian)(3.0), [-1, 2, 2, -1])


def test_a_condition_on_all_components_combines_with_one_on_some():
    mesh = fem.rectangle(1, 1)
    both = fem.Dirichlet(mesh, "left") | fem.Dirichlet(mesh, "top", [False, True])
    imposed = both.impose(np.zeros((4, 2)), np.array([1.0, 2.0]))
    np.testing.assert_array_equal(imposed, [[1, 2], [0, 0], [1, 2], [0, 2]])


@pytest.mark.parametrize("condition", [fem.Dirichlet, fem.Boundary])
@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("inlet", "no boundary 'inlet'; it has 'left', 'right'"),
        (lambda x: x[0] > 2, "holds no"),
        (lambda x: x[:, 0] == 0, "one boolean per node"),
    ],
)
def test_a_bad_choice_of_boundary_is_explained(condition, where, message):
    with pytest.raises(InputError, match=message):
        condition(fem.rectangle(2, 2), where)
