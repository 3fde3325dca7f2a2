"""Salome's MED, through h5py. meshio fails on names with accents, on cells with a centre node, and on many fields."""

from pathlib import Path
from typing import Any

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.text import decode
from femkllm.mesh.formats.numbers import open_hdf
from femkllm.mesh.raw import Block, RawMesh, unknown_type
from femkllm.mesh.tags import add_tagged

CELLS = {
    name: shape
    for shape, names in {
        "vertex": "PO1",
        "line": "SE2 SE3 SE4",
        "triangle": "TR3 TR6 TR7",
        "quad": "QU4 QU8 QU9",
        "tetra": "TE4 T10",
        "pyramid": "PY5 P13",
        "wedge": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for name in names.split()
}
POLYGONS = "POG"


def read_med(path: Path) -> RawMesh:
    with open_hdf(path) as file:
        meshes = list(file["ENS_MAA"])
        if len(meshes) != 1:
            raise MeshError(f"it holds {len(meshes)} meshes ({', '.join(meshes)}). Export the one that you want.")
        mesh = step = file["ENS_MAA"][meshes[0]]
        if "NOE" not in mesh:
            steps = [mesh[name] for name in mesh if "NOE" in mesh[name]]
            if len(steps) != 1:
                raise MeshError(f"its mesh has nodes at {len(steps)} times. Export it at one time.")
            step = steps[0]
        if "COO" not in step["NOE"]:
            raise MeshError("its mesh is a structured grid. Export it as an unstructured one.")
        families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(meshes[0], {})
        raw = RawMesh(step["NOE/COO"][()].reshape(int(mesh.attrs["ESP"]), -1).T, [])
        names = _groups_of_families(families.get("ELEME", {})) | _groups_of_families(families.get("NOEUD", {}))
        raw.groups = {name: [] for groups in names.values() for name in groups}
        for name, cells in step.get("MAI", {}).items():
            for block, chosen in _blocks(name, cells):
                raw.blocks.append(block)
                if "FAM" in cells:
                    add_tagged(raw, block, cells["FAM"][()][chosen], names, least=np.inf)
        if "FAM" in step["NOE"]:
            add_tagged(raw, Block("vertex", np.arange(len(raw.points))[:, None]), step["NOE/FAM"][()], names, np.inf)
    return raw


def _blocks(name: str, cells: Any) -> list[tuple[Block, Any]]:
    """Return the blocks of one type, each with its places among the cells of that type."""
    if name not in (*CELLS, POLYGONS):
        raise unknown_type(name)
    if "NOD" not in cells:
        raise MeshError("its cells are given by their faces. Export them with nodal connectivity.")
    nodes = cells["NOD"][()] - 1
    if name in CELLS:
        return [(Block.of(CELLS[name], nodes.reshape(-1, int(cells["NOD"].attrs["NBR"])).T), slice(None))]
    starts = cells["INN"][()] - 1
    sizes = np.diff(starts)
    return [
        (Block.of_corners(nodes[starts[:-1][sizes == size, None] + np.arange(size)]), sizes == size)
        for size in np.unique(sizes)
    ]


def _groups_of_families(families: Any) -> dict[int, list[str]]:
    """Return the groups that each family is in. Their names are rows of 80 bytes."""
    groups = {}
    for family in families.values():
        data = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
        names = [decode(data[start : start + 80].partition(b"\0")[0]).strip() for start in range(0, len(data), 80)]
        groups[int(family.attrs["NUM"])] = [name for name in names if name]
    return groups
