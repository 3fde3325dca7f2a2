"""Runs above order 1: their laws, their start, their meshes, their solvers, and what they refuse."""

import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support import SCHEMES, assert_same_run, rms, shaken_box, slow

import femkllm as fk
from femkllm.linalg.iterative.gmres import Iterative
from femkllm.system import System

WALLS = {
    "gms": fk.KLLM(K=0, delta=0.15, kappa=0.7, beta=1.3),
    "kllm": fk.KLLM(K=0.5, delta=0.15, kappa=0.7, beta=1.3),
    "liu-wu": fk.KLLM(K=math.inf, delta=0.15, kappa=0.7),
    "angle": fk.ContactAngle(60, rate=5),
    "own-field": fk.BulkSurface(K=0.4, L=0.7, delta=0.15, kappa=0.7),
}


def waves(x):
    return 0.8 * np.cos(4 * x[0]) * np.cos(3 * x[-1] + 0.5) + 0.1


def assert_keeps_its_masses(history, wall):
    for name in ("mass_bulk", "mass_surface") if wall == "liu-wu" else ("mass",):
        assert np.ptp(history[name]) < 1e-13, name


@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)
@pytest.mark.parametrize(
    ("dim", "order", "wall"),
    [
        pytest.param(dim, order, wall, marks=[pytest.mark.slow] * ((dim, order, wall) != (2, 4, "kllm")))
        for dim, order in [(1, 4), (2, 2), (2, 3), (2, 4), (3, 2), (3, 3)]
        for wall in (WALLS if dim == 2 else ["kllm"])
    ],
)
def test_the_mass_is_kept_and_the_energy_falls(dim, order, wall, scheme):
    space = fk.FEM(fk.Mesh.interval(1, 5) if dim == 1 else shaken_box(dim, 6 - dim, 0), order=order)
    history = fk.solve(fk.Model(epsilon=0.1, wall=WALLS[wall]), space, waves, t_end=0.006, scheme=scheme).history
    assert_keeps_its_masses(history, wall)
    assert len(history["t"]) > 5 and np.diff(history["energy"]).max() < 0


@pytest.mark.parametrize(
    ("shape", "order", "wall"),
    [
        ("square", 3, "gms"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("disk", 4, "kllm"),
                ("strip", 2, "own-field"),
                ("cylinder", 4, "liu-wu"),
                ("cube", 2, "angle"),
            ]
        ),
    ],
)
def test_new_meshes_keep_every_mass(shape, order, wall):
    options = {"strip": {"periodic": ("x",)}, "cylinder": {"axisymmetric": True}}.get(shape, {})
    mesh = {"disk": fk.Mesh.disk(0.5, 0.4, center=(0.5, 0.5)), "cube": fk.Mesh.box(0.6, 2)}
    space = fk.AdaptiveFEM(
        mesh.get(shape, fk.Mesh.rectangle(1, 3)), order=order, h=0.1 if shape == "cube" else 0.03 * order, **options
    )

    def shrinking(x):
        return np.tanh((0.15 - np.linalg.norm(x - 0.3, axis=0)) / 0.05)

    t_end = 0.2 if shape == "cube" else 0.02  # until its wall's layer has faded
    result = fk.solve(fk.Model(epsilon=0.05, wall=WALLS[wall]), space, shrinking, t_end=t_end, scheme=SCHEMES[-1])
    assert result.stats["remeshings"] > 0 and np.ptp(result.history["nodes"]) > 0
    assert_keeps_its_masses(result.history, wall)
    assert np.abs(result.history["remesh_energy"]).max() < 1e-3 * np.ptp(result.history["energy"])


@pytest.mark.parametrize("order", [2, 4])
def test_initial_data_are_projected(order):
    def steep(x):
        return np.tanh((x[0] - 0.37) / 0.09)

    space, model = fk.FEM(fk.Mesh.interval(1, 16 // order), order=order), fk.Model(epsilon=0.1)
    projected, interpolated = (fk.solve(model, space, data, t_end=0) for data in (steep, steep(space.points.T)))
    mass, x = 0.09 * math.log(math.cosh(0.63 / 0.09) / math.cosh(0.37 / 0.09)), np.linspace(0, 1, 2001)[:, None]
    np.testing.assert_array_equal(interpolated.phi, steep(space.points.T))
    assert abs(projected.history["mass"][0] - mass) < 0.1 * abs(interpolated.history["mass"][0] - mass)
    assert rms(projected.at(x) - steep(x.T)) < 0.9 * rms(interpolated.at(x) - steep(x.T))


def test_a_polynomial_of_the_order_is_its_own_projection():
    def cubic(x):
        return x[0] ** 3 - x[0] * x[1] ** 2 + 0.2

    space = fk.FEM(shaken_box(2, 3, 0), order=3)
    phi = fk.Simulation(fk.Model(epsilon=0.3, wall=WALLS["kllm"]), space, cubic).state.phi
    np.testing.assert_allclose(phi, cubic(space.points.T), atol=1e-12)


def test_refusals_name_the_way_out():
    square = fk.Mesh.rectangle(1, 2)
    for mesh, options, text in [
        (square, {"order": 5}, "at most 4 in 2D"),
        (fk.Mesh.box(1, 1), {"order": 4}, "at most 3 in 3D"),
        (square, {"order": 0}, "order"),
        (square, {"order": 2.5}, "order"),
        (square, {"order": 2, "mass": "lumped"}, "needs order 1.*Leave it out"),
    ]:
        for kind in (fk.FEM, fk.AdaptiveFEM):
            with pytest.raises(fk.InputError, match=text):
                kind(mesh, **options)
    with pytest.raises(fk.InputError, match=r"inside an interval.*Use order 1"):
        fk.Simulation(fk.Model(epsilon=0.1, potential=fk.FloryHuggins(theta=3)), fk.FEM(square, order=2), 0.5)


@pytest.mark.parametrize(
    ("dim", "order", "cells", "wall"),
    [
        (2, 4, 6, "angle"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(2, 2, 24, "kllm"), (2, 3, 10, "own-field"), (3, 2, 5, "liu-wu"), (3, 3, 3, "gms")]
        ),
    ],
)
def test_the_iterative_solver_agrees_with_the_direct_one(dim, order, cells, wall):
    model, space = fk.Model(epsilon=0.1, wall=WALLS[wall]), fk.FEM(shaken_box(dim, cells, 0), order=order)
    direct, iterative = (
        fk.solve(model, space, waves, t_end=3e-3, scheme=fk.BDF2(1e-3), solver=name) for name in ("direct", "iterative")
    )
    assert iterative.stats["iterations"] > 0
    np.testing.assert_allclose(iterative.phi, direct.phi, atol=1e-8)


@pytest.mark.parametrize(
    ("dim", "order", "sizes"),
    [pytest.param(*case, marks=pytest.mark.slow) for case in [(2, 4, (6, 32)), (3, 3, (3, 8))]] + [(2, 2, (12, 24))],
)
def test_the_multigrid_keeps_the_iterations_few_on_any_mesh_and_for_any_step(dim, order, sizes):
    for cells in sizes:
        space = fk.FEM(shaken_box(dim, cells, 0), order=order)
        system = System(fk.Model(epsilon=0.1, wall=WALLS["gms"]), space, "iterative")
        saddles = [system.saddle(tau, (20.0, 10.0)) for tau in (1e-9, 1e-4, 10.0)]
        solver, x = Iterative(saddles[0]), np.random.default_rng(0).normal(size=len(saddles[0].nodes))
        for saddle in saddles:
            factor = solver.factor(saddle)
            factor.solve(saddle.times(saddle.scales * x), None, 1e-3)
            assert factor.iterations <= 12
    # The finer mesh goes down to the linear elements, and on from there by aggregation.
    linear, *aggregated = solver.hierarchies[1].transfers
    assert linear.prolongation.shape == (len(space.points), len(space.mesh.points)) and aggregated


@pytest.mark.parametrize("solver", slow("direct", "iterative"))
def test_a_run_to_rest_and_its_resumption(solver, tmp_path):
    model, space = fk.Model(epsilon=0.1, wall=WALLS["kllm"]), fk.FEM(shaken_box(2, 8, 0), order=3)
    whole = fk.Simulation(model, space, waves, solver=solver)
    whole.run(0.01, out=tmp_path / "run")
    resumed = fk.Simulation.resume(shutil.copytree(tmp_path / "run", tmp_path / "copy"))
    assert_same_run(result := whole.run(1e5), resumed.run(1e5))
    assert np.ptp(result.mu) < 1e-6 and np.ptp(result.history["mass"]) < 1e-13


def test_several_processes_are_refused(monkeypatch):
    monkeypatch.setattr("femkllm.parallel.choice.current_world", lambda: SimpleNamespace(size=2))
    with pytest.raises(fk.InputError, match=r"order 2 run on one process.*Start without mpiexec"):
        fk.Simulation(fk.Model(epsilon=0.1), fk.FEM(fk.Mesh.rectangle(1, 2), order=2), 0.0)
