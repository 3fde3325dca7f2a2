"""Nastran's fields and coordinate systems."""

import numpy as np
import pytest

import femkllm as fk

GRIDS = "".join(f"GRID,{k + 1},,{k % 3}.,{k // 3 * 3}.,0.\n" for k in range(6))
FIRST = "CQUAD4  1       1       1       2       5       4\n"


@pytest.mark.parametrize(
    "second",
    [
        f"CQUAD4* {2:16}{1:16}{2:16}{3:16}*A\n$ a comment\n*A      {6:16}{5:16}\n",
        f"CQUAD4* {2:16}{1:16}{2:16}{3:16}*A\nCONM2,9,1\n*A      {6:16}{5:16}\n",
        "CQUAD4*,2,1,2,3\n*,6,5\n",
        "CQUAD4  2       1       2       3       6       5       30.     .1\n                        1.      1.\n",
        "cquad4,2,1,2,3,6,5,4,,+\n+,,,1.,1.,1.,1.\n",
        "CQUAD4\t2\t1\t2\t3\t6\t5\n",
        "CTRIA3,2,1,2,3,6,1\nCTRIA3,3,,2,6,5,45.\n",
    ],
)
def test_every_form_of_a_card(read, sizes, second):
    text = f"SOL 101\nCEND\nTITLE = a plate\nBEGIN BULK\n{GRIDS}{FIRST}{second}CBAR,7,12,1,4,0.,0.,1.\nENDDATA\n"
    mesh = read("plate.bdf", text)
    assert (mesh.volume, mesh.boundary_measure, sizes(mesh)) == (6, 10, {"12": 3})


def test_numbers_may_leave_out_their_e(read):
    text = "GRID    1               -1.-1   0.\nGRID,2,,1.+1,0.\nGRID,3,,1.5D0,2.E-1\nCTRIA3,1,1,1,2,3\nENDDATA\n"
    assert read("a.bdf", text).points.tolist() == [[-0.1, 0], [10, 0], [1.5, 0.2]]


# The system 1 has its origin at (1, 2, 3), and its x, y and z along y, z and x.
@pytest.mark.parametrize(
    ("cards", "node", "place"),
    [
        ("CORD2R,1,,1.,2.,3.,5.,2.,3.\n,2.,4.,3.", "1,4.,5.,6.", (7, 6, 8)),
        ("CORD2C,1,,1.,2.,3.,5.,2.,3.\n,2.,4.,3.", "1,2.,90.,6.", (7, 2, 5)),
        ("CORD2S,1,,1.,2.,3.,5.,2.,3.\n,2.,4.,3.", "1,2.,60.,90.", (2, 2, 3 + 3**0.5)),
        ("CORD2C,1,,1.,2.,3.,5.,2.,3.\n,2.,4.,3.\nGRDSET,,1", ",2.,90.,6.", (7, 2, 5)),
        ("CORD2R,2,1,0.,0.,1.,0.,0.,2.\n,1.,0.,1.\nCORD2R,1,,1.,2.,3.,5.,2.,3.\n,2.,4.,3.", "2,4.,5.,6.", (8, 6, 8)),
        ("CORD1R,8,1,2,3,1,1,2,3", "1,4.,5.,6.", (6, 4, 5)),
    ],
)
def test_nodes_in_coordinate_systems(read, cards, node, place):
    text = (
        f"GRID,1,0,0.,0.,0.\nGRID,2,0,1.,0.,0.\nGRID,3,0,0.,1.,0.\nGRID,4,{node}\n{cards}\nCTETRA,1,1,1,2,3,4\nENDDATA"
    )
    np.testing.assert_allclose(read("a.bdf", text).points, [(0, 0, 0), (1, 0, 0), (0, 1, 0), place], atol=1e-12)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ("CTRIAX6,2,1,2,7,3,8,6,9", "'CTRIAX6' are not supported"),
        ("GRDSET,,4", "coordinate system 4"),
        ("GRDSET,,4\nCORD2R,4,4,0.,0.,0.,0.,0.,1.\n,1.", "coordinate system 4"),
        ("=,*1,=,*1,*1,*1,*1", "repeats fields"),
        ("CQUAD4,2,1,2,3,6", "CQUAD4 2 lacks nodes"),
        ("CBAR,2,5,2,3", "group '5' belong to no cell"),
    ],
)
def test_refusals(read, cards, message):
    with pytest.raises(fk.MeshError, match=message):
        read("bad.bdf", f"{GRIDS}{FIRST}{cards}\nENDDATA\n")
