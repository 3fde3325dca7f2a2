"""Starting from other meshes, from pictures and arrays, and at a later time."""

import numpy as np
import pytest
from PIL import Image
from support import SCHEMES, rough, shaken_box, small_problem, unit_ball

import femkllm as fk

MODEL = fk.Model(epsilon=0.3)


def first(space, initial, model=MODEL):
    return fk.solve(model, space, initial, t_end=0)


@pytest.mark.parametrize("potential", [fk.DoubleWell(), fk.Logarithmic(0.3, 1)], ids=["well", "logarithm"])
@pytest.mark.parametrize(("dim", "old", "new"), [(2, 3, 4), (2, 4, 3), (3, 2, 3)])
def test_a_curved_domain_keeps_its_masses_and_bounds(dim, old, new, potential):
    model = fk.Model(epsilon=0.3, potential=potential, wall=fk.KLLM(K=1, delta=0.3, beta=2, potential=potential))
    before = first(fk.FEM(unit_ball(dim, old)), lambda x: np.clip(1.5 * x[0] + 0.3, -1, 1), model)
    after = first(fk.FEM(unit_ball(dim, new), mass="consistent"), before, model)
    for name in ("mass", "mass_bulk", "mass_surface"):
        assert after.history[name][0] == pytest.approx(before.history[name][0], abs=1e-12)
    assert fk.diagnostics.distance(before, after, norm="rms") < 0.05
    assert potential.domain is None or np.abs(after.phi).max() < 1


def test_each_wall_keeps_its_mass_between_backends_and_refining_changes_nothing():
    walls = [fk.KLLM(K=np.inf, delta=0.2, on="top"), fk.KLLM(K=0, delta=0.2, on=["left", "bottom"])]
    model, grid = fk.Model(epsilon=0.2, wall=walls), fk.FDM((1, 1), (9, 7))
    before = first(grid, rough(grid), model)
    after = first(fk.FEM(shaken_box(2, 11, 0)), before, model)
    for name in (name for name in before.history if name.startswith("mass")):
        assert after.history[name][0] == pytest.approx(before.history[name][0], abs=1e-14)
    finer = first(fk.FEM(after.space.mesh.refined()), after, model)
    np.testing.assert_allclose(finer.phi[: len(after.phi)], after.phi, atol=1e-14)
    with pytest.raises(fk.InputError, match="not of one domain"):
        first(fk.FDM((0.8, 1), (9, 7)), before)


def test_a_state_moves_to_a_torus_whose_wall_is_left_out():
    old, new = (fk.FDM((1, 1), (n, n), periodic=("x", "y")) for n in (5, 7))
    before = first(old, rough(old))
    with pytest.warns(fk.FemkllmWarning, match="no boundary is left"):
        after = first(new, before, fk.Model(epsilon=0.3, wall=fk.ContactAngle(60)))
    assert after.history["mass"][0] == pytest.approx(before.history["mass"][0], abs=1e-14)
    assert fk.diagnostics.contact_angles(after).size == 0 and fk.diagnostics.droplets(after)[0].wetted == 0


def test_a_mass_that_does_not_fit_is_reported():
    model = fk.Model(epsilon=0.3, potential=fk.Logarithmic(0.3, 1))
    with pytest.warns(fk.FemkllmWarning, match="cannot be kept"):
        assert first(fk.FEM(unit_ball(2, 1)), first(fk.FEM(unit_ball(2, 3)), 0.999, model), model).phi.max() < 1


@pytest.mark.parametrize("periodic", [(), ("x",)])
def test_arrays_for_the_grid_and_for_cells(periodic):
    grid, values = fk.FDM((2, 1), (4, 3), periodic=periodic), np.random.default_rng(0).uniform(-1, 1, 24)
    np.testing.assert_array_equal(
        first(grid, np.tile([[0], [0.1], [0.2], [0.3]], 5)).phi.round(9), (0.3 * grid.points[:, 1]).round(9)
    )
    assert first(grid, values[:12].reshape(3, 4)).history["mass"][0] == pytest.approx(2 * values[:12].mean())
    assert first(fk.FEM(grid.mesh, periodic=periodic), values).history["mass"][0] == pytest.approx(2 * values.mean())
    with pytest.raises(fk.InputError, match="transpose it"):
        first(grid, np.zeros((5, 4)))


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("1", "png"), ("L", "png"), ("P", "png"), ("RGBA", "png"), ("RGB", "tif"), ("I;16", "tif"), ("F", "tif")],
)
def test_a_picture_stands_upright(tmp_path, mode, suffix):
    white = np.zeros((40, 60), dtype=bool)
    white[:20, :30] = True  # at the top left
    deep = {"I;16": white.astype(np.uint16) * 65535, "F": white.astype(np.float32)}
    picture = Image.fromarray(deep[mode]) if mode in deep else Image.fromarray(white).convert("L").convert(mode)
    picture.save(path := tmp_path / f"picture.{suffix}")
    for source in (path, white):
        start = first(fk.FDM((2, 1), (10, 10)), fk.Image(source, values=(0.2, 0.9)))
        np.testing.assert_allclose(start.at([[0.4, 0.8], [1.6, 0.8], [0.4, 0.2]]), [0.9, 0.2, 0.2])
        assert start.history["mass"][0] == pytest.approx(2 * (0.2 + 0.7 / 4))
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(fk.InputError, match="cannot be read"):
        fk.Image(path)


def test_pages_count_along_z(tmp_path):
    pages = [Image.new("L", (3, 2), shade) for shade in (0, 51, 255)]
    pages[0].save(path := tmp_path / "stack.tif", save_all=True, append_images=pages[1:])
    start = first(fk.FEM(fk.Mesh.box((1, 1, 1), (2, 2, 6))), fk.Image(path))
    np.testing.assert_allclose(start.at([[0.2, 0.7, z] for z in (0, 0.5, 1)]), [-1, -0.6, 1])
    with pytest.raises(fk.InputError, match="the mesh is 2D"):
        first(fk.FDM((1, 1), (2, 2)), fk.Image(path))


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_later_start_only_shifts_the_clock(scheme):
    _, space, start = small_problem()
    early, late = (
        fk.solve(
            fk.Model(epsilon=0.1, source=lambda x, t, t0=t0: 100 * (t - t0) * x[0]),
            space,
            start,
            t_start=t0,
            t_end=t0 + 0.01,
            scheme=scheme,
        )
        for t0 in (0, 2.0005)
    )
    np.testing.assert_allclose(late.history["t"], early.history["t"] + 2.0005, atol=1e-6)
    np.testing.assert_allclose(late.phi, early.phi, atol=1e-5)
    with pytest.raises(fk.InputError, match="before t_start"):
        fk.solve(MODEL, space, start, t_start=2, t_end=1)
