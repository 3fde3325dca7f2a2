"""New nodes on a curved boundary change the volume. A pure phase then keeps its value, and any other φ its mass."""

import numpy as np
import pytest

import femkllm as fk

pytestmark = pytest.mark.usefixtures("gmsh_installed")


def swirl(x, t):
    """A thin layer at the radius 1 turns about the last axis, from t = 0.005 on."""
    spin = (t > 0.005) * np.exp(-(((np.sum(x**2, axis=0) - 1) / 0.3) ** 2))
    return [-spin * x[1], spin * x[0], 0 * spin][: len(x)]


def run(mesh, initial, order=1, epsilon=0.2, **physics):
    volumes = []
    result = fk.solve(
        fk.Model(epsilon=epsilon, **physics),
        fk.AdaptiveFEM(mesh, order=order),
        initial,
        t_end=0.01,
        callbacks=[lambda run: volumes.append(run.state.space.bulk.weights.sum())],
    )
    assert np.ptp(volumes) > 1e-8 * volumes[0]
    return result


@pytest.mark.parametrize(
    ("dim", "order", "wall"),
    [(2, 1, None), (2, 2, fk.ContactAngle(60)), (2, 1, fk.KLLM(K=1, delta=0.2)), (3, 1, None)],
)
def test_a_swirl_that_starts_late_keeps_a_pure_phase_pure(dim, order, wall):
    mesh = fk.Mesh.disk(1, 0.8) if dim == 2 else fk.Mesh.ball(1, 0.8)
    result = run(mesh, -1, order, 0.2 * (dim - 1), wall=wall, velocity=swirl)
    assert np.abs(result.phi + 1).max() < 1e-10


def turning(x, t):
    return [-100 * t * x[1], 100 * t * x[0]]


def test_one_fluid_stays_pure_as_its_boundary_layer_is_refined():
    fluid = fk.Fluid(viscosity=1, boundaries=[fk.Slip(0, velocity=turning)])
    assert np.abs(run(fk.Mesh.disk(1, 0.8), 1, fluid=fluid).phi - 1).max() < 1e-10


def test_the_new_volume_of_a_pure_phase_counts_as_added():
    history = run(fk.Mesh.disk(1, 0.8), 1, velocity=swirl, wall=fk.Inflow(0.0)).history
    assert np.ptp(history["mass"]) > 1e-3 and np.ptp(history["mass"] - history["mass_added"]) < 1e-12


@pytest.mark.parametrize(
    ("initial", "physics"),
    [
        (0.9, {}),
        (1, {"source": lambda x, t: 1e-12 * (t > 0.005) * x[0]}),
    ],
    ids=["mixture", "fed"],
)
def test_any_other_uniform_start_keeps_its_mass(initial, physics):
    assert np.ptp(run(fk.Mesh.disk(1, 0.8), initial, velocity=swirl, **physics).history["mass"]) < 1e-12


def test_a_pure_phase_that_a_constant_flux_feeds_gains_only_that():
    mass = run(fk.Mesh.disk(1, 0.8), -1, velocity=swirl, wall=fk.Inflow(0.1)).history["mass"]
    assert mass[-1] - mass[0] == pytest.approx(0.1 * 2 * np.pi * 0.01, rel=2e-3)
