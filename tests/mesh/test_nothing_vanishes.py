"""Whatever a file holds is used, reported, or refused for its true cause."""

import re
import warnings

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femkllm as fk

POINTS = np.array([[0, 0, 0], [2, 0, 0], [2, 3, 0], [0, 3, 0.0]])
HALVES = [[0, 1, 2], [0, 2, 3]]
EDGES = [[0, 1], [1, 2], [2, 3], [3, 0]]
MEDIT = "MeshVersionFormatted 2\nDimension 2\nVertices 4\n0 0 0\n2 0 0\n2 3 0\n0 3 0\nTriangles 2\n1 2 3 0\n1 3 4 0\n"
VTK = (
    "# vtk DataFile Version 3.0\nplate\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n0 0 0 2 0 0 2 3 0 0 3 0\n"
    "CELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n"
)
UNV = (
    "    -1\n  2411\n1 1 1 1\n0 0 0\n2 1 1 1\n2D0 0 0\n3 1 1 1\n0 3D0 0\n    -1\n    -1\n  2412\n1 41 2 1 7 3\n1 2 3\n"
)


def plate(cells=HALVES, edges=EDGES, points=POINTS, **more):
    return fk.Mesh.from_meshio(meshio.Mesh(points, [("triangle", cells), ("line", edges)], **more))


@pytest.mark.parametrize(
    ("name", "text", "cell_type"),
    [
        ("a.mesh", MEDIT + "Polygons 1\n3 1 2 3 0\n", "Polygons"),
        ("a.vtk", VTK + "6\n", "6|strip"),
        ("a.vtk", VTK + "16\n", "16|hexa_prism"),
        ("a.su2", "NDIME= 2\nNELEM= 1\n6 0 1 2 3\n", "6"),
        ("a.unv", UNV + "2 46 2 1 7 3\n1 2 3\n    -1\n", "46"),
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Elements\n1\n1 34 0 1 2 3\n$EndElements\n", "34"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\nsurf 0 1 0 1 1 2 3\n", "surf"),
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex 3\nelement tristrips 1\nend_header\n", "tristrips"),
        ("a.xml", '<dolfin><mesh celltype="quadrilateral" dim="2"><vertices', "quadrilateral"),
    ],
)
def test_an_unknown_cell_type_is_named(read, name, text, cell_type):
    with pytest.raises(fk.MeshError, match=rf"{name}: (?=.*not supported).*\b({cell_type})\b"):
        read(name, text)


def test_unknown_cells_in_binary_files_are_named(tmp_path):
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(POINTS, [("triangle", HALVES)]), binary=False)
    (tmp_path / "a.vtu").write_text((tmp_path / "a.vtu").read_text().replace("5\n5\n", "5\n6\n"))
    with pytest.raises(fk.MeshError, match=r"not supported.*type 6"):
        fk.Mesh.read(tmp_path / "a.vtu")
    # The version, the dimension, and one triangle of second order, which has the keyword 24.
    np.array([1, 2, 3, 0, 2, 24, 0, 1, 1, 2, 3, 4, 5, 6, 0, 54], "i4").tofile(tmp_path / "a.meshb")
    with pytest.raises(fk.MeshError, match="'TrianglesP2' are not supported"):
        fk.Mesh.read(tmp_path / "a.meshb")


def test_a_tagged_facet_without_a_cell_means_that_cells_are_missing():
    with pytest.raises(fk.MeshError, match=r"2 facets of the group 'rim' belong to no cell.*cells are missing"):
        plate(HALVES[:1], cell_sets={"rim": [[], [0, 1, 2, 3]]})
    assert "dropped 2 untagged facets that belong to no cell" in plate(HALVES[:1]).repairs
    cube = fk.Mesh.box((1, 1, 1), (1, 1, 1))
    half = meshio.Mesh(cube.points, [("tetra", cube.cells[1:]), ("quad", [[0, 1, 3, 2]])], cell_sets={"a": [[], [0]]})
    with pytest.raises(fk.MeshError, match="cells are missing"):
        fk.Mesh.from_meshio(half)


def test_facets_may_have_their_own_copies_of_the_nodes(sizes):
    mesh = plate(edges=np.add(EDGES, 4), points=np.vstack([POINTS, POINTS]), cell_sets={"a": [[], [0, 1]]})
    assert sizes(mesh) == {"a": 5}


def test_a_set_that_yields_no_facet_is_reported():
    cells = {"domain": [[0, 1], []], "half": [[0], []], "empty": [[], []], "seam": [[], [0]]}
    mesh = plate(edges=[[0, 2]], cell_sets=cells, point_sets={"corner": [0]})
    assert not mesh.boundaries and sorted(mesh.repairs) == [
        "left out the group 'corner', in which the nodes cover no boundary facet",
        "left out the group 'empty', in which there are no facets",
        "left out the group 'half', in which there are cells, not facets",
        "left out the group 'seam', which is not on the boundary",
    ]
    twice = plate(HALVES * 2, cell_sets={"body": [[0, 1], []], "steel": [[2, 3], []]})
    assert twice.repairs == ("dropped 2 duplicate cells",)


TAGS = [np.array([1, 1]), np.array([0, 7, -2, 7])]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
@pytest.mark.parametrize(
    "data",
    [
        {"a": [part.astype(float) for part in TAGS]},
        {"a": [np.full(2, np.nan), TAGS[1].astype(float)]},
        {"vtkOriginalCellIds": [np.arange(2), 2 + np.arange(4)], "a": TAGS},
        {"pressure": [np.array([0.5, 1]), np.arange(4.0)], "material": [np.ones(2, int), np.ones(4, int)], "a": TAGS},
        {"owner": [np.arange(2), np.array([0, 0, 1, 1])], "boundary_marker": TAGS},
    ],
    ids=["floats", "NaN", "behind ids", "behind fields", "by name"],
)
def test_tags_are_found(tmp_path, sizes, suffix, data):
    meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(POINTS, [("triangle", HALVES), ("line", EDGES)], cell_data=data))
    mesh = fk.Mesh.read(tmp_path / f"a.{suffix}")
    assert sizes(mesh) == {"0": 2, "7": 6, "-2": 2}
    assert all(f"not from {key!r}" in mesh.repairs[0] for key in {"material", "owner"} & set(data))


def test_freefem_and_medit_with_the_label_0(read, sizes):
    flat = read("a.msh", "4 2 2\n0 0 1\n2 0 1\n2 3 1\n0 3 1\n1 2 3 0\n1 3 4 0\n1 2 0\n2 3 5\n")
    solid = read("b.msh", "4 1 2\n0 0 0 1\n2 0 0 1\n0 3 0 1\n0 0 5 1\n1 2 3 4 0\n1 2 3 0\n1 2 4 5\n")
    for mesh, volume, five in ((flat, 6, 3), (solid, 5, 5), (read("a.mesh", MEDIT + "Edges 2 1 2 0 2 3 5\n"), 6, 3)):
        assert mesh.volume == volume and sizes(mesh) == {"0": mesh.dim, "5": five}
    with pytest.raises(fk.MeshError, match=r"FreeFEM.*cut short"):
        read("c.msh", "4 2 2\n0 0 1\n")


def test_salomes_unv(read, sizes):
    edge = "2 11 2 1 7 2\n0 0 0\n1 2\n"
    groups = "1 0 0 0 0 0 0 1\nbas côté\n8 2 0 0\n2 0 0 0 0 0 0 2\n12\n7 1 0 0 7 3 0 0\n3 0 0 0 0 0 0 0\nnone\n"
    text = f"    -1\n   164\n 1 SI: Meter (newton) 2\n    -1\n{UNV}{edge}    -1\n    -1\n  2467\n{groups}    -1\n"
    mesh = read("a.unv", text)
    assert mesh.volume == 3 and sizes(mesh) == {"bas côté": 2, "12": 3} and "'none'" in mesh.repairs[0]
    with pytest.warns(fk.FemkllmWarning, match="cells may be missing"):
        read("a.unv", text.replace(edge, ""))
    with pytest.raises(fk.MeshError, match="cut short"):
        read("a.unv", text[:-30])


@pytest.mark.parametrize("heavy", ["a:b.h5", r"C:\data\a:b.h5"])
def test_xdmf_under_a_path_with_a_colon(tmp_path, sizes, heavy):
    (folder := tmp_path / "C:").mkdir()
    with h5py.File(folder / "a:b.h5", "w") as file:
        file["x:0"] = POINTS
    np.array(HALVES, ">i4").tofile(folder / "cells.bin")
    (folder / "a.xdmf").write_text(
        f'<Xdmf><Domain><DataItem Name="x" Format="HDF" Dimensions="4 3">{heavy}:/x:0</DataItem><Grid>'
        """<Geometry><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem></Geometry>"""
        '<Topology Type="Triangle"><DataItem Format="Binary" Endian="Big" NumberType="Int" Dimensions="2 3">cells.bin'
        '</DataItem></Topology><Set Name="floor" SetType="Node"><DataItem Dimensions="2">0 1</DataItem></Set>'
        "</Grid></Domain></Xdmf>"
    )
    mesh = fk.Mesh.read(folder / "a.xdmf")
    assert mesh.volume == 6 and sizes(mesh) == {"floor": 2}


FLUENT = "(2 2)\n(10 (0 1 3 0))\n(10 (1 1 3 1 2)(\n0 0\n1 0\n0 1\n))\n(13 (3 1 3 3 2)(\n1 2 1 0\n2 3 1 0\n3 1 1 0\n))\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", FLUENT, "Fluent.*ParaView"),
        ("a.msh", '(0 "a comment")\n(2 3)\n(3010 (1 1 3 1 3)(', "Fluent"),
        ("a.mphtxt", "# Created by COMSOL Multiphysics.\n0 1\n", "COMSOL.*NASTRAN"),
        ("a.mphbin", "\0\1", "COMSOL"),
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM.*PrintVTK"),
        ("a.vtk", VTK.replace("UNSTRUCTURED_GRID", "TABLE") + "5\n", "variant of the format"),
        ("a.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$NodeData\n$EndNodeData\n", "holds a view"),
    ],
)
def test_a_file_that_may_be_valid_is_not_called_damaged(read, name, text, message):
    with pytest.raises(fk.MeshError, match=message) as refusal:
        read(name, text)
    assert "damaged" not in str(refusal.value).partition(name)[2]


def test_two_different_meshes_in_one_file_are_refused(tmp_path, read):
    texts = []
    for size in (1, 2):
        fk.Mesh.rectangle((size, 1), (1, 1)).write(tmp_path / "one.msh")
        texts.append((tmp_path / "one.msh").read_text())
    with pytest.raises(fk.MeshError, match="several different meshes"):
        read("two.msh", "".join(texts))


def test_bad_text_is_refused_by_a_numpy_that_only_warns(read, monkeypatch):
    def fromstring(text, sep):
        words = text.split()
        good = next((k for k, word in enumerate(words) if re.search(rb"[^\d.e+-]", word)), len(words))
        if good < len(words):
            warnings.warn("string or file could not be read to its end", DeprecationWarning, stacklevel=1)
        return np.array(words[:good], dtype=float)

    monkeypatch.setattr(np, "fromstring", fromstring)
    assert read("a.unv", UNV + "    -1\n").volume == 3
    for action in ("ignore", "error"):
        with warnings.catch_warnings(action=action), pytest.raises(fk.MeshError, match="text where a number belongs"):
            read("a.unv", UNV + "?\n2 41 2 1 7 3\n1 2 3\n    -1\n")


def test_netgens_periodicity_is_known(read):
    text = "mesh3d\ndimension\n2\nsurfaceelements\n2\n1 1 0 0 3 1 2 3\n1 1 0 0 3 1 3 4\npoints\n4\n"
    text += "0 0 0\n2 0 0\n2 3 0\n0 3 0\nidentifications\n2\n1 4 1\n2 3 1\nidentificationtypes\n1\n 2\nendmesh\n"
    with pytest.warns(fk.FemkllmWarning, match="periodic in y"):
        fk.FEM(read("a.vol", text))


@settings(max_examples=15)
@given(st.tuples(*[st.integers(1, 3)] * 3), st.booleans(), st.integers(0, 1000))
def test_solids_in_any_numbering_can_be_periodic(counts, wedges, seed):
    grid = fk.Mesh.box((2, 3, 5), counts)
    first, y, z = grid.cells[::6, 0], counts[0] + 1, (counts[0] + 1) * (counts[1] + 1)
    solids = first[:, None] + [0, 1, y + 1, y, z, z + 1, z + y + 1, z + y]
    if wedges:
        solids = solids[:, [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)]].reshape(-1, 6)
    numbers = np.random.default_rng(seed).permutation(len(grid.points))
    mesh = fk.Mesh(grid.points[np.argsort(numbers)], numbers[solids])
    assert (mesh.volume, mesh.boundary_measure) == pytest.approx((30, 62))
    assert len(fk.FEM(mesh, periodic=("x", "y", "z")).node_of_dof) == np.prod(counts)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1, 300)])
def test_sides_match_to_single_precision_but_no_further(dim, scale, offset):
    grid = (fk.Mesh.rectangle if dim == 2 else fk.Mesh.box)((0.7,) * dim, (7,) * dim)
    exact = scale * (grid.points + offset)
    rounded = exact * (1 + 2e-7 * np.random.default_rng(0).uniform(-1, 1, exact.shape))
    space = fk.FEM(fk.Mesh(rounded, grid.cells), periodic=("x", "y"))
    np.testing.assert_array_equal(space.dof_of_node, fk.FEM(grid, periodic=("x", "y")).dof_of_node)
    rounded[15, 1] += 0.01 * scale
    with pytest.raises(fk.MeshError, match="no node faces"):
        fk.FEM(fk.Mesh(rounded, grid.cells), periodic="x")


def test_a_thin_layer_at_a_periodic_side_stays_a_wall():
    grid = fk.Mesh.box((2, 1, 1), (2, 1, 1))
    points = np.where(grid.points == (1, -1, -1), 1e-6, grid.points)
    space = fk.FEM(fk.Mesh(points, grid.cells), periodic="x")
    assert (len(space.facets(None)), len(space.node_of_dof)) == (16, 8)
