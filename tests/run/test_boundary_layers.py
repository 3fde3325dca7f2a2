"""An adaptive mesh finds the layer at a wall, although its cells hide it and an interface far away sets the scale."""

import numpy as np
import pytest

import femkllm as fk

LENGTH, END = 64, 2
PREFERENCE = fk.Potential(lambda c: (c + 0.6) ** 2 / 2, lambda c: c + 0.6, max_curvature=1)
WALLS = {
    "angle": (fk.ContactAngle(40, on="left"), 0.8),
    "relaxing": (fk.AllenCahn(rate=1, delta=1, potential=PREFERENCE, on="left"), 1),
    "kllm": (fk.KLLM(K=1, delta=1, potential=PREFERENCE, on="left"), 1),
    "fed": (fk.KLLM(K=np.inf, delta=1, source=lambda x, t: 0.03 + 0 * x[0], on="left"), 1),
    "inflow": (fk.Inflow(0.05, on="left"), 1),
    "switched": (fk.Inflow(lambda x, t, phi, mu: 0.05 * (t > 1) + 0 * phi, on="left"), 1),
    "reservoir": (fk.Reservoir(0.25, resistance=3, on="left"), 1),
}


def solved(space, wall, height=1, **physics):
    model = fk.Model(epsilon=1, wall=wall, **physics)
    return fk.solve(model, space, lambda x: height * np.tanh((x[0] - 56) / np.sqrt(2)), t_end=END)


@pytest.mark.parametrize(("dim", "order"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("name", WALLS)
def test_the_layer_is_as_accurate_as_on_a_uniform_mesh(name, dim, order):
    x = np.linspace(0, 8, 65)[:, None]
    right, uniform = (
        solved(fk.FEM(fk.Mesh.interval(LENGTH, cells), order=p), *WALLS[name]).at(x)
        for cells, p in ((256, 3), (128 // order, order))
    )
    coarse = fk.Mesh.interval(LENGTH, 4) if dim == 1 else fk.Mesh.rectangle((LENGTH, 16), (4, 1))
    found = solved(fk.AdaptiveFEM(coarse, order=order), *WALLS[name]).at(np.c_[x, 5 + 0 * x][:, :dim])
    assert np.abs(found - right).max() < 2 * np.abs(uniform - right).max() < 0.15 * np.ptp(right)


@pytest.mark.parametrize(
    "physics",
    [{}, {"field": lambda x: 0.3 + 0 * x[0]}, {"mu_source": lambda x, t: 0.3 * (t >= 1) + 0 * x[0]}],
    ids=["plain", "field", "mu_source"],
)
def test_a_wall_with_no_layer_stays_coarse(physics):
    result = solved(fk.AdaptiveFEM(fk.Mesh.interval(LENGTH, 4)), WALLS["angle"][0], **physics)
    assert np.sort(result.space.points[:, 0])[1] >= 8


def test_a_uniform_source_makes_no_layer_at_an_open_wall():
    space = fk.AdaptiveFEM(fk.Mesh.interval(LENGTH, 4))
    result = solved(space, fk.Inflow(0.0, on="left"), source=lambda x, t: -0.02 + 0 * x[0])
    assert np.sort(result.space.points[:, 0])[1] >= 8


def test_a_curved_wall_is_refined_before_the_mass_is_fixed(gmsh_installed):
    model, mesh = fk.Model(epsilon=1, wall=fk.ContactAngle(87)), fk.Mesh.disk(3, 2)
    result = fk.solve(model, fk.AdaptiveFEM(mesh), 0.8, t_end=0.1)
    assert result.history["mass"][0] / result.space.mesh.volume == pytest.approx(0.8, rel=1e-4)
