"""The measurements, on shapes whose values are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_order, random_pieces, shaken_box, unit_ball

import femkllm as fk
from femkllm import diagnostics as measure


def state_of(space, function, on=False):
    """Return a state with that φ, and with a wall `on` those names, or on everything for None."""
    phi = function(space.points.T) + np.zeros(len(space.points))
    nodes = np.zeros(0, dtype=int) if on is False else np.unique(space.mesh.boundary_facets[space.facets(on)])
    return fk.State(0.0, phi, 2 * phi, phi[nodes], 3 * phi[nodes], nodes, space=space)


def cube(dim, cells, periodic=()):
    return fk.FEM((fk.Mesh.rectangle if dim == 2 else fk.Mesh.box)((1,) * dim, (cells,) * dim), periodic=periodic)


def ball(center, radius, periodic=()):
    def phi(x):
        offsets = x - np.array(center)[: len(x), None]
        for axis in map("xyz".index, periodic):
            offsets[axis] -= np.rint(offsets[axis])
        return np.tanh((radius - np.linalg.norm(offsets, axis=0)) / 0.2)

    return phi


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degrees", [50, 125])
def test_a_cap_across_seams_converges(dim, degrees):
    r, angle, periodic = 0.33, math.radians(degrees), ("x", "z")[: dim - 1]
    center, height, base = [0.93, -r * math.cos(angle), 0.11], r * (1 - math.cos(angle)), r * math.sin(angle)
    if dim == 2:
        volume = r**2 * (angle - math.sin(2 * angle) / 2)
        exact = [2 * r * angle, volume, 2 * base, center[1] + 2 * base**3 / (3 * volume)]
    else:
        centroid = center[1] + 3 * (2 * r - height) ** 2 / (4 * (3 * r - height))
        exact = [2 * math.pi * r * height, math.pi * height**2 * (r - height / 3), math.pi * base**2, centroid]
    counts, errors = np.array([40, 80, 160] if dim == 2 else [18, 36]), []
    for cells in counts:
        state = state_of(cube(dim, cells, periodic), ball(center, r, periodic), "bottom")
        (drop,) = measure.droplets(state, 0)
        errors.append(
            np.abs(
                np.divide([measure.interface_measure(state, 0), drop.volume, drop.wetted, drop.center[1]], exact) - 1
            )
        )
    assert errors[-1].max() < (3e-4 if dim == 2 else 1e-2)
    assert_order(1 / counts, [each[1] for each in errors], 2)
    np.testing.assert_allclose(drop.center[::2], center[:dim:2], atol=1 / cells**2)
    np.testing.assert_allclose(
        measure.contact_angles(state, level=0), [degrees] * (4 - dim), atol=0.05 if dim == 2 else 0.3
    )


@pytest.mark.parametrize(("dim", "refinements", "tolerance"), [(2, 7, 0.1), (3, 4, 0.7)])
def test_the_angle_on_a_curved_wall(dim, refinements, tolerance):
    center = np.array([0.8, 0.5, 0.2])[:dim]
    state = state_of(fk.FEM(unit_ball(dim, refinements)), ball(center, 0.6), None)
    exact = math.degrees(math.acos((center @ center - 1 - 0.36) / (2 * 0.6)))
    np.testing.assert_allclose(measure.contact_angles(state, level=0), [exact] * (4 - dim), atol=tolerance)


def test_each_contact_has_its_own_angle_in_the_order_of_x():
    wedge = state_of(fk.FDM((1, 1), (50, 50)), lambda x: np.minimum(x[0] - 0.21 - x[1], 0.83 - x[0] - x[1] / 3**0.5))
    np.testing.assert_allclose(measure.contact_angles(wedge, "bottom", 0), [45, 60], atol=1e-6)
    assert measure.contact_angles(wedge, "top", 0).size == 0 and measure.droplets(wedge, 0)[0].wetted == 0
    strip = state_of(fk.FDM((1, 1), (40, 1)), lambda x: x[0] - 0.5)  # through nodes, and one cell high
    np.testing.assert_allclose(measure.contact_angles(strip), [90, 90], atol=1e-6)


@given(st.sampled_from([2, 3]), st.integers(0, 99), st.floats(-0.9, 0.9))
def test_the_two_phases_fill_any_mesh_and_share_their_interface(dim, seed, level):
    mesh = random_pieces(dim, [15, 12], seed)
    state = state_of(fk.FEM(mesh), lambda x: np.random.default_rng(seed).uniform(-1, 1, x.shape[1]), None)
    other = replace(state, phi=-state.phi, psi=-state.psi)
    drops = measure.droplets(state, level)
    both = drops + measure.droplets(other, -level)
    assert [drop.volume for drop in drops] == sorted((drop.volume for drop in drops), reverse=True)
    assert sum(drop.volume for drop in both) == pytest.approx(mesh.volume, rel=1e-9)
    assert sum(drop.wetted for drop in both) == pytest.approx(mesh.boundary_measure, rel=1e-9)
    assert measure.interface_measure(state, level) == pytest.approx(measure.interface_measure(other, -level))


def test_bands_that_meet_themselves():
    state = state_of(fk.FDM((2, 1), (40, 20), periodic=("x", "y")), lambda x: np.cos(2 * np.pi * (x[0] - 0.1)))
    assert measure.domain_size(state, 0) == pytest.approx(0.5)
    found = sorted((*drop.center, drop.volume) for drop in measure.droplets(state, 0))
    np.testing.assert_allclose(found, [(0.1, 0.5, 0.5), (1.1, 0.5, 0.5)])
    assert measure.droplets(state, 2) == [] and measure.domain_size(state, 2) == math.inf


def test_the_level_is_between_the_phases_and_the_wall_is_measured_by_psi():
    model = fk.Model(epsilon=1, potential=fk.FloryHuggins(3), wall=fk.ContactAngle(90, on="bottom"))
    state = fk.Simulation(model, fk.FDM((1, 1), (8, 8)), lambda x: 0.2 + 0.4 * x[0]).state
    (drop,) = measure.droplets(state)
    assert (drop.volume, drop.wetted) == pytest.approx((0.25, 0.25))
    drier = replace(state, psi=state.psi - 0.06)
    assert measure.droplets(drier)[0].wetted == pytest.approx(0.1)
    assert drier.at([0.3, 0], "psi") == pytest.approx(0.26) and measure.wall_profile(drier)[0][1][0] == pytest.approx(
        0.14
    )


@given(st.sampled_from([2, 3]), st.integers(0, 99), st.sampled_from([1, 1e-4]), st.sampled_from([1, 1e-9]))
def test_a_linear_field_is_found_exactly_anywhere(dim, seed, stretch, unit):
    box, scale = shaken_box(dim, 3, seed), unit * np.array([1, stretch, 1][:dim])
    slopes = np.array([1, -2, 3][:dim]) / scale
    state = state_of(fk.FEM(fk.Mesh(box.points**2 * scale, box.cells)), lambda x: slopes @ x)
    points = np.concatenate([np.random.default_rng(seed).uniform(0, 1, (30, dim)) * scale, state.space.points])
    np.testing.assert_allclose(state.at(points, "mu"), 2 * points @ slopes, atol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_points_on_a_curve_count_and_those_beyond_do_not(dim):
    state = state_of(fk.FEM(unit_ball(dim, 3)), lambda x: x[0], None)
    points = np.random.default_rng(0).normal(size=(200, dim))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    for field in ("phi", "psi"):
        np.testing.assert_allclose(state.at(points, field), points[:, 0], atol=0.02)
    with pytest.raises(fk.InputError, match="outside the mesh, as do 199 more"):
        state.at(1.5 * points)
    with pytest.raises(fk.InputError, match="on no wall"):
        state.at(np.zeros(dim), "mu_surface")
    assert state_of(cube(dim, 4, ("x",)), lambda x: abs(x[0] - 0.5)).at([-2.2, 0.3, 0.3][:dim]) == pytest.approx(0.3)


def test_profiles_are_the_means_over_sections():
    grid = state_of(fk.FEM(fk.Mesh.box((1, 2, 3), (3, 4, 5))), lambda x: x[0] + x[1] ** 2 + x[2])
    y, means = measure.profile(grid, "y")
    np.testing.assert_allclose([y, means], [np.linspace(0, 2, 5), 2 + y**2])
    x, means = measure.profile(state_of(fk.FEM(shaken_box(3, 4, 0)), lambda x: x[0] + x[1]), 0)
    np.testing.assert_allclose([x[0], x[-1], *(means - x)], [0, 1, *np.full(len(x), 0.5)], atol=1e-9)
    x, means = measure.profile(state_of(fk.FEM(unit_ball(2, 5)), lambda x: x[1] ** 2), "x")
    np.testing.assert_allclose(means, (1 - x**2) / 3, atol=2e-3)


def test_wall_profiles_follow_each_curve():
    ((s, psi),) = measure.wall_profile(state_of(fk.FEM(unit_ball(2, 4)), lambda x: x[1], None))
    assert s[-1] == pytest.approx(2 * math.pi, rel=1e-3)
    np.testing.assert_allclose(psi, -np.sin(s), atol=3e-3)
    slab = state_of(fk.FDM((2, 1), (8, 4), periodic=("x",)), lambda x: np.sin(np.pi * x[0]) + x[1], None)
    for height, (s, psi) in enumerate(measure.wall_profile(slab)):
        np.testing.assert_allclose([s, psi], [np.linspace(0, 2, 9), np.sin(np.pi * s) + height], atol=1e-12)
    corner = state_of(fk.FDM((2, 1), (8, 4)), lambda x: x[0] + x[1], None)
    ((s, psi),) = measure.wall_profile(corner, ["right", "bottom"])
    np.testing.assert_allclose([s, psi], [np.linspace(0, 3, 13)] * 2)


@pytest.mark.parametrize(
    "space",
    [fk.FDM((1, 1), (24, 24)), cube(3, 12, ("x", "y")), fk.FEM(shaken_box(2, 24, 0))],
    ids=["mirrored", "periodic", "shaken"],
)
def test_the_structure_factor_peaks_at_a_wave(space):
    k, S = measure.structure_factor(state_of(space, lambda x: 0.3 + np.cos(6 * np.pi * x[0])))
    assert k[S.argmax()] == pytest.approx(6 * np.pi) and np.sort(S)[-2] < 1e-3 * S.max()


@pytest.mark.parametrize("periodic", [(), ("x", "y")])
def test_white_noise_has_its_variance_times_a_cells_volume(periodic):
    noise = state_of(
        fk.FDM((2, 1), (200, 100), periodic=periodic), lambda x: np.random.default_rng(0).normal(0, 3, x.shape[1])
    )
    assert measure.structure_factor(noise).S[20:].mean() == pytest.approx(9e-4, rel=0.05)


def test_distances_between_meshes():
    a = state_of(fk.FEM(shaken_box(2, 5, 0)), lambda x: x[1], "top")
    b = state_of(fk.FEM(fk.Mesh.rectangle((1, 1), (16, 12)), mass="consistent"), lambda x: x[1] + 2 * x[0], "top")
    for norm, exact in {"l2": (4 / 3) ** 0.5, "rms": (4 / 3) ** 0.5, "h1": (16 / 3) ** 0.5, "max": 2}.items():
        for wall in (False, True, "top"):
            assert (
                measure.distance(a, b, norm=norm, wall=wall)
                == measure.distance(b, a, norm=norm, wall=wall)
                == pytest.approx(exact)
            )
    disks = [state_of(fk.FEM(unit_ball(2, k)), lambda x: np.sin(2 * x[0])) for k in (2, 3, 4, 6)]
    assert_order([4, 2, 1], [measure.distance(disk, disks[-1]) for disk in disks[:-1]], 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at([[0.1, 0.2, 0.3]]), r"shape \(n, 2\)"),
        (lambda s: s.at([math.nan, 0]), "must be finite"),
        (lambda s: s.at([1e300, 0]), "outside the mesh"),
        (lambda s: s.at([0, 0], "Phi"), "Did you mean 'phi'"),
        (lambda s: s.at([0, 0], "psi"), "has no wall"),
        (lambda s: measure.profile(s, "z"), "axis must be one of"),
        (lambda s: measure.droplets(s.phi), "must be a state"),
        (lambda s: measure.droplets(replace(s, space=None)), "does not know its mesh"),
        (lambda s: measure.interface_measure(s, math.nan), "level must be"),
        (lambda s: measure.contact_angles(s, "floor"), "not a boundary"),
        (lambda s: measure.structure_factor(s), "needs a rectangle or a box"),
        (lambda s: measure.distance(s, state_of(cube(2, 4), lambda x: 0)), "not of one domain"),
    ],
)
def test_bad_measurements_are_refused(call, message):
    with pytest.raises(fk.InputError, match=message):
        call(state_of(fk.FEM(unit_ball(2, 2)), lambda x: x[0]))
