"""Runs under mpiexec, on this machine. They need the extra `mpi`: pytest tests/mpi/test_*.py"""

import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from mpi.launching import finish, start
from support import python, read_with_vtk

import femkllm as fk

CASES = Path(__file__).with_name("cases.py")
FIXED = [*(f"{shape}:{K}" for shape in ("square", "box") for K in (0, 1, "inf")), "slab", "forced", "stirred"]
FIXED += ["membrane:0", "membrane:2", "open", "sphere", "cap"]
CASE = """
mesh = { shape = "box", size = [2, 1, 1], cells = [10, 5, 5] }
model = { epsilon = 0.15 }
wall = { K = 1, delta = 0.2, on = ["left", "top"] }
initial = { random = [-1, 1], seed = 3 }
time = { end = 0.1, scheme = "bdf2", dt = 5e-4 }
output = { every = 0.01 }
"""


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    path = tmp_path_factory.mktemp("serial") / "results.npz"
    python(CASES, path, *FIXED, "adaptive")
    return dict(np.load(path))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_histories_and_fields_match_the_serial_ones(tmp_path, serial, ranks):
    finish(start(ranks, CASES, tmp_path / "results.npz", *FIXED, "adaptive"))
    parallel = dict(np.load(tmp_path / "results.npz"))
    assert parallel.keys() == serial.keys()
    for name, expected in serial.items():
        if name.startswith("iterations"):
            assert 0 < parallel[name] < 80
        else:
            np.testing.assert_allclose(
                parallel[name], expected, rtol=0, atol=1e-7 * max(1, np.abs(expected).max(initial=0)), err_msg=name
            )


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_implicit_scheme_matches_the_serial_one_and_keeps_its_laws(tmp_path, ranks):
    names = ["implicit:1", "implicit:inf"]
    python(CASES, tmp_path / "serial.npz", *names, "kinetics")
    finish(start(ranks, CASES, tmp_path / "parallel.npz", *names, "kinetics"))
    serial, parallel = (np.load(tmp_path / f"{kind}.npz") for kind in ("serial", "parallel"))
    for name in names:
        for key in (f"{name} phi 0", f"{name} phi 1"):
            np.testing.assert_allclose(parallel[key], serial[key], rtol=0, atol=2e-4, err_msg=key)
        np.testing.assert_allclose(parallel[f"{name} mass"], serial[f"{name} mass"][0], rtol=0, atol=1e-13)
        assert np.diff(parallel[f"{name} energy"]).max() < 0
    np.testing.assert_allclose(parallel["kinetics psi 1"], serial["kinetics psi 1"], rtol=0, atol=2e-4)
    assert np.ptp(parallel["implicit:inf mass_surface"]) < 1e-13


def test_a_run_killed_on_two_ranks_resumes_on_three_and_then_on_none(folder):
    python("-m", "femkllm", "run", "case.toml", "--out", "serial", "--set", "time.end=0.11", cwd=folder)
    process = start(2, "-m", "femkllm", "run", "case.toml", "--out", "out", cwd=folder)
    while not (folder / "out/frames/wall_0003.pvtu").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    for rank in psutil.Process(process.pid).children(recursive=True):
        rank.kill()
    process.communicate(timeout=60)
    assert 0 < fk.load(folder / "out").t < 0.1

    text = finish(start(3, "-m", "femkllm", "resume", "out", cwd=folder))
    assert text.count("Reached t = 0.1") == text.count("0:00:00 left") == 1
    python("-m", "femkllm", "resume", "out", "--set", "time.end=0.11", cwd=folder)
    resumed, expected = fk.load(folder / "out"), fk.load(folder / "serial")
    np.testing.assert_allclose(resumed.history["energy"], expected.history["energy"], rtol=1e-7)
    for ours, theirs in zip(resumed.snapshots, expected.snapshots, strict=True):
        np.testing.assert_allclose(ours.phi, theirs.phi, atol=1e-7)
        np.testing.assert_allclose(ours.psi, theirs.psi, atol=1e-7)
    for kind, field, size in (("bulk", "phi", 2), ("wall", "psi", 3)):
        _, data, measure = read_with_vtk(folder / f"out/frames/{kind}_0010.pvtu")
        np.testing.assert_array_equal(data[field], getattr(resumed.snapshots[10], field)[data["node"]])
        assert measure == pytest.approx(size)


def test_petscs_options_change_the_solver(folder):
    arguments = "-m", "femkllm", "run", "case.toml", "--overwrite", "--set", "time.end=5e-4"
    assert "type: gamg" in finish(start(2, *arguments, cwd=folder, PETSC_OPTIONS="-ksp_view"))
    default = fk.load(folder / "case-out")
    text = finish(start(2, *arguments, cwd=folder, PETSC_OPTIONS="-ksp_view -ksp_type gmres -pc_type redundant"))
    assert "type: gmres" in text and "gamg" not in text and fk.load(folder / "case-out").stats["iterations"] <= 4
    np.testing.assert_allclose(fk.load(folder / "case-out").phi, default.phi, atol=1e-8)
    assert (
        finish(start(2, *arguments, cwd=folder, PETSC_OPTIONS="-ksp_max_it 2"), status=1).count("did not converge") == 1
    )


@pytest.mark.parametrize(
    ("setting", "message"), [("model.epsilon=-1", "must be greater"), ("solver=direct", "one process")]
)
def test_bad_input_is_reported_once(folder, setting, message):
    text = finish(start(3, "-m", "femkllm", "run", "case.toml", "--set", setting, cwd=folder), status=2)
    assert text.count(message) == 1 and "Traceback" not in text and not (folder / "case-out").exists()


SCRIPT = """
import sys, numpy as np, femkllm as fk
from mpi4py import MPI
rank, where = MPI.COMM_WORLD.rank, sys.argv[1]
def source(x, t):
    return np.where((x[0] > 1.9) & (t > 0.002) & (where == "source"), np.nan, 0)
def watch(simulation):
    if rank == 1:
        simulation.state  # One process alone may look.
        if where == "callback" and simulation.t > 0.002:
            raise RuntimeError("my " + "callback failed")
model, space = fk.Model(epsilon=0.2, source=source), fk.FEM(fk.Mesh.rectangle((2, 1), (12, 6)))
simulation = fk.Simulation(model, space, np.random.default_rng().random(91), scheme=fk.BDF2(1e-3))
if where == "script" and rank == 2:
    raise RuntimeError("my " + "script failed")
simulation.run(0.01, callbacks=[watch])
"""


@pytest.mark.parametrize(
    ("where", "message"),
    [("source", "is not finite"), ("callback", "my callback failed"), ("script", "my script failed")],
)
def test_an_error_on_one_rank_ends_all_with_one_message(where, message):
    assert finish(start(3, "-c", SCRIPT, where), status=1).count(message) == 1


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ("fk.FEM(mesh, order=2)", "Elements of order 2 run on one"),
        ("fk.AdaptiveFEM(mesh)", "adaptive mesh runs on one"),
    ],
)
def test_what_needs_one_process_is_refused(space, message):
    model = "fk.Model(epsilon=0.2, fluid=fk.Fluid(viscosity=1))"
    script = f"import femkllm as fk; mesh = fk.Mesh.rectangle((1, 1), (4, 4)); fk.solve({model}, {space}, 0, t_end=1)"
    assert finish(start(2, "-c", script), status=1).count(message) == 1


def test_a_faint_wave_beside_a_large_mu_keeps_its_digits(tmp_path):
    script = """
import sys, numpy as np, femkllm as fk
space = fk.FEM(fk.Mesh.rectangle((8, 4), (16, 8)))
initial = lambda x: 0.4 + 1e-10 * np.cos(np.pi * x[0] / 8)
fk.solve(fk.Model(epsilon=1), space, initial, t_end=2, scheme=fk.BDF2(0.05), out=sys.argv[1])
"""
    finish(start(2, "-c", script, tmp_path / "two"))
    python("-c", script, tmp_path / "one")
    found, right = (fk.load(tmp_path / name).phi for name in ("two", "one"))
    assert np.abs(found - right).max() < 1e-3 * np.ptp(right)
