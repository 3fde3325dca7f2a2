import gzip
import warnings

import meshio
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import python, shaken_box

import femkllm as fk
from femkllm.mesh import topology

NODES = [(0, 0), (2, 0), (2, 1), (0, 1), (1, 0.5)]
FAN = [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]


def rows(layout, table, shift=0):
    """Format each row, with its number from 1 as {k}."""
    return "".join(layout.format(*np.add(row, shift), k=k) + "\n" for k, row in enumerate(table, 1))


# The rectangle [0, 2] × [0, 1] as people's programs write it, and the name of its bottom side.
TEXTS = {
    "gaps.msh": (
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "the floor"\n$EndPhysicalNames\n$Nodes\n5\n'
        + rows("{k}000000000 {} {} 0", NODES)
        + "$EndNodes\n$Elements\n5\n9 1 2 7 1 1000000000 2000000000\n"
        + rows("{k} 2 2 7 1 {}000000000 {}000000000 {}000000000", FAN, 1)
        + "$EndElements\n",
        "the floor",
    ),
    "four.msh": (
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 1 1 0\n1 0 0 0 2 0 0 1 3 0\n1 0 0 0 2 1 0 0 0\n"
        "$EndEntities\n"
        "$Nodes\n1 5 1 5\n2 1 1 5\n1\n2\n3\n4\n5\n"
        + rows("{} {} 0 0.1 0.2", NODES)
        + "$EndNodes\n$Elements\n2 5 1 5\n1 1 1 1\n5 1 2\n2 1 2 4\n"
        + rows("{k} {} {} {}", FAN, 1)
        + "$EndElements\n",
        "3",
    ),
    "medit.mesh": (
        "MeshVersionFormatted 1\n# made by hand\nDimension\n2\nVertices 5\n"
        + rows("{} {} 0", NODES)
        + "Edges\n1\n1 2 6\nRequiredEdges 1 1\nTriangles 4\n"
        + rows("{} {} {} 1", FAN, 1)
        + "End\n",
        "6",
    ),
    "abaqus.inp": (
        "*Heading\n*Node\n1, 0., 0.\n** a comment\n2, 2., 0.\n*NODE\n"
        "3, 2., 1.\n4, 0., 1.\n5, 1., .5\n*Element, type=cpe3\n"
        + rows("{k}, {}, {}, {}", FAN, 1)
        + "*Elset, elset=first, generate\n1, 1, 1\n*Surface, type=ELEMENT, name=Floor\nfirst, S1\n",
        "Floor",
    ),
    "nodeset.inp": (
        "*NODE\n"
        + rows("{k}, {}, {}", NODES)
        + "*ELEMENT, TYPE=S3\n"
        + rows("{k}, {}, {}, {}", FAN, 1)
        + "*NSET, NSET=low\n1, 2,\n",
        "low",
    ),
    "nastran.bdf": (
        rows("GRID,{k},,{},{},0.", NODES) + "CBAR,9,4,1,2\n" + rows("CTRIA3,{k},1,{},{},{}", FAN, 1) + "ENDDATA\n",
        "4",
    ),
    "netgen.vol": (
        "mesh3d\ndimension\n2\nsurfaceelements\n4\n"
        + rows("1 1 0 0 3 {} {} {}", FAN, 1)
        + "edgesegmentsgi2\n1\n2 0 1 2 -1 -1 1 0 1 0 1 1\npoints\n5\n"
        + rows("{} {} 0", NODES)
        + "bcnames\n2\n1 default\n2 floor\nface_transparencies\n1\n1 1\nendmesh\n",
        "floor",
    ),
    "netgen2026.vol": (
        "mesh3d\ndimension\n2\nsurfaceelements\n4\n"
        + rows("1 1 0 0 3 {} {} {}", FAN, 1)
        + "edgesegmentsgi3\n1\n1 2 -1 -1 0 1 1\npoints\n5\n"
        + rows("{} {} 0", NODES)
        + "edgedescriptors\n2\n1 1 0 0 0 -1 1 0 default\n2 1 0 0 0 -1 1 0 floor\nendmesh\n",
        "floor",
    ),
    "polygons.vtk": (
        "# vtk DataFile Version 3.0\nfan\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n"
        + rows("{} {} 0", NODES)
        + "METADATA\nINFORMATION 0\n\nPOLYGONS 4 16\n"
        + rows("3 {} {} {}", FAN),
        None,
    ),
    "su2.su2": (
        "% made by hand\nNDIME= 2\nNELEM= 4\n"
        + rows("5 {} {} {} {k}", FAN)
        + "NPOIN= 5\n"
        + rows("{} {} {k}", NODES)
        + "NMARK= 1\nMARKER_TAG= lower wall\nMARKER_ELEMS= 1\n3 0 1\n",
        "lower wall",
    ),
    "colours.off": ("COFF 5 4 0\n" + rows("{} {} 0 1 0 0 1", NODES) + rows("3  {} {} {} 255 0 0", FAN), None),
    "quad.off": ("OFF\n# one face\n4 1 4\n" + rows("{} 7 {}", NODES[:4]) + "4 0 1 2 3\n", None),
    "relative.obj": (rows("v {} {} 0", NODES) + "vt 0 0\n" + rows("f {}/1 {}/1 {}/1", FAN, -5), None),
    "bare.stl": (
        "solid\n"
        + "".join(
            "facet\nouter loop\n" + rows("vertex {} {} 0", np.take(NODES, cell, 0)) + "endloop\nendfacet\n"
            for cell in FAN
        )
        + "endsolid\n",
        None,
    ),
    "triangle.ele": ("4 3 0\n" + rows("{k} {} {} {}", FAN, 1) + "# made by hand\n", "5"),
}
# meshio writes these, in the dimensions given.
WRITTEN = {
    "vtk": (2, 3), "vtu": (2, 3), "xdmf": (2, 3), "e": (2, 3), "med": (2, 3), "mesh": (2, 3), "meshb": (2, 3),
    "inp": (2, 3), "bdf": (2, 3), "vol": (2, 3), "xml": (2, 3), "msh": (2, 3), "stl": (2,), "obj": (2,),
    "off": (2,), "ply": (2,),
}  # fmt: skip


def write_text(folder, name, text):
    if name.endswith(".ele"):
        (folder / "triangle.node").write_text("5 2 0 1\n" + rows("{k} {} {} 1", NODES))
        (folder / "triangle.edge").write_text("2 1\n1 1 2 5\n2 1 5 0\n")
    (folder / name).write_bytes(text)
    return folder / name


def write_with_meshio(folder, suffix, dim):
    mesh, path = shaken_box(dim, 2, 0), folder / f"written.{suffix}"
    meshio.write(path, meshio.Mesh(topology.in_space(mesh.points), [(topology.SIMPLEX_NAMES[dim + 1], mesh.cells)]))
    return path


def named_measures(mesh):
    return {name: round(topology.measures(mesh.points, facets).sum(), 9) for name, facets in mesh.boundaries.items()}


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats(tmp_path, name, line_end, capfd):
    text, floor = TEXTS[name]
    mesh = fk.Mesh.read(write_text(tmp_path, name, text.replace("\n", line_end).encode()))
    assert (mesh.dim, mesh.volume, mesh.boundary_measure) == pytest.approx((2, 2, 6))
    assert named_measures(mesh) == ({floor: 2} if floor else {})
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("suffix", "dim"), [(suffix, dim) for suffix, dims in WRITTEN.items() for dim in dims])
def test_formats_that_meshio_writes(tmp_path, suffix, dim, capfd):
    path = write_with_meshio(tmp_path, suffix, dim)
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    capfd.readouterr()
    for file in [path] if suffix == "xdmf" else [path, packed]:
        mesh = fk.Mesh.read(file)
        assert (mesh.dim, mesh.volume, mesh.boundary_measure) == pytest.approx((dim, 1, 2 * dim))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["msh", "vtu", "vtk", "xdmf"])
@pytest.mark.parametrize("dim", [2, 3])
def test_names_survive_a_round_trip(tmp_path, suffix, dim, capfd):
    mesh = shaken_box(dim, 3, 0).with_boundaries({'é <"all"> & more': lambda x: x[0] < 2, "2": lambda x: x[0] < 0.3})
    mesh.write(tmp_path / f"out.{suffix}")
    again = fk.Mesh.read(tmp_path / f"out.{suffix}")
    np.testing.assert_array_equal(again.points, mesh.points)
    assert named_measures(again) == named_measures(mesh)
    assert capfd.readouterr() == ("", "") and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("version", [42, 51])
def test_binary_files_of_vtk_itself(tmp_path, version):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    mesh, reader, writer = shaken_box(3, 2, 0), vtkXMLUnstructuredGridReader(), vtkUnstructuredGridWriter()
    mesh.write(tmp_path / "in.vtu")
    reader.SetFileName(str(tmp_path / "in.vtu"))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / "out.vtk"))
    writer.SetFileVersion(version)
    writer.SetFileTypeToBinary()
    writer.Write()
    assert named_measures(fk.Mesh.read(tmp_path / "out.vtk")) == named_measures(mesh)


def test_exodus_side_sets(tmp_path):
    with netCDF4.Dataset(tmp_path / "one.exo", "w", format="NETCDF3_CLASSIC") as file:
        for size in (1, 3, 4):
            file.createDimension(f"n{size}", size)
        file.createVariable("coord", "f8", ("n3", "n4"))[:] = np.eye(4)[1:]
        cells = file.createVariable("connect1", "i4", ("n1", "n4"))
        cells[:], cells.elem_type = [[1, 2, 3, 4]], "TETRA4"
        for name, value in (("elem_ss1", 1), ("side_ss1", 4), ("ss_prop1", 30)):
            file.createVariable(name, "i4", ("n1",))[:] = value
    mesh = fk.Mesh.read(tmp_path / "one.exo")
    assert named_measures(mesh) == {"30": 0.5} and np.all(mesh.points[mesh.boundaries["30"], 2] == 0)


def test_xdmf_with_a_grid_of_facet_tags(tmp_path):
    def item(table, kind):
        shape = " ".join(map(str, np.shape(table)))
        numbers = " ".join(map(str, np.ravel(table)))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Precision="8">{numbers}</DataItem>'

    (tmp_path / "fenics.xdmf").write_text(
        f'<Xdmf Version="3.0"><Domain><Grid><Topology TopologyType="Triangle">{item(FAN, "Int")}</Topology>'
        f'<Geometry GeometryType="XY">{item(NODES, "Float")}</Geometry></Grid>'
        f'<Grid><Topology TopologyType="PolyLine" NodesPerElement="2">{item([[0, 1], [1, 2]], "Int")}</Topology>'
        f'<Attribute Name="tags" Center="Cell">{item([[4], [9]], "Int")}</Attribute></Grid></Domain></Xdmf>'
    )
    assert named_measures(fk.Mesh.read(tmp_path / "fenics.xdmf")) == {"4": 2, "9": 1}


GMSH_VARIANTS = """
import itertools, gmsh
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
for dim, order, recombine in ((2, 1, 0), (2, 3, 1), (3, 1, 0), (3, 2, 1)):
    gmsh.clear()
    geometry = gmsh.model.occ
    surface = geometry.addRectangle(0, 0, 0, 2, 1)
    if dim == 3:
        geometry.extrude([(2, surface)], 0, 0, 1, [2] if recombine else [], recombine=bool(recombine))
    geometry.synchronize()
    sides = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    gmsh.model.addPhysicalGroup(dim - 1, sides[:1], 5)
    gmsh.model.addPhysicalGroup(dim - 1, sides[:1], name="the floor")
    for name in ("body", "body again"):
        gmsh.model.addPhysicalGroup(dim, [1], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
    gmsh.option.setNumber("Mesh.RecombineAll", recombine and dim == 2)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    for values in itertools.product((2.2, 4.1), (0, 1), (0, 1), (0, 1)):
        for name, value in zip(("MshFileVersion", "Binary", "SaveAll", "SaveParametric"), values):
            gmsh.option.setNumber("Mesh." + name, value)
        gmsh.write("%d-%d-%s-%d%d%d.msh" % (dim, order, *values))
    for name in ("Binary", "SaveAll", "SaveParametric"):
        gmsh.option.setNumber("Mesh." + name, 0)
    for suffix in ("vtk", "mesh", "inp", "bdf", "su2", "med") if order == 1 else ("vtk", "inp", "bdf") * (dim - 2):
        gmsh.write(f"{dim}-{order}.{suffix}")
    gmsh.model.mesh.partition(3)
    gmsh.write(f"{dim}-{order}-parts.msh")
"""


def test_what_gmsh_itself_writes(tmp_path, gmsh_installed):
    python("-c", GMSH_VARIANTS, cwd=tmp_path)
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == 83
    for path in paths:
        mesh, dim = fk.Mesh.read(path), int(path.name[0])
        assert (mesh.dim, mesh.volume, mesh.boundary_measure) == pytest.approx((dim, 2, 4 * dim - 2), rel=1e-5), (
            path.name
        )
        if path.suffix == ".msh" and not path.match("*2.2-?1?.msh"):  # There, SaveAll drops the groups.
            assert named_measures(mesh) == {"5": 2, "the floor": 2}, path.name


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("nothing.msh", None, "cannot be opened"),
        ("empty.vtu", "", "empty"),
        ("pointer.msh", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("mesh.docx", "x", "unknown.*.msh"),
        ("part.geo", "Point(1) = {0, 0, 0};", "mesh it first"),
        ("script.msh", 'SystemCall "true";', r"no \$MeshFormat"),
        ("lines.mesh", "MeshVersionFormatted 2 Dimension 2 Vertices 2 0 0 0 1 0 0 Edges 1 1 2 0", "Physical Surface"),
        ("header.off", "OFF\n", "cut short"),
        ("boast.off", "OFF\n999999999999 1 0\n0 0 0\n", "header claims 999,999,999,999"),
        ("boast.msh", TEXTS["gaps.msh"][0].replace("$Nodes\n5", "$Nodes\n999999999999"), "more than the file holds"),
        (
            "boast.ply",
            "ply\nformat ascii 1.0\nelement vertex 999999999999\nend_header\n",
            "more than the file can hold",
        ),
        ("alone.ele", "1 3 0\n1 1 2 3\n", "alone.node, is missing"),
        ("generated.inp", "*Ngen\n1, 5\n", "only Abaqus can do"),
        ("loop.inp", "*Include, input=loop.inp\n", "includes itself"),
    ],
)
def test_unusable_files_are_refused_by_name(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(fk.MeshError, match=f"{name}: .*{message}"):
        fk.Mesh.read(tmp_path / name)


def sample(folder, name):
    if name in TEXTS:
        return write_text(folder, name, TEXTS[name][0].encode())
    return write_with_meshio(folder, name, 2)


def read_or_refuse(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.FemkllmWarning)
        try:
            return fk.Mesh.read(path)
        except fk.MeshError as error:
            assert path.name in str(error)
            return None


# OBJ and Abaqus have neither counts nor an end mark, so a file cut between two cells is a valid smaller mesh.
@pytest.mark.parametrize("name", [name for name in [*TEXTS, *WRITTEN] if not name.endswith(("obj", "inp"))])
def test_a_cut_file_is_refused_or_read_whole(tmp_path, name):
    path = sample(tmp_path, name)
    data, volume = path.read_bytes(), fk.Mesh.read(path).volume
    for length in range(len(data) - 1, 0, -max(1, len(data) // 150)):
        path.write_bytes(data[:length])
        mesh = read_or_refuse(path)
        assert mesh is None or mesh.volume == pytest.approx(volume), length


# HDF5 and netCDF are C libraries, whose reaction to a corrupt file is not ours to test.
@pytest.mark.parametrize("name", [name for name in [*TEXTS, *WRITTEN] if name not in ("e", "med")])
def test_a_corrupt_file_is_refused_or_read_as_a_valid_mesh(tmp_path, name, capfd):
    path = sample(tmp_path, name)
    data = path.read_bytes()
    capfd.readouterr()
    junk = st.binary(max_size=4) | st.sampled_from(
        [b"-1", b"99999999999", b"nan", b"1e999", b"\n", b" ", b"0.5", b"$", b"*"]
    )

    @settings(max_examples=60)
    @given(st.lists(st.tuples(st.integers(0, len(data)), st.integers(0, 6), junk), min_size=1, max_size=3))
    def check(edits):
        damaged = data
        for start, length, text in edits:
            damaged = damaged[:start] + text + damaged[start + length :]
        path.write_bytes(damaged)
        mesh = read_or_refuse(path)
        assert mesh is None or 0 < mesh.volume < np.inf

    check()
    assert capfd.readouterr() == ("", "")
