"""XDMF. meshio reads files of one grid, and none under a path with a colon; FEniCS adds grids of tags or of times."""

from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.types import Floats, Ints
from femkllm.mesh.formats.numbers import Numbers, damaged, open_hdf, whole
from femkllm.mesh.raw import Block, RawMesh, unknown_type
from femkllm.mesh.tags import add_cell_data

# By its number in a mixed topology: each type's names, its shape, and its nodes, where these do not vary.
TYPES = {
    1: ("polyvertex", "vertex", 0),
    2: ("polyline", "line", 0),
    3: ("polygon", "polygon", 0),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line", 3),
    35: ("quadrilateral_9 quad_9", "quad", 9),
    36: ("triangle_6 tri_6", "triangle", 6),
    37: ("quadrilateral_8 quad_8", "quad", 8),
    38: ("tetrahedron_10 tet_10", "tetra", 10),
    39: ("pyramid_13", "pyramid", 13),
    40: ("wedge_15", "wedge", 15),
    41: ("wedge_18", "wedge", 18),
    48: ("hexahedron_20 hex_20", "hexahedron", 20),
    49: ("hexahedron_24 hex_24", "hexahedron", 24),
    50: ("hexahedron_27 hex_27", "hexahedron", 27),
}
NUMBERS = {name: number for number, (names, _, _) in TYPES.items() for name in names.split()}


def read_xdmf(path: Path) -> RawMesh:
    root = ElementTree.parse(path).getroot()
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Temporal":
            collection[:] = collection.findall("Grid")[:1]
    file, geometry = _File(path, root), root.find(".//Geometry")
    grids = [(grid, topology) for grid in root.iter("Grid") for topology in grid.findall("Topology")]
    if not grids or geometry is None:
        raise MeshError("it has no grid with a Topology and a Geometry. Give the file that holds the mesh itself.")

    raw, parts = RawMesh(file.points(geometry), []), []
    for grid, topology in grids:
        for own in grid.findall("Geometry"):
            if own is not geometry and not np.array_equal(file.points(own), raw.points):
                raise MeshError("it holds several grids with different nodes. Merge them, or save only one.")
        parts.append(file.cells(topology))
        raw.blocks += [block for block, _ in parts[-1]]  # Cell tags repeat the cells, whose copies the cleaning drops.
    for (grid, _), cells in zip(grids, parts, strict=True):
        blocks, count, data = [block for block, _ in cells], sum(len(places) for _, places in cells), {}
        for attribute in grid.findall("Attribute") if any(block.dim == raw.dim - 1 for block in blocks) else []:
            if attribute.get("Center") == "Cell" and (values := file.values(attribute)[0].ravel()).size == count:
                data[attribute.get("Name", "")] = [values[places] for _, places in cells]
        add_cell_data(raw, blocks, data, raw.dim - 1, {})
        for group in grid.findall("Set"):
            kind, members = group.get("SetType") or group.get("Type"), whole(file.values(group)[0].ravel(), "a set")
            chosen = [Block(block.shape, block.corners[np.isin(places, members)]) for block, places in cells]
            blocks = {"Cell": chosen, "Node": [Block("vertex", members[:, None])]}.get(kind or "", [])
            raw.groups.setdefault(group.get("Name", "set"), []).extend(blocks)
    return raw


class _File:
    def __init__(self, path: Path, root: Element) -> None:
        self._folder, self._root = path.parent, root

    def points(self, geometry: Element) -> Floats:
        geometry = self._followed(geometry)
        kind, arrays = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper(), self.values(geometry)
        if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
            raise MeshError(f"its geometry of the type {kind} is not supported. Save an unstructured grid.")
        return np.column_stack([a.ravel() for a in arrays]) if "_" in kind else arrays[0].reshape(-1, len(kind))

    def cells(self, topology: Element) -> list[tuple[Block, Ints]]:
        """Return the blocks, each with its cells' places in the grid."""
        topology = self._followed(topology)
        name = topology.get("TopologyType") or topology.get("Type") or ""
        if name.lower() not in (*NUMBERS, "mixed"):
            raise unknown_type(name)
        data, base = whole(self.values(topology)[0], "the topology"), int(topology.get("BaseOffset", 0))
        if name.lower() == "mixed":
            tables = _unmixed(data.ravel().tolist())
        else:
            number = NUMBERS[name.lower()]
            nodes = TYPES[number][2] or int(topology.get("NodesPerElement", data.shape[1] if data.ndim > 1 else number))
            tables = [(number, data.reshape(-1, nodes), np.arange(data.size // nodes))]
        blocks = []
        for number, rows, places in tables:
            if number in (1, 2) and rows.shape[1] > number:  # Chains of points or lines.
                places = np.repeat(places, rows.shape[1] + 1 - number)
                rows = np.lib.stride_tricks.sliding_window_view(rows, number, axis=1).reshape(-1, number)
            blocks.append((Block.of(TYPES[number][1], rows - base), places))
        return blocks

    def values(self, element: Element) -> list[Any]:
        return [self._array(self._followed(item)) for item in element.findall("DataItem")]

    def _followed(self, element: Element) -> Element:
        if not (reference := element.get("Reference")):
            return element
        place = ((element.text or "") if reference == "XML" else reference).strip()
        if (target := self._root.find("./" + place.removeprefix("/Xdmf/"))) is None:
            raise MeshError(f"it refers to {place}, which it does not hold. Save the mesh in one file.")
        return target

    def _array(self, item: Element) -> Any:
        form, text = item.get("Format", "XML"), (item.text or "").strip()
        if item.get("ItemType", "Uniform") != "Uniform" or form not in ("XML", "HDF", "Binary"):
            raise MeshError(f"its data of the kind {item.get('ItemType', form)} are not supported. Save plain arrays.")
        if form == "HDF":
            return self._from_hdf(text)
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        if form == "XML":
            values: Any = Numbers("a DataItem", text).remaining_floats()
            values = values if kind == "float" else whole(values, "a DataItem")
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            size = 1 if kind.endswith("char") else int(item.get("Precision", 4))
            dtype = f"{order}{'i' if kind == 'char' else kind[0]}{size}"
            values = np.fromfile(self._beside([text])[0], dtype, offset=int(item.get("Seek", 0)))[: np.prod(shape)]
        if values.size != np.prod(shape):
            raise damaged(f"a DataItem of the dimensions {shape} holds {values.size:,} numbers")
        return values.reshape(shape)

    def _from_hdf(self, text: str) -> Any:
        # Both the file's path and the array's may hold colons.
        colons = [k for k, letter in enumerate(text) if letter == ":"]
        path, k = self._beside([text[:colon] for colon in colons] or [text])
        with open_hdf(path) as file:
            return file[text[colons[k] + 1 :]][()]

    def _beside(self, names: list[str]) -> tuple[Path, int]:
        """Return the first of the files that exists. One with another machine's path is looked for beside this one."""
        for k, name in enumerate(names):
            for path in (self._folder / name, self._folder / PureWindowsPath(name).name):
                if path.is_file():
                    return path, k
        name = PureWindowsPath(next((name for name in names if "." in name), names[0])).name
        raise MeshError(f"its data are in {name}, which is missing. Keep the two files together.")


def _unmixed(data: list[int]) -> list[tuple[int, Ints, Ints]]:
    """Return the type, the nodes and the places of each kind of cell."""
    rows: dict[tuple[int, int], list[list[int]]] = {}
    position = place = 0
    while position < len(data):
        number, start = data[position], position + 1
        if number not in TYPES:
            raise unknown_type(number)
        if not (nodes := TYPES[number][2]):
            nodes, start = sum(data[start : start + 1]), start + 1
        position = start + nodes
        if nodes < 1 or position > len(data):
            raise damaged("a cell of its topology is incomplete")
        rows.setdefault((number, nodes), []).append([place, *data[start:position]])
        place += 1
    tables = {key: np.array(table) for key, table in rows.items()}
    return [(number, table[:, 1:], table[:, 0]) for (number, _), table in tables.items()]
