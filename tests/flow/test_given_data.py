"""The functions that a flow is given count with their own integral, wherever they jump between the nodes."""

from functools import partial

import numpy as np
import pytest
from support import slow

import femkllm as fk

pytestmark = pytest.mark.filterwarnings("ignore:The (mobility|mesh is too coarse for the flow):femkllm.FemkllmWarning")
SQUARE = fk.Mesh.rectangle((1, 1), (4, 4))
SPACES = {
    "adaptive": lambda: fk.AdaptiveFEM(SQUARE),
    "order 3": lambda: fk.AdaptiveFEM(SQUARE, order=3),
    "pipe": lambda: fk.AdaptiveFEM(SQUARE, axisymmetric=True),
}


def stripe(x):
    return 1.0 * (abs(x[0] - 0.44) < 0.07)


def flowing(space, *boundaries, t_end=0.01):
    fluid = fk.Fluid(viscosity=1, inertia=False, boundaries=boundaries)
    return fk.solve(fk.Model(epsilon=0.2, mobility=1e-3, fluid=fluid), space, 1, t_end=t_end)


@pytest.mark.parametrize("space", ["adaptive", "pipe", *slow("order 3")])
@pytest.mark.parametrize(
    "inlet",
    [
        fk.Opening(velocity=lambda x, t: [0, stripe(x)], phi=0.9, on="bottom"),
        fk.Opening(velocity=(0, 1), phi=lambda x, t: 1 - 0.1 * stripe(x), on="bottom"),
        fk.Opening(velocity=lambda x, t: [0, stripe(x)], phi=lambda x, t: 1 - 0.1 * stripe(x), on="bottom"),
    ],
    ids=["jet", "stream", "both"],
)
def test_a_narrow_stream_brings_its_mass(inlet, space):
    area = 0.14 * (2 * np.pi * 0.44 if space == "pipe" else 1)
    history = flowing(SPACES[space](), inlet, fk.Opening(on="top"), fk.Slip(), t_end=1e-3).history
    assert history["mass_added"][-1] == pytest.approx(-0.1 * area * 1e-3, rel=1e-3)


@pytest.mark.slow
def test_a_round_jet_through_the_face_of_a_box_does_too():
    inlet = fk.Opening(velocity=lambda x, t: [np.hypot(x[1] - 0.47, x[2] - 0.52) < 0.3, 0, 0], phi=0.9, on="left")
    with pytest.warns(fk.FemkllmWarning, match="too coarse for the velocity"):
        result = flowing(fk.FEM(fk.Mesh.box((1, 1, 1), (4, 4, 4))), inlet, fk.Opening(on="right"), t_end=1e-4)
    assert result.history["mass_added"][-1] == pytest.approx(-0.1 * np.pi * 0.3**2 * 1e-4, rel=5e-3)


@pytest.mark.parametrize("length", [0, 0.1])
def test_a_narrow_belt_drags_a_channel_by_its_mean_speed(length):
    """Stokes flow is linear, so its mean along the channel is Couette's flow for the belt's mean speed."""
    belt = fk.Slip(length, velocity=lambda x, t: [stripe(x), 0], on="bottom")
    result = flowing(fk.AdaptiveFEM(SQUARE, periodic="x"), belt)
    along = np.column_stack([(np.arange(400) + 0.5) / 400, np.full(400, 0.5)])
    assert result.at(along, "velocity")[:, 0].mean() == pytest.approx(0.14 * 0.5 / (1 + length), rel=2e-3)


def test_a_pressure_on_part_of_an_opening_drives_a_channel_by_its_force():
    """By reciprocity with Poiseuille's flow, the flux is ∫ p u over the opening, for the u of a unit pressure."""
    inlet = fk.Opening(pressure=lambda x, t: stripe(x), phi=0.9, on="bottom")
    result = flowing(fk.AdaptiveFEM(SQUARE), inlet, fk.Opening(on="top"), t_end=1e-6)
    across = np.column_stack([(np.arange(2000) + 0.5) / 2000, np.ones(2000)])
    right = np.diff([x**2 / 4 - x**3 / 6 for x in (0.37, 0.51)])[0]
    assert result.at(across, "velocity")[:, 1].mean() == pytest.approx(right, rel=2e-3)


def mean_drift(result):
    across = np.column_stack([(np.arange(2000) + 0.5) / 2000, np.full(2000, 0.3)])
    return result.at(across, "velocity")[:, 1].mean()


def in_a_torus(space, gravity=None):
    model = fk.Model(epsilon=0.2, mobility=1e-3, fluid=fk.Fluid(viscosity=0.01, density=1, gravity=gravity))
    return model, space(SQUARE, periodic=("x", "y")), 1


def test_a_force_on_a_stripe_gives_its_momentum():
    result = fk.solve(*in_a_torus(fk.AdaptiveFEM, lambda x, t: [0, t * (abs(x[0] - 0.39) < 0.06)]), t_end=0.1)
    assert mean_drift(result) == pytest.approx(0.12 * 0.1**2 / 2, rel=5e-3)


@pytest.mark.slow
def test_an_initial_jet_between_the_nodes_is_found_or_warned_of():
    def jet(x):
        return [0, np.exp(-(((x[0] - 0.31) / 0.01) ** 2))]

    result = fk.solve(*in_a_torus(partial(fk.AdaptiveFEM, h=0.01)), initial_velocity=jet, t_end=1e-3)
    assert mean_drift(result) == pytest.approx(0.01 * np.sqrt(np.pi), rel=0.01)
    with pytest.warns(fk.FemkllmWarning, match="too coarse for initial_velocity"):
        fk.Simulation(*in_a_torus(fk.FEM), initial_velocity=jet)


@pytest.mark.parametrize("key", ["velocity", "pressure", "gravity"])
def test_a_function_that_ignores_t_follows_what_is_changed_between_two_steps(key):
    knob = [1.0]

    def profile(x, t):
        return knob[0] if key == "pressure" else [0, knob[0] * x[0] * (1 - x[0])]

    ends = [fk.Opening(on="bottom", **{} if key == "gravity" else {key: profile}), fk.Opening(on="top")]
    fluid = fk.Fluid(viscosity=1, inertia=False, boundaries=ends, gravity=profile if key == "gravity" else None)
    run = fk.Simulation(fk.Model(epsilon=0.5, mobility=1e-3, fluid=fluid), fk.FEM(SQUARE), 1)
    before = mean_drift(run.run(1))
    knob[0] = 3.0
    assert mean_drift(run.run(2)) == pytest.approx(3 * before, rel=1e-3) and before > 0.01
