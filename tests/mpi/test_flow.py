"""Two fluids under mpiexec."""

import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from mpi.flow_cases import TOL, WALLS
from mpi.launching import finish, start
from support import python, read_with_vtk

import femkllm as fk
from femkllm.schemes.bdf.error_control import LOCAL_ERROR

CASES, RUN = Path(__file__).with_name("flow_cases.py"), Path(__file__).with_name("flow_run.py")
NAMES = [*WALLS, "box", "axisymmetric", "stokes", "bubble", "pressures", "velocities", "periodic", "adrift", "vessels"]
NAMES += ["microns"]
ON_THREE = ["kllm", "velocities"]  # The middle process has no facet of the wall, or of either opening.


def solved(folder, ranks, names, **environment):
    path = folder / f"{ranks}.npz"
    finish(start(ranks, CASES, path, *names, **environment)) if ranks else python(CASES, path, *names)
    return dict(np.load(path))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flows")
    return {ranks: solved(folder, ranks, ON_THREE if ranks == 3 else NAMES) for ranks in (0, 2, 3)}


def assert_close(ours, expected, name="", scale=None):
    """Two runs may take different steps, and the scheme lets one step be off by that much at a node."""
    scale = np.abs(expected).max(initial=0) if scale is None else scale
    np.testing.assert_allclose(ours, expected, rtol=0, atol=LOCAL_ERROR * TOL * scale, err_msg=name)


def assert_same_pressure(ours, expected):
    """With inertia the scheme does not control its error. Serial runs are that far from the exact pressure too."""
    assert np.sqrt(np.mean((ours - expected) ** 2)) < 3e-3 * np.ptp(expected)


def assert_same_run(ours, expected, name):
    for key in ("phi", "psi", *["pressure"] * (name in ("stokes", "adrift"))):
        assert_close(ours[f"{name} {key}"], expected[f"{name} {key}"], key)
    # The scheme measures the velocity's error by its kinetic energy, in which a very light fluid counts for little.
    shares = np.interp(expected[f"{name} phi"], (-1, 1), (1, 1e-3))[..., None] ** 0.5 if name == "bubble" else 1
    fastest = expected[f"{name} speed_max"].max()
    assert_close(shares * ours[f"{name} velocity"], shares * expected[f"{name} velocity"], "velocity", fastest)
    for pressures in zip(ours[f"{name} pressure"], expected[f"{name} pressure"], strict=True):
        assert_same_pressure(*pressures)
    for key in ("total_energy", "kinetic_energy", "mass", *["speed_max"] * (name != "bubble")):  # Its gas is fastest.
        assert_close(ours[f"{name} {key}"][[0, -1]], expected[f"{name} {key}"][[0, -1]], key)


@pytest.mark.parametrize(("ranks", "name"), [*((2, name) for name in NAMES), *((3, name) for name in ON_THREE)])
def test_several_processes_agree_with_one(results, ranks, name):
    ours, serial = results[ranks], results[0]
    assert_same_run(ours, serial, name)
    assert (
        serial[f"{name} speed_max"][-1] > 0.05 and serial[f"{name} iterations"] == 0 < ours[f"{name} iterations"] < 10
    )
    assert len(ours[f"{name} t"]) < 1.2 * len(serial[f"{name} t"])


@pytest.mark.parametrize("name", ["angle", "allen-cahn", "kllm", "bulk-surface", "box", "axisymmetric", "stokes"])
def test_a_closed_vessel_keeps_its_mass_and_loses_energy(results, name):
    assert np.ptp(results[2][f"{name} mass"]) < 1e-13 and np.diff(results[2][f"{name} total_energy"]).max() < 0


@pytest.mark.parametrize(
    "options",
    [
        "-flow_fieldsplit_velocity_pc_type gamg -flow_ksp_type fgmres -flow_pc_fieldsplit_schur_fact_type full",
        "-flow_pc_type redundant",
    ],
)
def test_petscs_options_change_the_solver_and_not_the_result(tmp_path, results, options):
    ours = solved(tmp_path, 2, ["stokes"], PETSC_OPTIONS=options)
    assert_same_run(ours, results[0], "stokes")
    assert ours["stokes iterations"] != results[2]["stokes iterations"]


@pytest.fixture(scope="module")
def serial_folder(tmp_path_factory):
    python(RUN, folder := tmp_path_factory.mktemp("serial") / "out", 0.06)
    return folder


def assert_same_folder(folder, serial_folder):
    ours, expected = fk.load(folder), fk.load(serial_folder)
    assert ours.history.keys() == expected.history.keys() and len(ours.snapshots) == 7
    for one, other in zip([*ours.snapshots, ours], [*expected.snapshots, expected], strict=True):
        assert one.t == other.t
        for key in ("phi", "psi"):
            assert_close(getattr(one, key), getattr(other, key), key)
        assert_close(one.motion.values, other.motion.values, "velocity", expected.history["speed_max"].max())
        assert_same_pressure(one.pressure, other.pressure)
    _, data, measure = read_with_vtk(folder / "frames/bulk_0002.pvtu")
    assert measure == pytest.approx(1.6)
    np.testing.assert_array_equal(data["velocity"][:, :2], ours.snapshots[2].velocity[data["node"]])
    np.testing.assert_array_equal(data["pressure"], ours.snapshots[2].pressure[data["node"]])


def test_the_output_folder_is_the_serial_one(tmp_path, serial_folder):
    finish(start(2, RUN, tmp_path / "out", 0.06))
    assert_same_folder(tmp_path / "out", serial_folder)
    ours, expected = (
        {str(path.relative_to(folder)).replace(".pvtu", ".vtu") for path in folder.rglob("*") if path.stem[-2] != "_"}
        for folder in (tmp_path / "out", serial_folder)
    )
    assert ours == expected


def test_a_run_killed_on_two_ranks_resumes_on_three_and_then_on_none(tmp_path, serial_folder):
    process = start(2, RUN, folder := tmp_path / "out", 0.05, 0.025)
    while not (tmp_path / "waiting").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    for rank in psutil.Process(process.pid).children(recursive=True):
        rank.kill()
    process.communicate(timeout=60)
    assert 0 < fk.load(folder).t < 0.05
    finish(start(3, RUN, folder, 0.05))
    python(RUN, folder, 0.06)
    assert_same_folder(folder, serial_folder)


SCRIPT = """
import sys, warnings, numpy as np, femkllm as fk
from petsc4py import PETSc
where = sys.argv[1]
def pressure(x, t):
    if where == "pressure" and t > 0.002:
        raise RuntimeError("my " + "pressure failed")
    return 0 * x.max() * t  # It cannot take no points.
fluid = fk.Fluid(viscosity=0.1, tension=1, boundaries=[fk.Opening(pressure=pressure, on="right")])
model, space = fk.Model(epsilon=0.12, mobility=1e-3, fluid=fluid), fk.FEM(fk.Mesh.rectangle((1.6, 1), (14, 9)))
if where == "memory":
    import psutil
    memory = psutil.virtual_memory()._replace(available=200 * 2**20)  # enough for one process, but not for two
    psutil.virtual_memory = lambda: memory
simulation = fk.Simulation(model, space, lambda x: np.tanh((0.5 - np.hypot(x[0], 1.5 * x[1])) / 0.17))
if where.endswith("max_it"):
    PETSc.Options()[where] = sys.argv[2]
if where == "phase":  # Its solver gives up once, inside a product that PETSc has asked for.
    from femkllm.linalg.iterative.stokes import BlockwiseFactor, Stalled
    product = BlockwiseFactor._product
    def failing(*arguments):
        BlockwiseFactor._product = product
        raise Stalled("the phase field")
    for _ in range(3):
        simulation.step()
    BlockwiseFactor._product, before = failing, simulation.stats["rejected"]
    simulation.step()
    assert BlockwiseFactor._product is product and simulation.stats["rejected"] > before
    sys.exit()
result = simulation.run(0.01 if where == "pressure" else 1)
if PETSc.COMM_WORLD.rank == 0:  # to a file, since mpiexec mixes what the processes print
    np.save(sys.argv[-1], [result.stats["rejected"], result.phi.std()])
"""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pressure"], "my pressure failed"),
        (["memory"], "The 2 on this machine have 0.0977 each"),
        (["flow_ksp_max_it", 0], "solver of the flow did not converge"),
    ],
)
def test_a_failure_ends_all_processes_with_one_message(arguments, message):
    text = finish(start(2, "-c", SCRIPT, *arguments), status=1)
    assert text.count(message) == 1 and "MPI_ABORT" not in text


def test_an_iteration_that_fails_shortens_the_step(tmp_path):
    def run(*arguments):
        finish(start(2, "-c", SCRIPT, *arguments, path := tmp_path / f"{arguments[0]}.npy"))
        return np.load(path)

    (rejected, phi), (more, same) = run("freely"), run("flow_ksp_max_it", 6)
    assert more > rejected and same == pytest.approx(phi, rel=2 * TOL)


def test_a_failure_of_the_phase_fields_solver_only_rejects_the_step():
    assert "Traceback" not in finish(start(2, "-c", SCRIPT, "phase"))
