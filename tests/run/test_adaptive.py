"""Runs on an adaptive mesh, against converged values, exact solutions and fixed meshes."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_order, assert_same_run, random_pieces, shaken_box

import femkllm as fk
from femkllm import diagnostics
from femkllm.adapt.transfer import Transfer
from femkllm.mesh.refine.bisection import widths
from femkllm.system import System


def square(side=1.0, cells=4, **options):
    return fk.AdaptiveFEM(fk.Mesh.rectangle(side, cells), **options)


def half_droplet(epsilon):
    return lambda x: np.tanh(0.2 * (1 - np.hypot(x[0] / 0.3, (x[1] - 0.1) / 0.18)) / (math.sqrt(2) * epsilon))


def on_the_floor(epsilon, K=0.0):
    return fk.Model(epsilon=epsilon, wall=fk.KLLM(K=K, delta=epsilon, on="bottom"))


def gain(result):
    return result.history["mass_surface"][-1] - result.history["mass_surface"][0]


def widest_at_the_interface(state, simplices=None):
    simplices = state.space.mesh.cells if simplices is None else simplices
    return widths(state.space.points, simplices[np.ptp(np.sign(state.phi[simplices]), axis=1) > 0]).max()


def test_the_half_droplet_gains_its_converged_mass():
    """On uniform meshes the gains are 0.06962, 0.06987 and 0.06993 for h = ε/2, ε/4 and ε/8."""
    result = fk.solve(on_the_floor(0.01), square(0.5, 10), half_droplet(0.01), t_end=0.02)
    history, stats = result.history, result.stats
    assert gain(result) == pytest.approx(0.06995, rel=0.003)
    assert np.ptp(history["mass"]) < 1e-14 and np.diff(history["energy"]).max() < 0
    assert widest_at_the_interface(result) <= 0.005 and history["nodes"][-1] == len(result.phi) < 0.4 * 101**2
    # The energy's own error is 2e-3. With no change of the mesh, the run takes 186 steps and rejects 2.
    assert 0 < np.abs(history["remesh_energy"]).sum() < 5e-5
    assert 3 < stats["remeshings"] < 10 and stats["steps"] < 200 and stats["rejected"] < 8


def test_halving_h_quarters_the_error_of_a_moving_droplet():
    sizes = [0.03, 0.015, 0.0075]
    runs = [fk.solve(on_the_floor(0.04), square(0.5, h=h), half_droplet(0.04), t_end=0.01) for h in sizes]
    assert_order(sizes[:2], np.abs(np.diff([run.history["energy"][-1] for run in runs])), 2)


def test_a_smooth_mode_decays_at_order_two_without_any_interface():
    model, k = fk.Model(epsilon=0.1, potential=fk.Polynomial([0, 0, 0.5], (-1, 1))), 2 * np.pi
    rate, sizes, errors = k**2 * (0.1 * k**2 + 10), [0.04, 0.02, 0.01], []
    for h in sizes:
        space = square(0.5, 1, h=h)
        result = fk.solve(model, space, lambda x: np.cos(k * x[0]), t_end=1 / rate, scheme=fk.ImplicitBDF(1e-6))
        errors.append(diagnostics.l2_norm(result.space, result.phi - np.cos(k * result.space.points[:, 0]) / math.e))
    assert_order(sizes, errors, 2)


@pytest.mark.parametrize(
    ("scheme", "K", "mass"),
    [
        (fk.ImplicitBDF(), 0.01, "lumped"),  # The wall's own unknown would differ between the coarse mesh and the fine.
        (fk.ImplicitBDF(), math.inf, "consistent"),
        (fk.StabilizedEuler(1e-4), 0, "lumped"),
        (fk.BDF2(1e-4), math.inf, "lumped"),
        (fk.AdaptiveBDF2(3e-4), 0, "lumped"),
    ],
    ids=str,
)
def test_each_scheme_agrees_with_a_fixed_mesh(scheme, K, mass):
    adaptive, fixed = (
        fk.solve(on_the_floor(0.02, K), space, half_droplet(0.02), t_end=0.015, scheme=scheme, save_at=[0.007])
        for space in (square(0.5, 2, h=1 / 64, mass=mass), fk.FEM(fk.Mesh.rectangle(0.5, 32), mass=mass))
    )
    assert adaptive.stats["remeshings"] > 0 and np.ptp(adaptive.history["mass"]) < 1e-14
    assert math.isfinite(K) or np.ptp(adaptive.history["mass_surface"]) < 1e-14
    assert adaptive.history["energy"][-1] == pytest.approx(fixed.history["energy"][-1], rel=2e-3)
    for a, b in ((adaptive, fixed), (adaptive.snapshots[0], fixed.snapshots[0])):
        assert diagnostics.distance(a, b, norm="rms") < 0.015


def test_a_logarithm_keeps_its_interval_and_its_mass():
    model = fk.Model(epsilon=0.1, potential=fk.FloryHuggins(8.0), mobility=lambda u: 4 * u * (1 - u))
    result = fk.solve(model, square(0.5, 2), lambda x: 0.5 + 0.4996 * half_droplet(0.02)(x), t_end=0.01, save_at=[4e-3])
    history, (snapshot,) = result.history, result.snapshots
    assert result.stats["remeshings"] > 0 and 0 < history["phi_min"].min() < history["phi_max"].max() < 1
    assert np.ptp(history["mass"]) < 1e-14
    assert snapshot.space.bulk.weights @ snapshot.phi == pytest.approx(history["mass"][0], abs=1e-14)


def test_a_mixture_is_resolved_before_it_separates_and_the_mesh_thins_out_after():
    model, options = fk.Model(epsilon=0.02), {"t_end": 1, "scheme": fk.ImplicitBDF(1e-3)}

    def initial(x):
        return 0.45 * np.cos(np.pi * x[0]) + 0.05 * np.cos(9 * x[0] + 8 * x[1])

    adaptive = fk.solve(model, fk.AdaptiveFEM(fk.Mesh.rectangle((1, 0.125), (8, 1)), h=1 / 64), initial, **options)
    fixed = fk.solve(model, fk.FEM(fk.Mesh.rectangle((1, 0.125), (64, 8))), initial, **options)
    nodes = adaptive.history["nodes"]
    assert nodes[0] == len(fixed.phi) and nodes[-1] < 0.8 * nodes[0]
    assert adaptive.history["energy"][-1] == pytest.approx(fixed.history["energy"][-1], rel=0.01)


def test_units_do_not_change_the_mesh():
    """φ = 512 + 128 u, lengths of 2⁻³⁰ and times of 2⁻¹⁰."""
    length, epsilon, well = 2.0**-30, 0.03, np.polynomial.Polynomial.fromroots([384, 384, 640, 640]) / 4 / 128**2
    potential = fk.Polynomial(well.coef.tolist(), (384, 640))
    model = fk.Model(kappa=(epsilon * length) ** 2, potential=potential, mobility=1024 * length**2 / epsilon)
    scaled = fk.solve(model, square(length / 2), lambda x: 512 + 128 * half_droplet(epsilon)(x / length), t_end=1e-5)
    plain = fk.solve(fk.Model(epsilon=epsilon), square(0.5), half_droplet(epsilon), t_end=1024e-5)
    assert len(scaled.phi) == pytest.approx(len(plain.phi), rel=0.03)
    np.testing.assert_allclose((scaled.at(plain.space.points * length) - 512) / 128, plain.phi, atol=3e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_first_mesh_finds_a_droplet_inside_a_coarse_cell(dim):
    mesh, center = (fk.Mesh.rectangle if dim == 2 else fk.Mesh.box)(1, 1), np.array([[0.37, 0.61, 0.23][:dim]]).T
    epsilon = 0.002 if dim == 2 else 0.01

    def initial(x):
        return np.where(np.linalg.norm(x - center, axis=0) < 3 * epsilon, 1.0, -1.0)

    state = fk.Simulation(fk.Model(epsilon=epsilon), fk.AdaptiveFEM(mesh), initial).state
    (droplet,) = diagnostics.droplets(state)
    assert droplet.volume == pytest.approx(np.pi * (3 * epsilon) ** dim * (1 if dim == 2 else 4 / 3), rel=0.05)
    assert widest_at_the_interface(state) <= epsilon / 2 and len(state.phi) < 0.01 * (2 / epsilon) ** dim


def test_a_thin_interface_on_a_wall_gets_its_own_cells():
    model = fk.Model(epsilon=0.04, wall=fk.KLLM(K=1, delta=0.004, on="bottom"))
    result = fk.solve(model, square(0.5), half_droplet(0.02), t_end=1e-4)
    assert widest_at_the_interface(result, result.space.mesh.boundaries["bottom"]) <= 0.0021
    assert widest_at_the_interface(result) > 0.01


def test_a_first_step_that_outruns_the_mesh_is_done_again():
    wall = fk.AllenCahn(rate=1000, delta=0.02, mu_source=lambda x, t: -0.5 * (t > 0) + 0 * x[0], on="bottom")
    adaptive, fixed = (
        fk.solve(fk.Model(epsilon=0.02, wall=wall), space, -1, t_end=1e-4, scheme=fk.StabilizedEuler(1e-4))
        for space in (square(0.25, 2, h=1 / 128), fk.FEM(fk.Mesh.rectangle(0.25, 32)))
    )
    assert adaptive.history["nodes"][0] == 9 and adaptive.stats["rejected"] > 0
    assert gain(adaptive) == pytest.approx(gain(fixed), rel=0.01)


def test_a_source_between_the_coarse_nodes_is_not_missed():
    model = fk.Model(epsilon=0.02, source=lambda x, t: np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2) / 0.03**2))
    mass = fk.solve(model, square(1, 2), -1, t_end=1e-4).history["mass"]
    assert mass[-1] - mass[0] == pytest.approx(1e-4 * np.pi * 0.03**2, rel=2e-3)


def test_a_droplet_crosses_a_periodic_seam():
    def run(shift):
        def initial(x):
            return half_droplet(0.04)([(x[0] - shift + 0.5) % 1 - 0.5, x[1]])

        space = fk.AdaptiveFEM(fk.Mesh.rectangle((1, 0.5), (4, 2)), periodic="x")
        return fk.solve(on_the_floor(0.04), space, initial, t_end=0.01)

    inside, across = run(0.5), run(0.75)
    assert across.stats["remeshings"] > 0
    np.testing.assert_allclose(across.at(np.add(inside.space.points, [0.25, 0])), inside.phi, atol=2e-3)


def test_a_disk_gets_rounder_and_keeps_its_mass(gmsh_installed):
    model, mesh = fk.Model(epsilon=0.03, wall=fk.ContactAngle(50)), fk.Mesh.disk(0.5, 0.3)
    result = fk.solve(model, fk.AdaptiveFEM(mesh), lambda x: np.tanh(6 - 24 * np.hypot(x[0], x[1] + 0.5)), t_end=0.02)
    np.testing.assert_allclose(np.linalg.norm(result.space.points[result.wall_nodes], axis=1), 0.5)
    assert result.space.mesh.volume == pytest.approx(np.pi / 4, rel=3e-3) != mesh.volume
    assert result.stats["remeshings"] > 0 and np.ptp(result.history["mass"]) < 1e-14
    np.testing.assert_allclose(diagnostics.contact_angles(result), 50, atol=3)


def test_other_kinds_of_initial_data():
    model, space = fk.Model(epsilon=0.02), square(1, 4)
    assert len(fk.Simulation(model, space, 1.0).state.phi) == 25
    assert len(fk.Simulation(model, space, 0.0).state.phi) > 100**2
    # Values at the coarse nodes stand for the linear function between them.
    state = fk.Simulation(model, space, 2 * space.points[:, 0] - 0.9).state
    np.testing.assert_allclose(state.phi, 2 * state.space.points[:, 0] - 0.9, atol=1e-12)
    assert widest_at_the_interface(state) <= 0.01
    pixels = np.zeros((100, 100))
    pixels[10:18, 60:68] = 1
    state = fk.Simulation(model, space, fk.Image(pixels)).state
    np.testing.assert_allclose(diagnostics.droplets(state)[0].center, (0.64, 0.86), atol=2e-3)
    for other in (square(1, 3), pickle.loads(pickle.dumps(state.space))):
        again = fk.Simulation(model, other, state)
        assert again.history["mass"][0] == pytest.approx(state.space.bulk.weights @ state.phi, abs=1e-13)
        assert len(diagnostics.droplets(again.state)) == 1


@settings(max_examples=10)
@given(st.sampled_from([2, 3]), st.booleans(), st.booleans(), st.integers(0, 10**6))
def test_masses_and_bounds_hold_through_random_changes_of_the_mesh(dim, pieces, logarithm, seed):
    rng, potential = np.random.default_rng(seed), fk.FloryHuggins(4.0) if logarithm else fk.DoubleWell()
    options = {"delta": 0.1, "potential": potential}
    walls = [fk.KLLM(K=math.inf, on="top", **options), fk.KLLM(K=0.3, beta=2, on="bottom", **options)]
    model = fk.Model(epsilon=0.1, potential=potential, wall=fk.KLLM(K=0, **options) if pieces else walls)
    mesh = random_pieces(dim, (10, 8), seed) if pieces else shaken_box(dim, 2, seed)
    space = fk.AdaptiveFEM(mesh, periodic=() if pieces else "x")
    system = System(model, space, "superlu")

    def masses(system, phi):
        space, bulk = system.layout.space, system.parts[0].region.weights * phi
        on_walls = [part.trace.T @ part.region.weights * phi for part in system.parts[1:]]
        if pieces:
            return np.bincount(space.points[:, 0] > 1.5, bulk + on_walls[0])
        return [on_walls[0].sum(), 2 * bulk.sum() + on_walls[1].sum()]

    for _ in range(5):
        phi, size = rng.uniform(1e-6, 1 - 1e-6, system.fields.phi_size), len(space.points)
        forest, wanted = space.forest.refined(np.where(rng.random(size) < 3 / size, 0.1, 1.0))
        forest, kept = forest.coarsened(wanted)
        space = space.on_forest(forest, space.spacing)
        old, system = system, System(model, space, "superlu")
        transfer = Transfer(old, system, kept[kept < size])
        moved = transfer.phi(phi)
        for found in (moved, transfer.change(phi)):
            np.testing.assert_allclose(masses(system, found), masses(old, phi), rtol=1e-12)
        assert not logarithm or 0 < moved.min() <= moved.max() < 1


def small_run(**options):
    return fk.solve(on_the_floor(0.03, 0.1), square(0.5, 2), half_droplet(0.01), t_end=0.004, **options)


@pytest.mark.parametrize("scheme", [fk.ImplicitBDF(1e-3), fk.BDF2(1e-4)], ids=repr)
def test_a_run_resumes_bit_for_bit_and_its_frames_have_their_own_meshes(tmp_path, scheme, monkeypatch):
    monkeypatch.setattr("femkllm.output.folder.Folder._draw", lambda *_: None)
    times = [0, 1e-4, 1e-3, 0.004]
    unbroken = small_run(scheme=scheme, save_at=times)
    first = np.flatnonzero(unbroken.history["remesh_energy"])[0]
    stops = [first - 1, first, first + 5]

    def crash(simulation):
        if stops and simulation.stats["steps"] == stops[0]:
            raise ZeroDivisionError(stops.pop(0))

    with pytest.raises(ZeroDivisionError):
        small_run(scheme=scheme, frames=times, out=tmp_path, callbacks=[crash])
    while stops:
        with pytest.raises(ZeroDivisionError):
            fk.Simulation.resume(tmp_path).run(callbacks=[crash])
    resumed, loaded = fk.Simulation.resume(tmp_path).run(), fk.load(tmp_path)
    assert_same_run(resumed, unbroken)
    assert_same_run(loaded, unbroken)
    assert resumed.stats["remeshings"] == unbroken.stats["remeshings"]
    assert len({len(state.phi) for state in loaded.snapshots}) > 1
    for frame, state in zip(loaded.snapshots, unbroken.snapshots, strict=True):
        np.testing.assert_array_equal(frame.space.mesh.cells, state.space.mesh.cells)
        assert diagnostics.distance(frame, state) == diagnostics.distance(frame, state, wall="bottom") == 0
    (tmp_path / "frames" / "mesh_0001.npz").write_bytes(b"PK")
    with pytest.raises(fk.InputError, match=r"mesh_0001\.npz cannot be read"):
        loaded.snapshots[1]


def test_the_free_memory_limits_the_nodes(tmp_path, monkeypatch):
    monkeypatch.setattr("femkllm.output.folder.Folder._draw", lambda *_: None)

    def leave(nodes):
        monkeypatch.setattr("femkllm.adapt.remesher.available_memory", lambda: 5000 * nodes)

    options = {"scheme": fk.ImplicitBDF(1e-2)}
    unbroken = small_run(**options)
    leave(100)
    with pytest.raises(fk.InputError, match=r"initial φ needs more than 109 nodes.*larger h"):
        small_run(out=tmp_path)
    assert not list(tmp_path.iterdir())
    leave(10**9)  # This must be foreseen: it could never be tried.
    with pytest.raises(fk.InputError, match="initial φ needs more than"):
        fk.Simulation(fk.Model(epsilon=1e-9), square(cells=230), 0)
    leave(10**6)
    with pytest.raises(fk.SolverError, match=r"At t = .* nodes.*checkpoint"):
        small_run(out=tmp_path, callbacks=[lambda _: leave(0)], **options)
    assert 0 < fk.load(tmp_path).t < unbroken.t
    leave(10**6)
    assert_same_run(fk.Simulation.resume(tmp_path).run(), unbroken)


def test_an_error_estimate_halves_all_cells():
    found = fk.estimate_error(on_the_floor(0.04), square(0.5), half_droplet(0.04), t_end=1e-3)
    fine = fk.solve(on_the_floor(0.04), fk.FEM(fk.Mesh.rectangle(0.5, 100)), half_droplet(0.04), t_end=1e-3)
    error = abs(found.result.history["energy"][-1] - fine.history["energy"][-1])
    assert found.reliable and found.history["energy"].space == pytest.approx(error, rel=0.3)


def test_what_cannot_work_is_refused_and_a_coarse_mesh_is_warned_of(monkeypatch):
    with pytest.raises(fk.InputError, match="h must be greater than 0"):
        square(h=0)
    with pytest.warns(fk.FemkllmWarning, match=r"too coarse.*AdaptiveFEM\(mesh\), or adapt = true"):
        fk.Simulation(fk.Model(epsilon=0.01), fk.FEM(square().mesh), half_droplet(0.01))
    with pytest.warns(fk.FemkllmWarning, match="too coarse.*smaller h"):
        fk.Simulation(fk.Model(epsilon=0.01), square(h=0.05), half_droplet(0.01))
    monkeypatch.setattr("femkllm.adapt.remesher.current_world", lambda: type("World", (), {"size": 4}))
    with pytest.raises(fk.InputError, match=r"one process, but mpiexec started 4"):
        fk.Simulation(fk.Model(epsilon=0.01), square(), 0)


def test_a_wall_is_tied_again_on_a_mesh_that_the_first_step_refines():
    """The source is off at first, so its cells come after the jump to μ = βμ_Γ."""
    wall = fk.BulkSurface(K=2, L=0, delta=0.2, on="bottom", source=lambda x, t: t * np.exp(-400 * (x[0] - 0.3) ** 2))
    space = fk.AdaptiveFEM(fk.Mesh.rectangle((1, 1), (2, 2)))
    first = {"initial": 0.9, "initial_wall": lambda x: 0.9 + 0.05 * np.cos(3 * x[0])}
    simulation = fk.Simulation(fk.Model(epsilon=0.2, wall=wall), space, **first)
    nodes, result = len(simulation.space.points), simulation.run(1e-3)
    assert len(result.phi) > nodes and result.stats["rejected"] < 3
    assert result.mu_surface == pytest.approx(result.mu[result.wall_nodes], abs=1e-9)
