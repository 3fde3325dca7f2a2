import math

import numpy as np
import pytest
from support import SCHEMES, rough

import femkllm as fk


def settled_angle(degrees, potential, low, high, epsilon):
    """Let half a droplet settle against the side x = 0, and return its angle with the floor."""
    space, middle = fk.FDM((0.8, 0.8), (64, 64)), (low + high) / 2
    model = fk.Model(epsilon=epsilon, potential=potential, wall=fk.ContactAngle(degrees, on="bottom"))

    def start(x):
        return middle + (high - middle) * np.tanh((0.4 - np.hypot(*x)) / 0.03)

    result = fk.solve(model, space, start, t_end=100, scheme=fk.ImplicitBDF(1e-2), steady_rate=1e-5)
    assert result.t < 100
    (angle,) = fk.diagnostics.contact_angles(result)
    return angle


@pytest.mark.parametrize("degrees", [45, 70, 90, 110, 135])
def test_a_droplet_settles_at_the_contact_angle(degrees):
    assert settled_angle(degrees, fk.DoubleWell(), -1, 1, 0.015) == pytest.approx(degrees, abs=2)


def test_the_contact_angle_follows_the_bulk_potential():
    assert settled_angle(60, fk.FloryHuggins(2.5, 0.01), 0.145, 0.855, 0.015) == pytest.approx(60, abs=2)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize(
    "walls",
    [
        fk.KLLM(K=0.3, delta=0.1, beta=2),
        [fk.KLLM(K=0, delta=0.1, on="top"), fk.AllenCahn(rate=5, delta=0.2, on="bottom")],
        fk.ContactAngle(50, rate=3, on="bottom"),
    ],
)
def test_the_backends_agree_on_a_slab(walls, scheme):
    """Without corners, lumped elements on right triangles are the five-point stencil."""
    grid = fk.FDM((2, 1), (16, 10), periodic=("x",))
    spaces = grid, fk.FEM(fk.Mesh.rectangle((2, 1), (16, 10)), periodic=("x",))
    a, b = (
        fk.solve(fk.Model(epsilon=0.1, wall=walls), space, rough(grid), t_end=0.02, scheme=scheme) for space in spaces
    )
    np.testing.assert_allclose(a.phi, b.phi, atol=1e-9)
    np.testing.assert_allclose(a.mu_surface, b.mu_surface, atol=1e-7)
    np.testing.assert_array_equal(a.phi[grid.points[:, 0] == 0], a.phi[grid.points[:, 0] == 2])


def test_walls_on_parts_of_the_boundary():
    space = fk.FDM((2, 1), (8, 4))
    walls = [fk.KLLM(K=1, delta=0.1, on=["left", "top"]), fk.AllenCahn(rate=1, delta=0.1, on="bottom")]
    result = fk.solve(fk.Model(epsilon=0.1, wall=walls), space, 0.5, t_end=0.01)
    x, y = space.points.T
    np.testing.assert_array_equal(result.wall_nodes, np.flatnonzero((x == 0) | (y == 0) | (y == 1)))
    np.testing.assert_array_equal(result.psi, result.phi[result.wall_nodes])
    assert result.history["mass_surface_left+top"][0] == pytest.approx(1.5)
    assert result.history["mass_surface_bottom"][0] == pytest.approx(1.0)


def test_no_wall_leaves_the_wall_fields_empty():
    result = fk.solve(fk.Model(epsilon=0.1), fk.FDM((1, 1), (6, 6)), lambda x: x[0], t_end=0.01)
    assert result.psi.size == result.mu_surface.size == result.wall_nodes.size == 0
    assert all(np.isfinite(column).all() for column in result.history.values())


@pytest.mark.parametrize(
    ("wall", "periodic", "message"),
    [
        (fk.ContactAngle(60, on="botom"), (), "Did you mean 'bottom'.*'left', 'right'"),
        ([fk.ContactAngle(60), fk.ContactAngle(70, on="top")], (), "overlap on 4 facets"),
        (fk.ContactAngle(60, on="left"), ("x",), "glues it"),
    ],
)
def test_misplaced_walls_are_refused(wall, periodic, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Simulation(fk.Model(epsilon=0.1, wall=wall), fk.FDM((1, 1), (4, 4), periodic=periodic), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.Model(epsilon=-0.02), "epsilon must be greater than 0, not -0.02"),
        (lambda: fk.Model(epsilon="0.1"), "epsilon must be a number"),
        (lambda: fk.Model(epsilon=1, wall=fk.KLLM), "wall must be something like"),
        (lambda: fk.Model(epsilon=1, potential=fk.DoubleWell), "potential must be something like"),
        (lambda: fk.Model(epsilon=1, source=1.0), "source must be a function"),
        (lambda: fk.KLLM(K=-1, delta=1), "K must be 0 or greater"),
        (lambda: fk.KLLM(K=math.nan, delta=1), "K must be a number, not nan"),
        (lambda: fk.KLLM(K=1, delta=math.inf), "delta must be a finite number"),
        (lambda: fk.KLLM(K=1, delta=1, beta=0), "beta must be greater"),
        (lambda: fk.KLLM(K=math.inf, delta=1, mobility=0), "freeze"),
        (lambda: fk.KLLM(K=1, delta=1, on=[]), "on must be"),
        (lambda: fk.AllenCahn(rate=0, delta=1), "rate must be greater"),
        (lambda: fk.ContactAngle(200), "between 0 and 180"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()
