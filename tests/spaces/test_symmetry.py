"""Intervals, and bodies of revolution."""

import math

import exact
import numpy as np
import pytest
import skfem
from support import assert_order, assert_same_run, rms, unit_ball

import femkllm as fk
from femkllm.cli.main import run
from femkllm.diagnostics import contact_angles, droplets, interface_measure, l2_norm


def half_disk(level):
    disk = unit_ball(2, level)
    return fk.Mesh(disk.points, disk.cells[disk.points[disk.cells, 0].mean(axis=1) > 0])


@pytest.mark.parametrize(("K", "mass"), [(0, "lumped"), (0.6, "consistent"), (math.inf, "lumped")])
def test_a_half_disk_meets_the_mode_of_the_ball(K, mass):
    wall = exact.linear_kllm(K)
    decay, mode = exact.slowest_mode(exact.Ball(), wall)
    errors = []
    for level in (3, 4, 5):
        space = fk.FEM(half_disk(level), mass=mass, axisymmetric=True)
        result = fk.solve(exact.linear_model(wall), space, mode, t_end=1 / decay, scheme=fk.ImplicitBDF(1e-6))
        errors.append(l2_norm(space, result.phi - mode(space.points.T) / math.e))
    assert_order([4, 2, 1], errors, 2)
    assert (l2_norm(space, 1) ** 2, l2_norm(space, 1, wall=True) ** 2) == pytest.approx(
        (4 * np.pi / 3, 4 * np.pi), rel=1e-3
    )


def test_a_sessile_drop_takes_its_spherical_cap():
    space = fk.FEM(fk.Mesh.rectangle((0.7, 0.5), (42, 30)), axisymmetric=True)
    model = fk.Model(epsilon=0.02, wall=fk.ContactAngle(60, on="bottom"))
    result = fk.solve(
        model, space, lambda x: np.tanh((0.4 - np.hypot(*x)) / 0.03), t_end=1, scheme=fk.ImplicitBDF(1e-2)
    )
    (drop,) = droplets(result)
    radius = (3 * drop.volume / (np.pi * 0.5**2 * 2.5)) ** (1 / 3)  # of the sphere whose cap of 60° has that volume
    assert contact_angles(result) == pytest.approx([60], abs=2) and drop.center[0] == 0
    assert (interface_measure(result), drop.wetted) == pytest.approx(
        (np.pi * radius**2, 0.75 * np.pi * radius**2), rel=0.03
    )


def test_an_interval_gives_the_tanh_profile_and_its_tension():
    errors, tensions = [], []
    for n in (50, 100, 200):
        space = fk.FEM(fk.Mesh.interval(1, n))
        result = fk.solve(fk.Model(epsilon=0.04), space, lambda x: np.tanh(8 * (x[0] - 0.5)), t_end=1)
        errors.append(rms(result.phi - np.tanh((space.points[:, 0] - 0.5) / (math.sqrt(2) * 0.04))))
        tensions.append(abs(result.history["energy"][-1] - 2 * math.sqrt(2) / 3))
    assert_order([4, 2, 1], errors, 2)
    assert_order([4, 2, 1], tensions, 2)
    assert interface_measure(result) == 1 and droplets(result)[0].volume == pytest.approx(0.5)
    assert result.at([[0.5], [1]]) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("periodic", [(), ("x",)])
@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_an_interval_is_a_strip(mass, periodic):
    walls = [] if periodic else [fk.KLLM(K=0.5, delta=0.2, on="left"), fk.BulkSurface(K=1, L=1, delta=0.2, on="right")]
    line = fk.FEM(fk.Mesh.interval(2, 20).refined(), mass=mass, periodic=periodic)
    strip = fk.FEM(fk.Mesh.rectangle((2, 1), (40, 2)), mass=mass, periodic=("y", *periodic))
    a, b = (
        fk.solve(
            fk.Model(epsilon=0.2, wall=walls), space, lambda x: np.cos(np.pi * x[0]), t_end=0.01, scheme=fk.BDF2(1e-3)
        )
        for space in (line, strip)
    )
    np.testing.assert_allclose(
        a.phi, b.at(np.pad(line.points, ((0, 0), (0, 1)))), atol=1e-12 if mass == "lumped" else 1e-4
    )
    assert a.history["energy"][-1] == pytest.approx(b.history["energy"][-1], rel=1e-4)


@pytest.mark.parametrize(
    ("symmetry", "wave", "area"), [("axisymmetric", 3.831705970, 2), ("spherical", 4.493409458, 4)]
)
def test_a_radius_is_a_cylinder_or_a_ball(symmetry, wave, area):
    from scipy.special import j0

    def mode(x):
        return j0(wave * x[0]) if area == 2 else np.sinc(wave * x[0] / np.pi)

    decay, errors = wave**2 * (1 + 0.1 * wave**2), []
    model = fk.Model(kappa=0.1, potential=exact.quadratic(1), wall=fk.Inflow(0.0))
    for n in (16, 32, 64):
        space = fk.FEM(fk.Mesh.interval(1, n), **{symmetry: True})
        result = fk.solve(model, space, mode, t_end=1 / decay, scheme=fk.ImplicitBDF(1e-7))
        errors.append(l2_norm(space, result.phi - mode(space.points.T) / math.e))
    assert_order([4, 2, 1], errors, 2)
    assert l2_norm(space, 1, wall=True) ** 2 == pytest.approx(area * np.pi) and list(result.wall_nodes) == [64]


def test_a_case_in_one_dimension_is_stored_drawn_and_resumed(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", length = 1, cells = 20, spherical = true }
        model = { epsilon = 0.1 }
        wall = { type = "reservoir", mu = 0.5, resistance = 1 }
        initial = { formula = "2 * x - 1" }
        time = { end = 0.004, scheme = "bdf2", dt = 1e-3 }
    """)
    assert run(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "a"), "--set=output.every=0.004"]) == 0
    assert run(["run", str(tmp_path / "a" / "resolved-case.toml"), "--out", str(tmp_path / "b")]) == 0
    model, space = (
        fk.Model(epsilon=0.1, wall=fk.Reservoir(0.5, resistance=1)),
        fk.FEM(fk.Mesh.interval(1, 20), spherical=True),
    )
    expected = fk.solve(model, space, lambda x: 2 * x[0] - 1, t_end=0.008, scheme=fk.BDF2(1e-3))
    assert_same_run(fk.Simulation.resume(tmp_path / "b").run(0.008), expected)
    np.testing.assert_array_equal(fk.load(tmp_path / "b").snapshots[-1].psi, expected.psi)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.FEM(unit_ball(2, 1), axisymmetric=True), "cannot be negative"),
        (lambda: fk.FEM(half_disk(1), spherical=True), "needs an interval"),
        (lambda: fk.FEM(fk.Mesh.rectangle((1, 1), (2, 2)), axisymmetric=True).facets("left"), "axis of symmetry"),
    ],
)
def test_bad_symmetries_are_refused(make, message):
    with pytest.raises(fk.InputError, match=message):
        make()


def test_a_graded_shell_of_ones_own_has_its_steady_flow():
    radii = np.geomspace(1, 3, 41)[np.random.default_rng(0).permutation(41)]
    order = np.argsort(radii)
    mesh = fk.Mesh(np.append(radii, 7)[:, None], np.column_stack([order[1:], order[:-1]])[::-1])
    model = fk.Model(epsilon=1, wall=[fk.Reservoir(0.1, on="left"), fk.Reservoir(0.4, on="right")])
    result = fk.solve(model, fk.FEM(mesh, spherical=True), 1, t_end=100)
    np.testing.assert_allclose(result.mu, 0.55 - 0.45 / radii, atol=1e-4)


def test_a_line_of_scikit_fem_keeps_its_names():
    line = skfem.MeshLine(np.array([0, 0.1, 0.5, 2])).with_boundaries({"anode": lambda x: x[0] > 1})
    mesh = fk.Mesh.from_skfem(line)
    assert mesh.volume == 2 and mesh.points[mesh.boundaries["anode"]].ravel().tolist() == [2]


@pytest.mark.parametrize("cells", [[[0, 2], [1, 2]], [[0, 1], [0, 1]], [[0, 1], [3, 2]], [[1, 3]]])
def test_segments_that_are_no_chain_are_refused(cells):
    with pytest.raises(fk.MeshError, match="Join each point to its neighbour"):
        fk.Mesh([[0], [1], [2], [1]], cells)
