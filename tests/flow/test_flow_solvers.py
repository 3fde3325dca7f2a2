"""The iterative solver of a flow against the direct one, and the compiled residual against plain NumPy."""

import numpy as np
import pytest
from support import rms, shaken_box, unit_ball

import femkllm as fk
from femkllm.linalg.iterative import stokes
from femkllm.physics.mixture import TAPER
from femkllm.system import System

pytestmark = pytest.mark.filterwarnings("ignore:The mobility:femkllm.FemkllmWarning")
SLIP, DELTA = [fk.Slip(0.1, on="bottom"), fk.Slip(on="left")], {"delta": 0.15, "on": "bottom"}
ENDS = [fk.Opening(velocity=lambda x, t: [x[1] * (1 - x[1]), 0, 0][: len(x)], on="left"), fk.Opening(on="right")]
CASES = {
    "angle": (fk.ContactAngle(60, rate=5, on="bottom"), {"boundaries": SLIP}),
    "Allen-Cahn": (fk.AllenCahn(rate=2, **DELTA), {"boundaries": SLIP}),
    "GMS": (fk.KLLM(K=0, mobility=0.01, **DELTA), {"boundaries": SLIP}),
    "KLLM": (fk.KLLM(K=1, mobility=0.01, **DELTA), {"boundaries": SLIP}),
    "Liu-Wu": (fk.KLLM(K=np.inf, mobility=0.01, **DELTA), {"boundaries": SLIP}),
    "bulk-surface": (fk.BulkSurface(K=0.5, L=10, mobility=0.01, **DELTA), {"boundaries": SLIP}),
    "reservoir": (fk.Reservoir(0.2, resistance=30, on="top"), {}),
    "openings": (fk.ContactAngle(100, on="bottom"), {"boundaries": [SLIP[0], *ENDS]}),
    "Stokes": (fk.ContactAngle(60, on="bottom"), {"boundaries": SLIP, "inertia": False}),
    "air": (None, {"density": (0.01, 10), "viscosity": (0.002, 0.2), "gravity": lambda x, t: [0, -1, 0][: len(x)]}),
}


def run(case, dim, solver, **options):
    wall, fluid = CASES[case]
    model = fk.Model(epsilon=0.15, mobility=0.01, wall=wall, fluid=fk.Fluid(**{"viscosity": (0.1, 0.3)} | fluid))

    def drop(x):
        return np.tanh((0.45 - np.linalg.norm([x[0] - 0.4, 1.4 * x[1] - 0.2, *x[2:]], axis=0)) / 0.2)

    space = fk.FEM(shaken_box(dim, 10 if dim == 2 else 5, 0), **options)
    return fk.solve(model, space, drop, t_end=0.1, solver=solver, scheme=fk.ImplicitBDF(1e-3))


def assert_agree(first, second):
    assert rms(first.phi - second.phi) < 1e-3
    assert rms(first.velocity - second.velocity) < 1e-3 * first.history["speed_max"].max()
    assert rms(first.pressure - second.pressure) < 3e-3 * np.ptp(first.pressure)


@pytest.mark.parametrize(
    ("case", "dim", "options"),
    [
        ("angle", 2, {}),
        *(pytest.param(case, 3, {}, marks=pytest.mark.slow) for case in CASES),
        pytest.param("air", 2, {"axisymmetric": True}, marks=pytest.mark.slow),
        pytest.param("air", 2, {"periodic": "x", "order": 2}, marks=pytest.mark.slow),
    ],
)
def test_the_iterative_solver_agrees_with_the_direct_one(case, dim, options, multigrid):
    direct, iterative = (run(case, dim, solver, **options) for solver in ("direct", "iterative"))
    assert_agree(direct, iterative)
    assert max(multigrid) >= 2 and not direct.stats["iterations"]
    assert iterative.stats["steps"] < 1.2 * direct.stats["steps"]
    assert 0 < iterative.stats["iterations"] < 10 * iterative.stats["linear_solves"]


@pytest.mark.filterwarnings("ignore:The mesh is too coarse for the flow")
def test_it_solves_a_slit_whose_corners_all_lie_on_its_walls():
    """There is no linear velocity then, for a coarse level. Far from the sides, the flow is Poiseuille's."""
    ends = [fk.Opening(pressure=1, on="left"), fk.Opening(on="right")]
    model = fk.Model(epsilon=0.3, mobility=1e-3, fluid=fk.Fluid(viscosity=1, inertia=False, boundaries=ends))
    run = fk.Simulation(model, fk.FEM(fk.Mesh.box((2, 2, 0.1), (12, 12, 1))), 1, solver="iterative")
    assert run.state.at([1, 1, 0.05], "velocity")[0] == pytest.approx(0.1**2 / 16, rel=1e-3)


def test_the_first_flow_is_found_beside_a_pressure_that_moves_nothing():
    """Each of the two cells has all its corners on walls."""
    model = fk.Model(epsilon=1, mobility=0.01, fluid=fk.Fluid(viscosity=1, density=1, gravity=(-1, 0)))
    space = fk.FEM(fk.Mesh.rectangle((4, 3), (1, 1)), order=4)
    run = fk.Simulation(
        model, space, 1, initial_velocity=lambda x: [np.cos(x[0] + x[1]), np.sin(x[0])], solver="direct"
    )
    assert 0.1 < run.history["speed_max"][0] < 2


def test_the_factor_without_pivoting_agrees_with_superlu():
    assert_agree(run("openings", 2, "direct"), run("openings", 2, "superlu"))


def test_an_iteration_that_fails_shortens_the_step_or_stops(monkeypatch):
    model = fk.Model(epsilon=0.15, mobility=0.01, fluid=fk.Fluid(viscosity=0.1, gravity=(0, -1), density=(1, 2)))
    simulation = fk.Simulation(model, fk.FEM(shaken_box(2, 6, 0)), lambda x: 2 * x[0] - 1, solver="iterative")
    gmres, failures = stokes.gmres, [True]

    def failing_once(product, rhs, tolerance):
        if failures and failures.pop():
            raise stokes.Stalled("It did not converge.")
        return gmres(product, rhs, tolerance)

    monkeypatch.setattr(stokes, "gmres", failing_once)
    before = simulation.step()
    assert simulation.stats["rejected"] == 1
    monkeypatch.setattr(stokes, "MOST_ITERATIONS", 0)
    with pytest.raises(fk.SolverError, match="did not converge in 0 iterations"):
        simulation.step()
    assert np.array_equal(simulation.state.velocity, before.velocity)


@pytest.mark.parametrize(
    ("mesh", "options"),
    [
        (lambda: shaken_box(2, 5, 0), {"axisymmetric": True}),
        (lambda: unit_ball(3, 1), {}),
        pytest.param(lambda: fk.Mesh.disk(h=0.5), {"order": 2}, marks=pytest.mark.slow),
    ],
)
def test_the_compiled_residual_is_its_plain_twin(mesh, options):
    gravity = (0.3, -1, 2)[: (mesh := mesh()).dim]
    fluid = fk.Fluid(viscosity=(0.3, 2), density=(5, 1), tension=2, gravity=gravity)
    flow = System(fk.Model(epsilon=0.1, mobility=lambda c: 2 + c, fluid=fluid), fk.FEM(mesh, **options), "auto").flow
    rng, mixture = np.random.default_rng(0), flow.mixture
    (nodal, mu, q), (u, rate) = (
        rng.uniform(-1.3, 1.3, (3, flow.fields.phi_size)),
        rng.normal(size=(2, mesh.dim, len(flow.dofs))),
    )
    momentum, divergence, carried = 0 * u, 0 * q, 0 * q
    for _, velocity, scalar, weights, radii in flow.interior.elements:
        phi, values, slopes = scalar.sample(nodal), velocity.sample(u), velocity.gradient(u)
        density, viscosity, taper = mixture.density(phi), mixture.viscosity(phi), (1 - abs(phi)) / 2 / TAPER + 1
        flux = density * values + 2 * taper.clip(0, 1) * (2 + phi) * scalar.gradient(mu)
        force = density * (velocity.sample(rate) - np.reshape(gravity, (-1, 1, 1))) + np.sum(slopes * flux, axis=1)
        force += density * values * (np.trace(slopes) + (0 if radii is None else values[0] / radii)) / 2
        force += scalar.gradient(q) + mixture.scale * phi * scalar.gradient(mu)
        force[0] += 0 if radii is None else 2 * viscosity * values[0] / radii**2
        velocity.add(momentum, weights * force, weights * viscosity * (slopes + slopes.swapaxes(0, 1)))
        scalar.add(divergence, None, weights * values)
        scalar.add(carried, None, weights * values * phi)
    flow.project(momentum.T)
    found = flow.residual(0.0, nodal, mu, flow.joined(u.T, q), rate.T)
    assert np.concatenate(found) == pytest.approx(
        np.concatenate([carried, flow.joined(momentum.T, divergence)]), abs=1e-10
    )
