"""What the test of combinations found."""

import math
import warnings
from itertools import permutations, product

import numpy as np
import pytest

import femkllm as fk
from femkllm.linalg.saddle import BadFactor
from femkllm.nonlinear.growth import fastest_growth
from femkllm.nonlinear.jacobian import Jacobian, Point
from femkllm.nonlinear.start import level_at_rest, tied
from femkllm.physics.potentials import coexistence
from femkllm.schemes.bdf.stepper import ImplicitStepper
from femkllm.spaces import forms
from femkllm.system import System


def test_a_potential_with_no_interval_gives_no_warning_of_numpy():
    space = fk.FEM(fk.Mesh.interval(4, 4), order=2)
    with warnings.catch_warnings(action="error"):
        run = fk.Simulation(fk.Model(epsilon=1, potential=fk.Quartic()), space, 0.5, solver="direct")
    assert run.history["energy"][0] == pytest.approx(4 * 0.75**2 / 4)


@pytest.mark.parametrize("wall", [fk.ContactAngle(60, rate=2), fk.AllenCahn(rate=2, delta=1)], ids=["angle", "phase"])
def test_the_multigrid_takes_a_wall_that_relaxes(wall, multigrid):
    problem = fk.Model(epsilon=1, wall=wall), fk.FEM(fk.Mesh.rectangle((6, 3), (4, 2)), order=3), lambda x: np.cos(x[0])
    found, right = (fk.solve(*problem, t_end=1, scheme=fk.BDF2(0.5), solver=name) for name in ("iterative", "superlu"))
    np.testing.assert_allclose(found.phi, right.phi, atol=1e-8)


@pytest.mark.slow
def test_an_adaptive_disk_does_not_depend_on_the_zero_of_phi():
    """The volume grows with each new node on the circle, and the mass does not."""

    def drift_of_the_mean(zero):
        F = fk.Potential(lambda c: ((c - zero) ** 2 - 1) ** 2 / 4, lambda c: (c - zero) ** 3 - (c - zero))
        model, space = fk.Model(epsilon=1, potential=F), fk.AdaptiveFEM(fk.Mesh.disk(10, 4))
        volumes = []
        history = fk.solve(
            *(model, space, lambda x: zero + np.tanh((4.5 - np.hypot(x[0] - 6, x[1] / 1.8)) / 1.4)),
            t_end=150,
            callbacks=[lambda run: volumes.append(run.state.space.mesh.volume)],
        ).history
        assert np.ptp(history["mass"]) < 1e-13 * abs(history["mass"][0])
        return np.ptp(history["mass"] / volumes)

    assert drift_of_the_mean(100) < 2 * drift_of_the_mean(0) < 1e-3


def test_the_rule_for_cubic_tetrahedra_is_exact_and_ignores_the_order_of_the_corners():
    shapes, weights = forms.quadrature(4, 7)
    for powers in (each for each in product(range(8), repeat=4) if sum(each) == 7):
        exact = 6 * math.prod(map(math.factorial, powers)) / math.factorial(10)
        assert weights @ np.prod(shapes**powers, axis=1) == pytest.approx(exact, rel=1e-13)
    integrals = [weights @ np.exp(shapes @ slopes) for slopes in permutations([0, 3, 6, 9])]
    assert np.ptp(integrals) < 1e-13 * integrals[0]


def test_steep_kinetics_take_no_part_in_the_first_jump():
    """No time passes in it, while μ is far beyond what it will ever be again."""

    def after_jump(flux):
        walls = [fk.BulkSurface(K=1, L=0, delta=1, on="bottom"), fk.Inflow(flux, on="right")]
        system = System(fk.Model(epsilon=1, wall=walls), fk.FEM(fk.Mesh.rectangle((2, 1), (2, 1)), order=4), "superlu")
        phi = np.where(np.arange(system.fields.phi_size) < len(system.space.points), -0.7, 0.5)
        return tied(system, level_at_rest(system, 0.0, phi))

    found = after_jump(lambda x, t, phi, mu: -np.sinh(10 * mu))
    assert np.array_equal(found.phi, after_jump(0.0).phi) and found.added == 0


def test_the_preconditioner_does_not_overflow_at_a_psi_with_no_unknown_of_its_own():
    wall = fk.BulkSurface(K=np.inf, L=0, beta=1e9, delta=1e9, kappa=1e-36, mobility=1e-9, on="top")
    model = fk.Model(kappa=1e-18, mobility=1e-18, wall=wall)
    system = System(model, fk.FEM(fk.Mesh.rectangle((2e-9, 1e-9), (4, 2))), "superlu")
    with np.errstate(all="raise"):
        assert np.isfinite(system.saddle(0.01, [1.0, 1e-9]).splitting().second.mass.data).all()


def test_the_iterative_solver_takes_the_first_tiny_steps_of_a_tight_tolerance(multigrid):
    model = fk.Model(epsilon=1, wall=fk.ContactAngle(50, rate=2, on="top"))
    problem = model, fk.FEM(fk.Mesh.rectangle((4, 2), (8, 4)), mass="consistent"), 0.8
    options = {
        "t_end": 1e-6,
        "scheme": fk.ImplicitBDF(1e-7),
        "callbacks": [lambda run: run.stats["steps"] > 40 and run.stop()],
    }
    found, right = (fk.solve(*problem, **options, solver=name) for name in ("iterative", "superlu"))
    assert found.t == right.t and found.stats["steps"] < 1.5 * right.stats["steps"]
    np.testing.assert_allclose(found.phi, right.phi, atol=1e-10, rtol=0)


def test_a_huge_field_that_vanishes_at_every_node_is_integrated_without_overflow():
    model = fk.Model(epsilon=1, field=lambda x: 1e9 * (abs(x[0] - 0.5) < 0.25))
    with np.errstate(over="raise"):
        system = System(model, fk.AdaptiveFEM(fk.Mesh.interval(2, 2)), "superlu")
    assert system.energy.gradient(np.ones(3)).sum() == pytest.approx(0.5e9)


def test_a_smooth_field_on_an_adaptive_mesh_has_one_rule_also_where_it_is_straight():
    """The error of a wave is then a wave. A change of rule at its zeros would not shrink with the cells."""
    space = fk.AdaptiveFEM(fk.Mesh.interval(2 * np.pi, 64), periodic="x")
    system = System(fk.Model(epsilon=1, field=lambda x: np.cos(x[0] + 0.2)), space, "superlu")
    amplitudes = np.abs(np.fft.rfft(system.energy.gradient(np.ones(64))))
    assert amplitudes[1] == pytest.approx(np.pi, rel=1e-3) and amplitudes[2:].max() < 1e-12


@pytest.mark.slow
def test_nor_does_an_adaptive_sphere_with_curved_cells():
    F = fk.Potential(lambda c: ((c - 100) ** 2 - 1) ** 2 / 4, lambda c: (c - 100) ** 3 - (c - 100))
    model = fk.Model(epsilon=1, potential=F, mu_source=lambda x, t: t * np.exp(-4 * np.sum((x - 0.7) ** 2, axis=0)))
    result = fk.solve(model, fk.AdaptiveFEM(fk.Mesh.sphere(1.2, 0.9), order=2), 100.9, t_end=0.01)
    weights = result.space.bulk.weights
    assert weights @ result.phi / weights.sum() == pytest.approx(100.9, abs=3e-3)


def test_a_large_wall_that_passes_no_mass_on_does_not_overflow():
    """The surface of a ball is one node here, with no friction at all, and an area of 10⁷."""
    model = fk.Model(epsilon=100, wall=fk.KLLM(K=np.inf, delta=1, kappa=1))
    with np.errstate(over="raise"):
        result = fk.solve(model, fk.FEM(fk.Mesh.interval(1000, 20), order=2, spherical=True), 0.8, t_end=1e3)
    assert np.ptp(result.history["mass_surface"]) < 1e-12 * 4e6 * np.pi


@pytest.mark.parametrize("tol", [1e-7, 1e-8, 1e-9])
def test_an_update_below_the_last_digit_is_not_taken_for_divergence(tol, multigrid, monkeypatch):
    """The source starts from zero, so the first steps have to follow a change of a few digits."""
    monkeypatch.setattr("femkllm.linalg.iterative.multigrid.COARSEST", 12)
    terms = {"source": lambda x, t: t * np.cos(x[0]), "reaction": lambda c: -0.1 * (c - 1)}
    model = fk.Model(epsilon=1, wall=fk.KLLM(K=1e6, delta=1, on="right"), **terms)
    problem = model, fk.FEM(fk.Mesh.interval(8, 16), mass="consistent"), 1
    options = {"scheme": fk.ImplicitBDF(tol), "callbacks": [lambda run: run.stats["rejected"] > 30 and run.stop()]}
    found, right = (fk.solve(*problem, t_end=0.1, solver=name, **options) for name in ("iterative", "direct"))
    assert found.stats["rejected"] <= right.stats["rejected"] + 3


def test_the_direct_solver_factors_a_very_short_step_of_cubic_tetrahedra():
    space = fk.FEM(fk.Mesh.box((3, 3, 3), (2, 2, 2)), order=3)
    system = System(fk.Model(epsilon=1, wall=fk.KLLM(K=1e3, delta=1)), space, "direct")
    jacobian = Jacobian(system, Point(np.full(system.fields.phi_size, 0.8), 1e-12 * system.cell_time))
    change = np.cos(space.points[:, 0])  # In no time, φ can only take the mass that is amiss.
    found = jacobian.solve(0 * change, -(system.transport.B @ change), 0)[0]
    np.testing.assert_allclose(found, change, atol=1e-3)


def test_the_direct_solver_keeps_its_digits_beside_a_stiff_tie():
    model = fk.Model(epsilon=1, wall=fk.BulkSurface(K=2e-8, L=0.5, delta=1.4, kappa=1.8))
    problem = model, fk.FEM(fk.Mesh.rectangle((6, 3), (6, 3)), order=2), lambda x: 0.5 * np.cos(x[0] / 2 + x[1])
    direct, pivoted = (
        fk.solve(*problem, t_end=0.02, scheme=fk.StabilizedEuler(0.02), solver=name).phi
        for name in ("direct", "superlu")
    )
    assert np.abs(direct - pivoted).max() < 1e-9


def test_the_tension_of_a_users_own_potential_has_twelve_digits():
    own = fk.Potential(lambda c: (c**2 - 1) ** 2 / 4, lambda c: c**3 - c)
    assert coexistence(own).tension == pytest.approx(2 * math.sqrt(2) / 3, rel=1e-12, abs=0)


def test_inexact_solves_beside_a_reservoir_feign_no_instability(multigrid, monkeypatch):
    monkeypatch.setattr("femkllm.linalg.iterative.multigrid.COARSEST", 12)
    model = fk.Model(epsilon=1, wall=fk.Reservoir(0.1, on="left"))
    system = System(model, fk.FEM(fk.Mesh.interval(16, 32)), "iterative")
    phi, mode, rates = np.zeros(33), None, []
    for tau in np.geomspace(1e-9, 1e-3, 13):
        rate, mode = fastest_growth(system, Jacobian(system, Point(phi, tau)), system.energy.curvatures(phi), mode)
        rates.append(rate)
    assert max(rates) < 1  # In the bulk, no wave grows faster than at the rate 1/4.


def test_kinetics_that_cannot_be_factored_at_a_prediction_only_shorten_the_step(monkeypatch):
    model = fk.Model(epsilon=1, wall=fk.Inflow(lambda x, t, phi, mu: np.sinh(0.1 - mu), on="left"))
    problem, factored, points = (model, fk.FEM(fk.Mesh.interval(8, 16)), 0.8), Jacobian._factored, []
    right = fk.solve(*problem, t_end=1, scheme=fk.ImplicitBDF(1e-7))

    def failing_once(self, *given):
        points.extend([self.point] * (self.point.t > 0.01 and not points))
        if points and self.point is points[0]:
            raise BadFactor("The factorisation is inaccurate.")
        factored(self, *given)

    monkeypatch.setattr(Jacobian, "_factored", failing_once)
    assert np.abs(fk.solve(*problem, t_end=1).phi - right.phi).max() < 1e-4 and points


@pytest.mark.parametrize("scheme", [fk.BDF2(0.05), fk.StabilizedEuler(0.05)], ids=["bdf2", "euler"])
def test_a_faint_wave_beside_a_large_mu_keeps_its_digits_in_the_iterative_solver(scheme, multigrid):
    space = fk.FEM(fk.Mesh.rectangle((8, 4), (16, 8)))
    problem = fk.Model(epsilon=1), space, lambda x: 0.4 + 1e-10 * np.cos(np.pi * x[0] / 8)
    found, right = (fk.solve(*problem, t_end=2, scheme=scheme, solver=name).phi for name in ("iterative", "superlu"))
    assert np.abs(found - right).max() < 1e-3 * np.ptp(right)


def test_a_mesh_that_is_refined_for_the_first_jump_reports_its_change_of_energy(gmsh_installed):
    offset = fk.Potential(lambda c: 100 + (c**2 - 1) ** 2 / 4, lambda c: c**3 - c)
    model = fk.Model(epsilon=0.2, potential=offset, wall=fk.Reservoir(0.2))
    history = fk.solve(model, fk.AdaptiveFEM(fk.Mesh.disk(1, 0.8)), 1, t_end=1e-6).history
    assert history["remesh_energy"][1] == pytest.approx(history["energy"][1] - history["energy"][0], rel=0.05)
    assert history["remesh_energy"][1] > 1


def test_a_cell_that_is_too_wide_only_by_rounding_is_searched_for_a_droplet():
    model = fk.Model(kappa=(1 - 1e-9) ** 2, potential=fk.DoubleWell(), wall=fk.ContactAngle(90, on="right"))
    space = fk.AdaptiveFEM(fk.Mesh.interval(64, 1))
    assert fk.Simulation(model, space, lambda x: np.tanh(2 - np.abs(x[0] - 44)) + 1e-3 * x[0]).state.phi.max() > 0.9


def test_wide_cells_that_drift_into_the_spinodal_are_refined_at_once():
    model = fk.Model(epsilon=1, source=lambda x, t: -2 + 0 * x[0])
    space = fk.AdaptiveFEM(fk.Mesh.interval(128, 4))
    result = fk.solve(model, space, lambda x: -0.2 + 0.8 * np.tanh((112 - x[0]) / 2), t_end=0.02)
    assert result.at([[0.0]]) < 3**-0.5 and np.sort(result.space.points[:, 0])[1] <= 0.5


def test_a_run_that_a_load_pushes_against_the_logarithm_says_why_it_crawls():
    drain = fk.Inflow(-0.1, on="left")
    model = fk.Model(epsilon=1, potential=fk.FloryHuggins(theta=3), mobility=lambda c: c * (1 - c), wall=drain)
    run = fk.Simulation(model, fk.FEM(fk.Mesh.interval(32, 64)), 0.07)
    with (
        pytest.raises(fk.FemkllmWarning, match="end of its potential's domain"),
        warnings.catch_warnings(action="error"),
    ):
        for _ in range(2000):
            run.step()
    assert run.state.phi.min() < 1e-12


def test_a_new_mesh_at_the_moment_that_a_belt_starts_gets_the_fluid_at_rest(monkeypatch):
    belt = fk.Slip(0, velocity=lambda x, t: [1.0 * (t > 0.01) + 0 * x[0], 0 * x[0]], on="top")
    model = fk.Model(epsilon=0.2, fluid=fk.Fluid(viscosity=1, boundaries=[belt]))
    take_over, speeds = ImplicitStepper.take_over, []

    def watched(self, old, level, carrier):
        if old.past.steps and level.t == pytest.approx(0.01, rel=1e-9):
            speeds.append(self.system.flow.speed(level.flow))
        return take_over(self, old, level, carrier)

    monkeypatch.setattr(ImplicitStepper, "take_over", watched)
    fk.solve(model, fk.AdaptiveFEM(fk.Mesh.rectangle(1, 2), periodic=["x"]), 1, t_end=0.0101)
    assert speeds and max(speeds) < 1e-9
