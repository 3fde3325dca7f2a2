"""Abaqus's parts, instances, sets and surfaces, on a 2 × 3 plate of two cells."""

import numpy as np
import pytest

import femkllm as fk
from femkllm.mesh.formats.abaqus_elements import element_kind

NODES = "*Node\n1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n4, 0., 3.\n5, 1., 3.\n6, 2., 3.\n"
PLATE = NODES + "*Element, type=CPS4R, elset=all\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"


def assembly(part="", instances="*Instance, name=A, part=Plate\n*End Instance\n", rest=""):
    return f"*Part, name=Plate\n{PLATE}{part}*End Part\n*Assembly, name=Assembly\n{instances}{rest}*End Assembly\n"


def test_names_and_numbers_belong_to_their_scope(read, sizes):
    text = assembly(
        part="*Nset, nset=Set-1\n1, 2, 3\n*Elset, elset=end\n2\n*Surface, name=Right\nend, S2\n",
        rest="*Node\n1, 5., 5., 0.\n*Nset, nset=RP\n1,\n*Nset, nset=Set-1, instance=a\n1, 4\n"
        '*Nset, nset="a, b"\nA.4, A.5\n*Surface, name=Top\nAssembly.A.end, S3\nA.1, S3\n'
        "*Element, type=SPRINGA, elset=springs\n1, A.1, 1\n*Element, type=T2D2, elset=bar\n2, A.5, A.6\n",
    )
    mesh = read("scopes.inp", text + "*Part, name=Spare\n*Node\n1, 9., 9.\n*Element, type=U1\n1, 1\n*End Part\n")
    assert mesh.volume == 6
    assert sizes(mesh) == {"Set-1": 3, "A.Set-1": 2, "Right": 3, "a, b": 1, "Top": 2, "bar": 1}
    assert all(word in " ".join(mesh.repairs) for word in ("'Spare'", "'RP'", "SPRINGA", "'end'"))


def test_instances_are_shifted_and_then_turned(read, sizes):
    instances = (
        "*Instance, name=A, part=Plate\n-5., 0., 0.\n*End Instance\n"
        "*Instance, name=B, part=Plate\n10., 0., 0.\n10., 1., 0., 10., 1., 2., 90.\n*End Instance\n"
    )
    mesh = read("two.inp", assembly("*Nset, nset=floor, generate\n1, 3\n", instances))
    assert mesh.volume == pytest.approx(12) and sizes(mesh) == {"A.floor": 2, "B.floor": 2}
    for name, ends in (("A.floor", [(-5, 0), (-3, 0)]), ("B.floor", [(11, 1), (11, 3)])):
        np.testing.assert_allclose(mesh.points[np.unique(mesh.boundaries[name])[[0, -1]]], ends, atol=1e-12)


def test_instances_that_touch_can_be_welded(read, sizes):
    instances = "*Instance, name=A, part=Plate\n*End Instance\n*Instance, name=B, part=Plate\n2., 0.\n*End Instance\n"
    mesh = read("two.inp", assembly("", instances, "*Nset, nset=s\nA.2, A.3, B.2, B.99\n"), weld=True)
    assert mesh.boundary_measure == 14 and sizes(mesh) == {"s": 2}


def test_an_instance_may_hold_its_own_mesh_and_parts_may_stand_alone(read):
    own = f"*Part, name=P\n*End Part\n*Assembly\n*Instance, name=A, part=P\n0., 1.\n{PLATE}*End Instance\n"
    assert read("own.inp", own).points.min(axis=0).tolist() == [0, 1]
    assert read("alone.inp", f"*Part, name=P\n{PLATE}*End Part\n").volume == 6


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("*Surface, name=s\n1,\n", 5),
        ("*Surface, name=s\n,\n", 10),
        ("*Surface, name=s\nall, EDGE\n", 10),
        ("*Nset, nset=n\n1, 4\n*Surface, type=NODE, name=s\nn, 1.\n5\n", 4),
        ("*Nset, nset=s, elset=all\n", 10),
        ("*Nset, nset=n\n1\n*Nset, nset=s\nn, 2\n*NSET, NSET=S\n3\n", 2),
        ("*Nset, nset=s,\n generate\n1, 4, 3\n", 3),
        ("*Surface,\n type=ELEMENT,\n name=s\n1, S4\n", 3),
        ("*Surface, name=s,\nall, S1\n", 2),
        ("*Element, type=T2D2, elset=e\n3, 1, 4\n*Surface, name=s\ne, SPOS\n", 3),
        ("*Node\n7, 0., 1.5\n*Element, type=T2D3, elset=s\n3, 1, 7, 4\n", 3),
        ("*Node\n7, , 1.5\n*Element, type=B22, elset=s\n3, 1, 4, 7\n", 3),
        *(
            (f"*Surface, name=a\n1,\n*Surface, name=b\nall, S1\n*Surface, name=s, combine={how}\na, b\n", size)
            for how, size in (("UNION", 6), ("INTERSECTION", 1), ("DIFFERENCE", 4))
        ),
    ],
)
def test_every_kind_of_surface_and_set(read, sizes, text, size):
    assert sizes(read("sets.inp", PLATE + text))["s"] == size


def test_a_surface_and_sets_of_one_name_stay_apart(read, sizes):
    text = "*Element, type=T2D2, elset=s\n3, 1, 2\n*Nset, nset=s\n4, 5, 6\n*Surface, name=s\n1, S4\n"
    assert sizes(read("same.inp", PLATE + text)) == {"s": 3, "s (elements)": 1, "s (nodes)": 2}


def test_tables_in_other_files_and_over_several_lines(read, tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.removeprefix("*Node\n"))
    assert (
        read(
            "a.inp", "*Node, input=nodes.txt\n*Element, type=CPS4,\n elset=e\n1, 1,\n2, 5,\n4,\n2, 2, 3, 6, 5,\n"
        ).volume
        == 6
    )


def test_notes_and_warnings(read):
    assert "axisymmetric cells (CAX4R)" in read("a.inp", PLATE.replace("CPS4R", "CAX4R")).repairs[0]
    assert "'rigid'" in read("a.inp", PLATE + "*Surface, type=SEGMENTS, name=rigid\nSTART, 0., 0.\n").repairs[-1]
    with pytest.warns(fk.FemkllmWarning, match="'nowhere', which it has not defined"):
        read("a.inp", PLATE + "*Surface, name=s\nnowhere, S1\n")
    with pytest.warns(fk.FemkllmWarning, match="such as number 3, so cells may be missing"):
        read("a.inp", PLATE + "*Elset, elset=e\n2, 3\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLATE + "*Surface, name=s\n1, S5\n", "S5 of a quad"),
        (PLATE + "*Element, type=CINPE4\n3, 1, 2, 5, 4\n", "'CINPE4' are not supported"),
        (PLATE + "3, 1, 2\n", "element 3 .* lacks nodes"),
        (PLATE.replace("1., 3.", "<a>, 3."), "PARAMETER"),
        (assembly(instances="*Instance, name=A, part=Other\n"), "'A' is missing"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(fk.MeshError, match=message):
        read("bad.inp", text)


@pytest.mark.parametrize(
    ("shape", "names"),
    {
        "line": "T2D2:2 T3D3:3 B21:2 B32:3 B33:2 DC1D2:2 R2D2:2 SAX1:2 SAX2:3",
        "triangle": "CPS3:3 CPE6MH:6 CPEG3:3 DC2D6:6 CAX3:3 STRI3:3 STRI65:6 R3D3:3 SFM3D3:3 DS3:3",
        "quad": "CPE8R:8 COH2D4:4 CGAX4:4 DCAX8:8 S4R5:4 S9R5:9 M3D9:9 AC2D4:4",
        "tetra": "C3D4H:4 C3D10M:10 DC3D10:10 AC3D4:4",
        "pyramid": "C3D5:5 C3D13:13",
        "wedge": "C3D15V:15 SC6R:6 COH3D6:6",
        "hexahedron": "C3D8I:8 C3D20R:20 C3D27:27 COH3D8:8 GK3D8:8 SC8R:8 CSS8:8 EC3D8R:8 DCC3D8:8 Q3D8:8",
    }.items(),
)
def test_element_types(shape, names):
    for name, nodes in (item.split(":") for item in names.split()):
        assert (element_kind(name).shape, element_kind(name).nodes) == (shape, int(nodes)), name
