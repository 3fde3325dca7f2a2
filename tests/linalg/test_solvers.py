import logging
import math
import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, SCHEMES, assert_same_run, paper_model, random_pieces, rms, rough, shaken_box

import femkllm as fk
from femkllm._support.machine import thread_count
from femkllm.linalg.direct.ldl import Direct, DirectFactor
from femkllm.linalg.saddle import check_residual
from femkllm.system import System


def saddle_of(mesh, K=1):
    return fk.Simulation(paper_model(K), fk.FEM(mesh), 0)._driver.system.saddle(1e-4, (50, 50))


@given(
    st.sampled_from([2, 3]),
    st.lists(st.integers(5, 150), min_size=1, max_size=4),
    st.integers(0, 1000),
    st.sampled_from([0, 1e-12, 1, math.inf]),
    st.sampled_from([1e-7, 1e-3, 10]),
    st.sampled_from(["lumped", "consistent"]),
)
def test_the_direct_solver_agrees_with_superlu(dim, sizes, seed, K, dt, mass):
    space = fk.FEM(random_pieces(dim, sizes, seed), mass=mass)
    options = {"t_end": 2 * dt, "scheme": fk.StabilizedEuler(dt)}
    a, b = (fk.solve(paper_model(K), space, rough(space), solver=name, **options) for name in ("direct", "superlu"))
    np.testing.assert_allclose(a.phi, b.phi, atol=1e-8)


@pytest.mark.parametrize("mesh", [shaken_box(2, 60, 0), shaken_box(3, 11, 0), random_pieces(2, [30] * 40, 0)], ids=repr)
def test_the_number_of_threads_changes_no_bit(mesh, monkeypatch):
    monkeypatch.setattr("femkllm.linalg.direct.schedule.ENTRIES_A_THREAD", 100)
    saddle = saddle_of(mesh)
    rhs = saddle.matrix @ np.random.default_rng(0).normal(size=len(saddle.nodes))
    solvers = [Direct(saddle, threads=threads) for threads in (1, 2, 3, 8)]
    alone, *together = (solver.factor(saddle).solve(rhs, rhs) for solver in solvers)
    assert np.abs(saddle.matrix @ alone - rhs).max() < 1e-11 * np.abs(rhs).max()
    for solution in together:
        np.testing.assert_array_equal(solution, alone)
    batches = solvers[-1].schedule.stages[0]
    work = [solvers[-1].table[batch, :2].prod(axis=1).sum() for batch in batches]
    assert len(batches) == 8 and max(work) < 1.5 * np.mean(work)


def test_a_wrong_factor_is_caught():
    saddle, other = (saddle_of(shaken_box(2, 6, seed)) for seed in (0, 1))
    with pytest.raises(fk.SolverError, match="factorisation is inaccurate"):
        check_residual(saddle, Direct(other).factor(other))


def droplet_energy(_=None):
    space = fk.FDM((1, 1), (90, 90))
    return fk.solve(paper_model(1), space, rough(space), t_end=1e-3, scheme=fk.BDF2(1e-4)).history["energy"][-1]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_sweeps_in_threads_and_in_forked_processes(monkeypatch):
    monkeypatch.setenv("FEMKLLM_NUM_THREADS", "2")  # Under pytest -n there would be no helper to lose.
    monkeypatch.setattr("femkllm.linalg.direct.schedule.ENTRIES_A_THREAD", 100)
    monkeypatch.setattr("femkllm.linalg.direct.ldl.ENTRIES_A_THREAD", 100)
    expected = droplet_energy()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(droplet_energy, range(3))) == [expected] * 3
    if hasattr(os, "fork"):
        space = fk.FDM((1, 1), (90, 90))
        simulation = fk.Simulation(paper_model(1), space, rough(space), solver="direct")
        simulation.step()

        def step_with_helpers():
            assert threading.active_count() == 1
            simulation.step()
            assert threading.active_count() > 1

        child = multiprocessing.get_context("fork").Process(target=step_with_helpers, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0


def test_thread_limits_are_respected(monkeypatch):
    monkeypatch.delenv("FEMKLLM_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1
    monkeypatch.setenv("FEMKLLM_NUM_THREADS", "5")
    assert thread_count() == 5


BOTH_ITERATIVE = pytest.mark.parametrize("solver", ["iterative"], indirect=True)
EVERY_WALL = pytest.mark.parametrize(
    "wall",
    [*(fk.KLLM(K=K, delta=0.1) for K in (0, 1, math.inf)), fk.AllenCahn(rate=5, delta=0.1), fk.ContactAngle(60), None],
    ids=["gms", "kllm", "liu-wu", "allen-cahn", "angle", "none"],
)


@pytest.mark.parametrize("scheme", SCHEMES[:3], ids=repr)
@EVERY_WALL
@BOTH_ITERATIVE
def test_the_iterative_solver_agrees_with_the_direct_one(wall, scheme, solver):
    space, model = fk.FEM(shaken_box(2, 24, 0)), fk.Model(epsilon=0.1, wall=wall)
    a, b = (
        fk.solve(model, space, lambda x: np.sin(5 * x[0] * x[1]), t_end=0.005, scheme=scheme, solver=s)
        for s in (solver, "direct")
    )
    np.testing.assert_allclose(a.phi, b.phi, atol=1e-7)
    assert np.ptp(a.history["mass"]) < 1e-12 and 0 < a.stats["iterations"] < 80 * a.stats["linear_solves"]


@pytest.mark.parametrize(("dim", "cells", "mass"), [(2, 45, "consistent"), (3, 12, "lumped")])
@EVERY_WALL
def test_multigrid_takes_few_iterations_for_any_step(wall, dim, cells, mass, multigrid):
    space, model = fk.FEM(shaken_box(dim, cells, 0), mass=mass), fk.Model(epsilon=0.1, wall=wall)
    for dt in (1e-6, 1e-3, 10):
        options = {"t_end": dt, "scheme": fk.StabilizedEuler(dt)}
        a, b = (fk.solve(model, space, rough(space), solver=name, **options) for name in ("iterative", "direct"))
        np.testing.assert_allclose(a.phi, b.phi, atol=1e-8)
        assert 0 < a.stats["iterations"] < 35


def quench(kind):
    F, mobility = fk.FloryHuggins(8), (lambda u: 4 * u * (1 - u)) if kind == "degenerate" else 1
    model = fk.Model(epsilon=0.12, potential=F, mobility=mobility, wall=fk.KLLM(K=1, delta=0.12, potential=F))
    return model, fk.FDM((1, 1), (40, 40)), lambda x: 0.5 + 0.49 * np.tanh(5 * (1 - np.hypot(x[0] / 0.7, x[1] / 0.4)))


@pytest.mark.parametrize("kind", ["constant", "degenerate"])
def test_the_default_scheme_needs_only_loose_solves(kind, multigrid):
    a, b = (fk.solve(*quench(kind), t_end=2e-4, solver=name) for name in ("iterative", "direct"))
    assert rms(a.phi - b.phi) < 1e-4 and np.ptp(a.history["mass"]) < 1e-13
    assert 0 < a.stats["iterations"] < 7 * a.stats["linear_solves"]


def test_the_iterative_solver_repeats_on_any_threads_and_through_a_resume(tmp_path, monkeypatch, multigrid):
    monkeypatch.setattr("femkllm.linalg.threads.chunks.WORK_A_THREAD", 100)
    monkeypatch.setattr("femkllm.output.folder.Folder._draw", lambda *_: None)
    problem = paper_model(1), fk.FDM((1, 1), (80, 80)), lambda x: np.sin(5 * x[0] * x[1])
    options = {"t_end": 1e-4, "solver": "iterative", "scheme": fk.ImplicitBDF(1e-2)}
    monkeypatch.setenv("FEMKLLM_NUM_THREADS", "1")
    alone = fk.solve(*problem, **options)
    monkeypatch.setenv("FEMKLLM_NUM_THREADS", "3")
    fk.solve(*problem, **options, out=tmp_path, callbacks=[lambda run: run.stats["steps"] == 6 and run.stop()])
    assert_same_run(fk.Simulation.resume(tmp_path).run(), alone)
    assert alone.stats["steps"] > 8


def test_the_first_matrix_of_a_variable_mobility_is_that_of_any_later_time():
    """A resumed run makes first what the unbroken one made later, and the order of the entries decides the rounding."""
    wall = fk.BulkSurface(K=1, L=1, delta=1, mobility=lambda u: 2 - u**2)
    system = System(fk.Model(epsilon=1, wall=wall), fk.FEM(fk.Mesh.rectangle((2, 1), (4, 4)), periodic="y"), "direct")
    phi = np.sin(np.arange(system.fields.phi_size))
    first = system.dissipation.matrix(phi)
    system.dissipation.pattern()
    later = system.dissipation.matrix(phi)
    assert np.array_equal(first.indices, later.indices) and np.array_equal(first.data, later.data)


@pytest.mark.parametrize(
    ("cells", "scheme", "t_end", "iterative"),
    [((26,) * 3, None, 1, True), ((18,) * 3, fk.BDF2(1e-5), 1, False), ((60, 60, 1), None, 1, False)],
    ids=["cube", "one factor for many steps", "thin slab"],
)
def test_auto_chooses_by_the_cost_of_the_whole_run(cells, scheme, t_end, iterative):
    space, stop = fk.FDM(np.divide(cells, 50), cells), [lambda run: run.t and run.stop()]
    result = fk.solve(paper_model(1), space, 0.9, t_end=t_end, scheme=scheme, callbacks=stop)
    assert (result.stats["iterations"] > 0) == iterative


@BOTH_ITERATIVE
def test_the_warm_start_saves_iterations(solver):
    space = fk.FEM(shaken_box(2, 24, 0))
    simulation = fk.Simulation(
        fk.Model(epsilon=0.3), space, rough(space) / 10 + 0.8, scheme=fk.StabilizedEuler(0.1), solver=solver
    )
    first = simulation.run(0.1).stats["iterations"]
    before = simulation.run(3).stats["iterations"]
    assert simulation.run(3.1).stats["iterations"] - before < first / 3


@BOTH_ITERATIVE
def test_an_unconverged_solve_raises(monkeypatch, solver):
    monkeypatch.setattr("femkllm.linalg.saddle.MOST_ITERATIONS", 3)
    space = fk.FEM(shaken_box(2, 24, 0))
    with pytest.raises(fk.SolverError, match="did not converge: after 3 iterations"):
        fk.solve(paper_model(1), space, rough(space), t_end=1, scheme=SCHEMES[0], solver=solver)


def test_auto_chooses_by_the_memory_and_says_why(monkeypatch, caplog):
    space = fk.FEM(fk.Mesh.read(ROOT / "meshes" / "ball.msh"))

    def step(solver):
        return fk.solve(paper_model(1), space, rough(space), t_end=1e-5, scheme=fk.StabilizedEuler(1e-5), solver=solver)

    with caplog.at_level(logging.INFO, "femkllm"):
        assert step("auto").stats["iterations"] == 0 and "Using the direct solver" in caplog.text
        monkeypatch.setattr("femkllm.linalg.choice.available_memory", lambda: 10**6)
        assert step("auto").stats["iterations"] > 0 and "iterative solver: factoring would take" in caplog.text
    with pytest.raises(fk.SolverError, match="Use solver='iterative'"):
        step("direct")


def test_a_slow_wall_with_no_gradient_energy_costs_the_iterative_solver_no_more_steps(multigrid):
    model = fk.Model(epsilon=0.05, wall=fk.KLLM(K=math.inf, delta=0.05, kappa=0, mobility=1e-3))
    problem = model, fk.FDM((1, 1), (100, 20)), lambda x: 0.9 * np.tanh(14 * (0.3 - np.hypot(*x)))
    a, b = (fk.solve(*problem, t_end=0.005, solver=solver) for solver in ("direct", "iterative"))
    assert b.stats["steps"] < 1.3 * a.stats["steps"] and rms(a.phi - b.phi) < 1e-4


@pytest.mark.parametrize(("K", "beta", "mobility"), [(1, 1e8, 1), (1, 0.2, 1e4), (1e-4, 1e-3, 1), (0, 1, 1e-6)])
def test_a_wall_that_is_unlike_the_bulk_takes_few_iterations(K, beta, mobility, multigrid):
    model, space = fk.Model(epsilon=0.1, wall=fk.KLLM(K=K, delta=0.1, beta=beta, mobility=mobility)), fk.FDM((1, 1), 45)
    for dt in (1e-7, 1e-3):
        options = {"t_end": dt, "scheme": fk.StabilizedEuler(dt)}
        a, b = (fk.solve(model, space, rough(space), solver=name, **options) for name in ("iterative", "direct"))
        np.testing.assert_allclose(a.phi, b.phi, atol=1e-7)
        assert a.stats["iterations"] < 35


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_later_matrices_take_as_few_iterations_as_the_first(mass, multigrid):
    model = fk.Model(epsilon=0.05, wall=fk.KLLM(K=1e-3, delta=0.05, kappa=0.01, mobility=1e-3))
    space = fk.FEM(fk.Mesh.rectangle((1, 1), (40, 40)), mass=mass)
    stats = fk.solve(model, space, lambda x: np.tanh(4 - 14 * np.hypot(*x)), t_end=5e-4, solver="iterative").stats
    assert stats["factorizations"] > 5 and stats["iterations"] < 6 * stats["linear_solves"]


def test_a_factor_that_refining_makes_accurate_is_kept(monkeypatch):
    problem, swept = (fk.Model(epsilon=1), fk.FEM(fk.Mesh.interval(8, 16)), lambda x: np.cos(x[0])), DirectFactor._swept
    right = fk.solve(*problem, t_end=1, scheme=fk.BDF2(0.1), solver="superlu")
    monkeypatch.setattr(DirectFactor, "_swept", lambda *given: (1 + 1e-6) * swept(*given))
    assert np.abs(fk.solve(*problem, t_end=1, scheme=fk.BDF2(0.1), solver="direct").phi - right.phi).max() < 1e-10
