"""A given flow keeps a pure phase pure if it is incompressible, and keeps its meaning if it is not."""

import numpy as np
import pytest
from support import assert_order, shaken_box, unit_ball

import femkllm as fk


def vortex(x, t):
    a, b = np.pi * x[0], np.pi * x[1]
    return [(1 + t) * np.sin(a) ** 2 * np.sin(2 * b), -(1 + t) * np.sin(b) ** 2 * np.sin(2 * a), *(0 * x[2:])]


def ring(x, t):
    """Free of divergence in a pipe."""
    return [-x[0] * (1 - x[0]) * np.pi * np.cos(np.pi * x[1]), (2 - 3 * x[0]) * np.sin(np.pi * x[1])]


def swirl(x, t):
    return [-x[1] * (2 - x[0] ** 2 - x[1] ** 2), x[0] * (2 - x[0] ** 2 - x[1] ** 2)]


SPACES = {
    "fdm": (lambda: fk.FDM((1, 1), (12, 9)), vortex),
    "lumped": (lambda: fk.FEM(shaken_box(2, 10, 1)), vortex),
    "consistent": (lambda: fk.FEM(shaken_box(2, 10, 1), mass="consistent", periodic=("x",)), vortex),
    "3D": (lambda: fk.FEM(shaken_box(3, 5, 1)), vortex),
    "pipe": (lambda: fk.FEM(shaken_box(2, 10, 1), axisymmetric=True), ring),
    "disk": (lambda: fk.FEM(unit_ball(2, 3)), swirl),
    "adaptive": (lambda: fk.AdaptiveFEM(fk.Mesh.rectangle((1, 1), (4, 4))), vortex),
}


@pytest.mark.parametrize("scheme", [fk.ImplicitBDF(), fk.BDF2(0.01)], ids=["implicit", "linear"])
@pytest.mark.parametrize("name", SPACES)
def test_a_stirred_phase_stays_in_its_well(name, scheme):
    space, velocity = SPACES[name]
    result = fk.solve(fk.Model(epsilon=0.2, mobility=0.05, velocity=velocity), space(), -1, t_end=0.1, scheme=scheme)
    assert np.abs(result.phi + 1).max() < 1e-12
    assert result.stats["steps"] < 30


def test_a_polygon_stands_for_its_circle_however_often_it_is_refined():
    """A mesh from a file knows no true shape, so a spin crosses its sides by 4% of its speed at any refinement."""
    disk = fk.Mesh.disk(1, 0.1)
    space = fk.FEM(fk.Mesh(disk.points, disk.cells).refined(3))
    result = fk.solve(fk.Model(epsilon=0.1, velocity=lambda x, t: [-x[1], x[0]]), space, 1, t_end=0.01)
    assert np.abs(result.phi - 1).max() < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_a_spin_runs_along_a_ball_however_coarse_its_cells_are(order):
    """It crosses the flat facets by over 10% of its speed, but the mesh knows that they stand for a sphere."""

    def spin(x, t):
        return [-x[1], x[0], 0]

    wall = fk.KLLM(K=1, delta=1, kappa=1, velocity=spin)
    model, space = fk.Model(epsilon=2, velocity=spin, wall=wall), fk.FEM(fk.Mesh.ball(1, 0.67), order=order)
    assert np.abs(fk.solve(model, space, 1, t_end=0.1).phi - 1).max() < 1e-12


def test_a_slight_flow_against_a_flat_wall_piles_up():
    """At rest m μ_y = 0.02 φ, and μ = 2 (φ − 1)/ε, so that φ rises by 0.01 ε/m across the channel."""
    model, space = (
        fk.Model(epsilon=0.02, velocity=lambda x, t: [1, 0.02]),
        fk.FEM(shaken_box(2, 50, 1), periodic=("x",)),
    )
    result = fk.solve(model, space, 1, t_end=1)
    assert np.diff(result.at([[0.5, 0.25], [0.5, 0.75]])) == pytest.approx(1e-4, rel=0.01)


def test_the_zero_of_the_concentration_changes_nothing():
    def scaled_result(middle):
        def u(c):
            return (c - middle) / 0.02

        F = fk.Potential(lambda c: (u(c) ** 2 - 1) ** 2 / 4, lambda c: (u(c) ** 3 - u(c)) / 0.02)
        model = fk.Model(kappa=(0.15 / 0.02) ** 2, potential=F, mobility=1e-5, velocity=ring)
        space = fk.FEM(fk.Mesh.rectangle((1, 1), (14, 14)), axisymmetric=True)
        return u(fk.solve(model, space, lambda x: middle + 0.02 * np.tanh((0.5 - np.hypot(*x)) / 0.2), t_end=0.1).phi)

    assert np.abs(scaled_result(0.5) - scaled_result(0)).max() < 1e-4


def test_a_compressible_flow_piles_a_uniform_field_up():
    """With no diffusion, u_t + (u sin x)_x = 0 takes u = 1 to 1/(cosh t + cos x sinh t)."""
    model = fk.Model(kappa=1e-9, potential=fk.Polynomial([0, 0, 1e-9], (0, 1)), velocity=lambda x, t: [np.sin(x[0])])

    def error(cells):
        space = fk.FEM(fk.Mesh.interval(np.pi, cells))
        with pytest.warns(fk.FemkllmWarning, match="Péclet"):
            result = fk.solve(model, space, 1, t_end=0.5, scheme=fk.ImplicitBDF(1e-8))
        return np.abs(result.phi - 1 / (np.cosh(0.5) + np.cos(space.points[:, 0]) * np.sinh(0.5))).max()

    assert_order([4, 2, 1], [error(cells) for cells in (20, 40, 80)], 2)
