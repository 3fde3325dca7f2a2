"""Exodus II, through netCDF4. meshio reads no side sets, which name the boundary here, and fails on TETRA4."""

from pathlib import Path
from typing import Any

import numpy as np

from femkllm._support.errors import MeshError
from femkllm.mesh.formats.numbers import damaged
from femkllm.mesh.raw import Block, RawMesh

SHAPES = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid", "WED": "wedge"}
SHAPES |= {"HEX": "hexahedron", **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "line"), "SPH": "vertex"}
# The corners of the sides 1, 2, … of each shape.
SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)],
    "pyramid": [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)],
    "wedge": [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)],
    "hexahedron": [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
}


def read_exodus(path: Path) -> RawMesh:
    import netCDF4

    # From a file on disk, netCDF would make up zeros for whatever is cut off. From memory it refuses.
    with netCDF4.Dataset("mesh", memory=path.read_bytes() + bytes(4)) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        data = file.variables
        if any(variable.size > 1000 * path.stat().st_size for variable in data.values()):
            raise damaged("its header claims more than the file can hold")
        axes = data["coord"][:] if "coord" in data else [data[f"coord{a}"][:] for a in "xyz" if f"coord{a}" in data]
        raw = RawMesh(np.column_stack(list(axes)), [])
        first_sides = []
        for k in _numbers(data, "connect"):
            kind, nodes = data[f"connect{k}"].elem_type.upper(), data[f"connect{k}"][:] - 1
            if kind[:3] not in SHAPES:
                raise MeshError(f"the element type {kind!r} is not supported. Export triangles or tetrahedra.")
            raw.blocks.append(
                Block.of("triangle" if kind[:3] == "SHE" and nodes.shape[1] == 3 else SHAPES[kind[:3]], nodes)
            )
            # A shell's sides 1 and 2 are its two faces.
            shell = "SHELL" in kind or (kind[:3] == "TRI" and len(axes) == 3)
            first_sides.append(3 if shell else 1)

        for k in _numbers(data, "elem_ss"):
            elements, sides = data[f"elem_ss{k}"][:].astype(np.int64) - 1, data[f"side_ss{k}"][:]
            for block, first_side in zip(raw.blocks, first_sides, strict=True):
                inside = (elements >= 0) & (elements < len(block.corners))
                for side, corners in enumerate(SIDES.get(block.shape, []), first_side):
                    if len(chosen := elements[inside & (sides == side)]):
                        raw.add_to_group(_name(data, "ss", k), Block.of_corners(block.corners[chosen][:, corners]))
                elements -= len(block.corners)
        for k in _numbers(data, "node_ns"):
            raw.add_to_group(_name(data, "ns", k), Block("vertex", data[f"node_ns{k}"][:][:, None] - 1))
    return raw


def _numbers(data: dict[str, Any], prefix: str) -> list[int]:
    return sorted(int(key[len(prefix) :]) for key in data if key.startswith(prefix) and key[len(prefix) :].isdecimal())


def _name(data: dict[str, Any], kind: str, k: int) -> str:
    """Return the name of the k-th side set or node set, or else its number."""
    name = data[f"{kind}_names"][k - 1].tobytes().split(b"\0")[0].strip() if f"{kind}_names" in data else b""
    return name.decode(errors="replace") or str(data[f"{kind}_prop1"][k - 1] if f"{kind}_prop1" in data else k)
