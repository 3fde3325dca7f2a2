"""An adaptive mesh resolves every function of x that a model is given, and a fixed one warns if it does not."""

import numpy as np
import pytest

import femkllm as fk

COARSE = fk.Mesh.rectangle((1, 0.25), (4, 1))
TOO_COARSE = pytest.mark.filterwarnings("error:The mesh is too coarse:femkllm.FemkllmWarning")


def inlet(x, t, phi, mu):
    return 2.0 * (abs(x[0] - 0.44) < 0.04)


def test_an_inlet_between_two_coarse_nodes_lets_its_mass_in():
    model = fk.Model(epsilon=0.04, wall=fk.Inflow(inlet, on="bottom"))
    result = fk.solve(model, fk.AdaptiveFEM(COARSE), -1, t_end=0.01, save_at=[0])
    assert np.ptp(result.history["mass"]) == pytest.approx(2 * 0.08 * 0.01, rel=3e-3)
    x, y = result.snapshots[0].space.points.T
    assert np.sum((y == 0) & (abs(x - 0.44) < 0.05)) >= 5


def test_an_inlet_on_the_face_of_a_box_does_too():
    spot = fk.Inflow(lambda x, t, phi, mu: np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2) / 0.05**2), on="back")
    space = fk.AdaptiveFEM(fk.Mesh.box((1, 1, 1), (2, 2, 2)))
    mass = fk.solve(fk.Model(epsilon=0.15, wall=spot), space, -1, t_end=1e-4).history["mass"]
    assert mass[-1] - mass[0] == pytest.approx(np.pi * 0.05**2 * 1e-4, rel=0.02)


@pytest.mark.parametrize(
    "model",
    [
        fk.Model(epsilon=0.04, field=lambda x: -30 * np.exp(-((x[0] - 0.375) ** 2 + (x[1] - 0.125) ** 2) / 0.04**2)),
        fk.Model(epsilon=0.04, wall=fk.ContactAngle(lambda x: np.where(abs(x[0] - 0.37) < 0.105, 15, 90), on="bottom")),
        fk.Model(epsilon=0.04, wall=fk.Reservoir(3, on="left")),
    ],
    ids=["field", "angle", "a jump at the start"],
)
@pytest.mark.parametrize("scheme", [fk.ImplicitBDF(), fk.BDF2(2e-6)], ids=["implicit", "linear"])
def test_an_adaptive_mesh_agrees_with_a_fine_one(model, scheme):
    spaces = fk.AdaptiveFEM(COARSE), fk.FEM(fk.Mesh.rectangle((1, 0.25), (100, 24)))
    adaptive, fine = (fk.solve(model, space, -0.9, t_end=4e-5, scheme=scheme) for space in spaces)
    assert fk.diagnostics.distance(adaptive, fine, norm="max") < 0.15 * np.abs(fine.phi + 0.9).max()


@pytest.mark.parametrize(
    ("place", "strength", "mean"),
    [
        (lambda t: 0.44, lambda t: np.sin(50 * np.pi * t), 2 / np.pi),
        (lambda t: 0.44, lambda t: 1.0 * (0.011 < t < 0.012), 0.05),
        (lambda t: 0.4 + 3 * t, lambda t: 1.0, 1.0),
    ],
    ids=["off at first", "brief", "moving"],
)
def test_a_narrow_source_adds_its_mass(place, strength, mean):
    model = fk.Model(epsilon=0.01, source=lambda x, t: 10 * strength(t) * np.exp(-(((x[0] - place(t)) / 0.01) ** 2)))
    result = fk.solve(model, fk.AdaptiveFEM(fk.Mesh.interval(1, 8)), -1, t_end=0.02)
    assert result.history["nodes"][1] > 20  # before the source has done anything
    assert np.ptp(result.history["mass"]) == pytest.approx(10 * mean * 0.02 * 0.01 * np.pi**0.5, rel=5e-3)


@pytest.mark.parametrize("spherical", [False, True])
def test_a_mesh_that_is_one_cell_thick_finds_a_boundary_layer(spherical):
    model = fk.Model(epsilon=0.04, wall=fk.Inflow(100, on="right"))
    spaces = (kind(fk.Mesh.interval(1, n), spherical=spherical) for kind, n in ((fk.AdaptiveFEM, 1), (fk.FEM, 200)))
    adaptive, fine = (fk.solve(model, space, -1, t_end=1e-4) for space in spaces)
    assert adaptive.at([1.0]) + 1 == pytest.approx(fine.at([1.0]) + 1, rel=0.05)


@TOO_COARSE
@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ({"wall": fk.Inflow(inlet, on="bottom")}, "flux of the wall 'bottom'"),
        ({"field": lambda x: np.exp(-(((x[0] - 0.44) / 0.01) ** 2))}, "field of the bulk"),
        ({"source": lambda x, t: t * np.exp(-(((x[0] - 0.44) / 0.01) ** 2))}, "source of the bulk"),
    ],
)
def test_a_fixed_mesh_warns_of_what_it_misses(terms, name):
    model = fk.Model(epsilon=0.3, **terms)
    with pytest.warns(fk.FemkllmWarning, match=f"too coarse for the {name}"):
        fk.solve(model, fk.FDM((1, 0.25), (8, 2)), -1, t_end=1e-4)
    fk.solve(model, fk.FDM((1, 0.25), (200, 2)), -1, t_end=1e-4)


def test_two_runs_that_miss_the_same_inlet_are_not_reliable():
    narrow = fk.Inflow(lambda x, t, phi, mu: 2.0 * (abs(x[0] - 0.44) < 0.002), on="bottom")
    with pytest.warns(fk.FemkllmWarning, match="too coarse for the flux"):
        found = fk.estimate_error(fk.Model(epsilon=0.5, wall=narrow), fk.FEM(COARSE), -1, t_end=0.01)
    assert not found.reliable


def nucleus(x):
    return -1 + np.exp(-(((x[0] - 0.44) / 0.01) ** 2))


OWN_PSI = fk.Model(epsilon=0.2, wall=fk.BulkSurface(K=1, L=np.inf, delta=0.2, on="bottom"))
HIDDEN = {
    "initial": ({"initial": nucleus}, "the initial φ", "mass_bulk", 0.25),
    "initial_wall": ({"initial": -1, "initial_wall": nucleus}, "initial_wall", "mass_surface", 1),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_an_adaptive_mesh_finds_initial_data_that_its_nodes_show_nothing_of(name):
    data, _, column, size = HIDDEN[name]
    mean = fk.Simulation(OWN_PSI, fk.AdaptiveFEM(COARSE, h=0.005), **data).history[column][0] / size
    assert mean + 1 == pytest.approx(0.01 * np.sqrt(np.pi), rel=0.01)


@pytest.mark.parametrize("name", HIDDEN)
def test_two_runs_that_miss_those_are_not_reliable(name):
    with pytest.warns(fk.FemkllmWarning, match=f"too coarse for {HIDDEN[name][1]}"):
        assert not fk.estimate_error(OWN_PSI, fk.FEM(COARSE), **HIDDEN[name][0], t_end=1e-4).reliable


def test_an_adaptive_mesh_warns_if_those_are_far_narrower_than_its_cells():
    with pytest.warns(fk.FemkllmWarning, match="too coarse for the initial φ.*smaller h"):
        fk.Simulation(OWN_PSI, fk.AdaptiveFEM(COARSE), nucleus)


def test_random_initial_data_are_drawn_once():
    rng, twin = np.random.default_rng(0), np.random.default_rng(0)
    run = fk.Simulation(fk.Model(epsilon=0.5), fk.FEM(COARSE), lambda x: 0.01 * rng.normal(size=x.shape[1]))
    assert np.array_equal(run.state.phi, 0.01 * twin.normal(size=10)) and rng.random() == twin.random()
