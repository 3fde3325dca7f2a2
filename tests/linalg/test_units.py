"""The linear solvers do not depend on the units, nor refuse a factor that is good enough for its job."""

import numpy as np
import pytest
from support import small_problem

import femkllm as fk
from femkllm.linalg.direct.ldl import DirectFactor
from femkllm.linalg.direct.superlu import SuperLU
from femkllm.system import System


@pytest.mark.parametrize("mobility", [1.0, 0.0])
def test_the_multigrid_takes_as_many_iterations_in_nanometres(multigrid, mobility):
    def iterations(unit):
        membrane = {"K": 0.2 / unit, "L": 0, "beta": 1 / unit, "delta": 1 / unit, "kappa": unit**4}
        walls = [
            fk.BulkSurface(**membrane, mobility=mobility * unit, on="right"),
            fk.ContactAngle(60, rate=3 / unit, on="bottom"),
        ]
        model = fk.Model(kappa=unit**2, mobility=unit**2, wall=walls)
        space = fk.FDM((8 * unit, 4 * unit), (16, 8))
        result = fk.solve(model, space, lambda x: 0.7 * np.cos(x[0] / unit), t_end=0.1, solver="iterative")
        return result.stats["iterations"]

    assert iterations(1e-9) == pytest.approx(iterations(1.0), rel=0.3)


def test_nor_does_it_overflow_in_angstroms(multigrid):
    """The wall's unknowns are then 10¹⁰ times the bulk's. Only mass is amiss, as when a flow has moved it."""
    unit = 1e-10
    wall = fk.BulkSurface(K=1 / unit, L=1 / unit, beta=1 / unit, delta=1 / unit, kappa=unit**4, mobility=unit, on="top")
    model = fk.Model(kappa=unit**2, mobility=unit**2, wall=wall)
    system = System(model, fk.FEM(fk.Mesh.rectangle((4 * unit, 2 * unit), (8, 4))), "iterative")
    saddle, size = system.saddle(1e-3, [1.0, unit]), system.fields.phi_size
    rhs = np.concatenate([np.zeros(size), unit**2 * np.cos(np.arange(45)), np.zeros(9)])
    found, right = (solver.factor(saddle).solve(rhs, None)[:size] for solver in (system.solves, SuperLU()))
    assert np.abs(found - right).max() < 1e-8 * np.abs(right).max()


def test_a_factor_with_six_digits_steers_newton_but_is_refused_for_a_linear_scheme(monkeypatch):
    right, solve = fk.solve(*small_problem(), t_end=1e-3), DirectFactor.solve
    monkeypatch.setattr(DirectFactor, "solve", lambda *given: (1 + 1e-6) * solve(*given))
    monkeypatch.setattr("femkllm.nonlinear.jacobian.SINGLE_STEP", 0)
    np.testing.assert_allclose(fk.solve(*small_problem(), t_end=1e-3, solver="direct").phi, right.phi, atol=1e-4)
    with pytest.raises(fk.SolverError, match="inaccurate"):
        fk.solve(*small_problem(), t_end=1e-3, solver="direct", scheme=fk.BDF2(1e-3))


def test_the_multigrid_copes_with_an_end_that_keeps_its_mass(multigrid):
    F = fk.Logarithmic(0.8, 1)
    walls = [fk.Inflow(-0.14, on="left"), fk.KLLM(K=np.inf, beta=30, potential=F, delta=0.76, on="right")]
    model = fk.Model(epsilon=0.0235, potential=F, mobility=0.01, wall=walls)
    stop = [lambda run: run.stats["steps"] == 100 and run.stop()]
    space = fk.FEM(fk.Mesh.interval(0.768, 16), mass="consistent")
    assert fk.solve(model, space, 0.54, t_end=0.01, solver="iterative", callbacks=stop).t == 0.01


@pytest.mark.parametrize(("mass", "K"), [("consistent", 1e-5), ("consistent", 1), ("lumped", 1e-5)])
def test_the_multigrid_copes_with_a_very_short_step(multigrid, mass, K):
    space = fk.FEM(fk.Mesh.box((4, 2, 2), (8, 4, 4)), mass=mass)
    model = fk.Model(epsilon=1, wall=fk.KLLM(K=K, delta=1.5, on="top"))
    stats = fk.solve(model, space, lambda x: np.cos(x[0] * x[1]), t_end=1e-10, solver="iterative").stats
    assert stats["iterations"] < 10 * stats["linear_solves"]


@pytest.mark.parametrize("solver", ["superlu", "iterative"])
def test_adaptive_bdf2_takes_the_same_steps_in_any_unit_of_energy(solver):
    def steps(unit):
        F = fk.Polynomial(unit * np.array([0.25, 0, -0.5, 0, 0.25]), interval=(-1.2, 1.2))
        wall = fk.AllenCahn(rate=1 / unit, delta=1, kappa=0, potential=F, on="left")
        model = fk.Model(kappa=unit, potential=F, mobility=1 / unit, wall=wall)
        space = fk.FEM(fk.Mesh.interval(4, 8), mass="consistent")
        return fk.solve(model, space, -0.8, t_end=0.3, scheme=fk.AdaptiveBDF2(1e-3), solver=solver).history["dt"]

    np.testing.assert_allclose(steps(1e-9), steps(1.0), rtol=1e-6)


def test_a_layer_with_six_digits_serves_a_linear_scheme(monkeypatch):
    model, space = fk.Model(epsilon=1, wall=fk.KLLM(K=1, delta=1)), fk.FEM(fk.Mesh.interval(8, 16))
    problem, options = (model, space, lambda x: np.cos(x[0])), {"t_end": 0.1, "scheme": fk.BDF2(0.02)}
    right, solve = fk.solve(*problem, **options), DirectFactor.solve
    monkeypatch.setattr(DirectFactor, "solve", lambda *given: (1 + 1e-6) * solve(*given))
    np.testing.assert_allclose(fk.solve(*problem, **options, solver="iterative").phi, right.phi, atol=1e-8)


def one_step(space, wall, dt, solver="iterative"):
    model, scheme = fk.Model(epsilon=1, wall=wall), fk.StabilizedEuler(dt)
    return fk.solve(model, space, lambda x: np.cos(x[0] * x[-1]), t_end=dt, scheme=scheme, solver=solver)


@pytest.mark.parametrize(
    ("dim", "mass", "wall", "dt", "without_layer"),
    [
        pytest.param(1, "lumped", fk.KLLM(K=1, delta=1), 1e-8, 6, id="the end of an interval"),
        pytest.param(2, "consistent", fk.KLLM(K=1, delta=1.5), 1e-8, 92, id="consistent masses"),
        pytest.param(2, "lumped", fk.KLLM(K=1e-5, delta=1.5), 1e-12, 7, id="the jump of mu as the unknown"),
        pytest.param(2, "lumped", fk.BulkSurface(K=1e-6, L=1, delta=1.5), 1e-8, 39, id="a tied psi"),
        pytest.param(2, "lumped", fk.KLLM(K=0, delta=1.5, mobility=1e6), 1e-8, 73, id="a quick wall"),
        pytest.param(2, "lumped", fk.KLLM(K=0, delta=1.5, beta=1e-3), 1e-4, 68, id="a small beta"),
    ],
)
def test_an_exact_layer_saves_iterations_at_each_kind_of_hard_wall(monkeypatch, dim, mass, wall, dt, without_layer):
    monkeypatch.setattr("femkllm.linalg.iterative.multigrid.COARSEST", 20)
    mesh = fk.Mesh.interval(16, 32) if dim == 1 else fk.Mesh.rectangle((8, 4), (16, 8))
    assert one_step(fk.FEM(mesh, mass=mass), wall, dt).stats["iterations"] < 0.7 * without_layer


def test_a_wall_with_no_mobility_does_not_blind_the_iteration_to_the_bulk(monkeypatch):
    """With α = 0 on the wall, its rows would outweigh all others in the residual that ends the iteration."""
    monkeypatch.setattr("femkllm.linalg.iterative.multigrid.COARSEST", 20)
    space, wall = fk.FEM(fk.Mesh.rectangle((8, 4), (16, 8))), fk.BulkSurface(K=1, L=1, delta=1.5, mobility=0)
    found, right = (one_step(space, wall, 1e-8, solver) for solver in ("iterative", "superlu"))
    np.testing.assert_allclose(found.mu, right.mu, atol=2e-8, rtol=0)
