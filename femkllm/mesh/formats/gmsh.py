"""gmsh's formats 2.2 and 4.1, in text and binary.

meshio cannot read files saved with SaveAll or with parametric nodes, keeps one physical group of an entity,
and allocates by the largest node label; gmsh itself needs graphics libraries, and runs scripts.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from femkllm._support.errors import MeshError
from femkllm._support.text import decode
from femkllm._support.types import Floats, Ints
from femkllm.mesh.formats import through_meshio
from femkllm.mesh.formats.numbers import NodeLabels, Numbers, damaged
from femkllm.mesh.raw import SHAPES, Block, RawMesh

# meshio's table lacks the incomplete elements of higher order.
CELL_TYPES = {**gmsh_to_meshio_type, 20: "triangle9", 22: "triangle12", 24: "triangle15", 32: "tetra22", 33: "tetra28"}
CELL_TYPES |= {
    39: "quad12",
    40: "quad16",
    41: "quad20",
    99: "hexahedron32",
    111: "wedge24",
    118: "pyramid30",
    137: "tetra16",
}
SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n?")

Cells = tuple[int, Ints, Ints]  # a type, the node labels of each cell, and the physical groups that all are in


def read_gmsh(path: Path) -> RawMesh:
    data = path.read_bytes()
    if b"$MeshFormat" not in data[:100_000]:
        if data.lstrip().startswith(b"("):  # This is what meshio writes under the suffix .msh.
            return through_meshio.read_with("ansys", path)
        raise MeshError(
            "this is not a gmsh mesh of version 2 or later, as it has no $MeshFormat. Save it again with a "
            "current gmsh, or in another format such as .vtu."
        )
    sections = defaultdict(list)
    for name, content in _sections(data):
        sections[name].append(content)
    del data
    line, _, marker = sections["MeshFormat"][0].lstrip().partition(b"\n")
    version, binary, size = (float(word) for word in line.split())
    if version == 4.0 and not any(re.search(rb"(?m)^\d+ [12] 1 \d+\s*$", nodes) for nodes in sections["Nodes"]):
        return through_meshio.read_with("gmsh", path)
    if not (2 <= version < 3 or version == 4.1) or size not in (4, 8):
        raise MeshError(
            f"this variant of gmsh's format {version:g} is not supported. Save the mesh with `-format msh41`."
        )
    byte_order = None if not binary else "<" if marker.startswith(b"\x01") else ">"
    if not sections["Elements"]:
        raise damaged("it has no $Elements")
    if version < 3:
        nodes, cells = _read_version_2(sections, byte_order)
    else:
        nodes, cells = _read_version_4(sections, byte_order, f"u{size:.0f}")
    return _assemble(nodes, cells, _physical_names(sections["PhysicalNames"]))


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := SECTION.search(data, position):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        yield name, data[start.end() : end]
        position = end + 4 + len(name)


def _physical_names(sections: list[bytes]) -> dict[tuple[int, int], str]:
    lines = re.findall(r'^[ \t]*(\d+)[ \t]+(-?\d+)[ \t]+"?(.*?)"?[ \t]*$', decode(b"\n".join(sections)), re.MULTILINE)
    return {(int(dim), abs(int(tag))): name for dim, tag, name in lines}


def _node_count(cell_type: int) -> int:
    if cell_type not in CELL_TYPES:
        raise MeshError(
            f"gmsh's element type {cell_type} is not supported. Save the mesh with elements of order 1 or 2."
        )
    shape, digits = re.findall(r"(\D+)(\d*)", CELL_TYPES[cell_type])[0]
    return int(digits or SHAPES[shape][1] or 0)


def _assemble(nodes: list[tuple[Ints, Floats]], cells: list[Cells], names: dict[tuple[int, int], str]) -> RawMesh:
    labels = NodeLabels(np.concatenate([np.zeros(0, dtype=int), *(labels for labels, _ in nodes)]))
    raw = RawMesh(np.concatenate([points for _, points in nodes]), [])
    for cell_type, cell_nodes, groups in cells:
        block = Block.of(CELL_TYPES[cell_type], cell_nodes)
        if block.dim:  # A physical point is no wall.
            raw.blocks.append(Block(block.shape, labels.places(block.corners), block.higher_order))
            for tag in np.abs(groups[groups != 0]).tolist():
                # The same number may stand for a group of lines and for one of surfaces; cleaning picks the facets.
                raw.add_to_group(names.get((block.dim, tag)) or str(tag), raw.blocks[-1])
    return raw


def _counted(name: str, section: bytes, byte_order: str | None) -> tuple[int, Numbers]:
    """Split a section of version 2 into its count, which is text even in a binary file, and the rest."""
    count, _, rest = section.lstrip().partition(b"\n")
    return Numbers(name, count).count(), Numbers(name, rest, byte_order)


def _read_version_2(
    sections: dict[str, list[bytes]], byte_order: str | None
) -> tuple[list[tuple[Ints, Floats]], list[Cells]]:
    nodes = []
    for section in sections["Nodes"]:
        count, numbers = _counted("$Nodes", section, byte_order)
        nodes.append(numbers.labelled_points(count))
        numbers.finish()
    for section in sections["ParametricNodes"]:
        count, numbers = _counted("$ParametricNodes", section, byte_order)
        for _ in range(count):
            nodes.append(numbers.labelled_points(1))
            numbers.floats(int(numbers.ints(2)[0]) % 3)  # one parameter on a curve, two on a surface
        numbers.finish()

    runs = defaultdict(list)
    for section in sections["Elements"]:
        count, numbers = _counted("$Elements", section, byte_order)
        for cell_type, tags, rows in _runs(numbers.remaining_ints(), binary=byte_order is not None):
            runs[cell_type].append(np.column_stack([rows[:, 0] * bool(tags), rows[:, tags:]]))
            count -= len(rows)
        if count:
            raise damaged("$Elements does not hold as many elements as its header claims")
    cells = []
    for cell_type, parts in runs.items():
        rows = np.concatenate(parts)
        # Cutting where the group changes keeps the cells in the file's order.
        changes = np.flatnonzero(np.diff(rows[:, 0])) + 1
        if len(changes) > 1000:
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            changes = np.flatnonzero(np.diff(rows[:, 0])) + 1
        cells += [(cell_type, part[:, 1:], part[0, :1]) for part in np.split(rows, changes)]
    return nodes, cells


def _runs(data: Ints, *, binary: bool) -> Iterator[tuple[int, int, Ints]]:
    """Yield the type, the number of tags, and the rows of tags and nodes of each run of like elements.

    A text row is: label, type, tags, …. A binary block is: type, count, tags, and `count` rows of label, ….
    """
    position = 0
    while position < len(data):
        header = data[position : position + 3].tolist()
        if len(header) < 3 or header[2] < 0 or (binary and header[1] < 1):
            raise damaged("an element in $Elements is incomplete")
        cell_type, count, tags = header if binary else (header[1], 1, header[2])
        width = tags + _node_count(cell_type) + binary
        stride = 3 + count * width
        available = (len(data) - position) // stride
        if not available:
            raise damaged("an element in $Elements is incomplete")
        length = 1
        while length < available:  # Doubling keeps the search linear however short the runs are.
            window = data[position + length * stride :][: min(length, available - length) * stride].reshape(-1, stride)
            differs = np.flatnonzero((window[:, 1 - binary : 3] != header[1 - binary :]).any(axis=1))
            length += differs[0] if differs.size else len(window)
            if differs.size:
                break
        rows = data[position : position + length * stride].reshape(length, stride)[:, 3:].reshape(-1, width)
        yield cell_type, tags, rows[:, int(binary) :]
        position += length * stride


def _read_version_4(
    sections: dict[str, list[bytes]], byte_order: str | None, size: str
) -> tuple[list[tuple[Ints, Floats]], list[Cells]]:
    groups: dict[tuple[int, int], Ints] = {}
    for name in ("Entities", "PartitionedEntities"):
        for section in sections[name]:
            groups |= _entity_groups(Numbers(f"${name}", section, byte_order), size, name != "Entities")

    nodes, cells = [], []
    for name in ("Nodes", "Elements"):
        for section in sections[name]:
            numbers = Numbers(f"${name}", section, byte_order)
            blocks, total, _, _ = numbers.ints(4, size).tolist()
            for _ in range(blocks):
                (dim, entity, kind), count = numbers.ints(3).tolist(), numbers.count(size)
                total -= count
                if name == "Nodes":
                    width = 3 + dim * bool(kind)
                    labels = numbers.ints(count, size)
                    nodes.append((labels, numbers.floats(count * width).reshape(count, width)[:, :3]))
                else:
                    width = 1 + _node_count(kind)
                    rows = numbers.ints(count * width, size).reshape(count, width)
                    cells.append((kind, rows[:, 1:], groups.get((dim, entity), np.zeros(0, dtype=int))))
            numbers.finish()
            if total:
                raise damaged(f"${name} does not hold as many as its header claims")
    return nodes, cells


def _entity_groups(numbers: Numbers, size: str, partitioned: bool) -> dict[tuple[int, int], Ints]:
    """Return the physical groups of each entity, by its dimension and tag."""
    if partitioned:
        numbers.count(size)
        numbers.ints(2 * numbers.count(size))  # ghost entities
    groups = {}
    for dim, count in enumerate(numbers.ints(4, size).tolist()):
        for _ in range(count):
            tag, parent_dim = numbers.count(), dim
            if partitioned:
                parent_dim = int(numbers.ints(2)[0])
                numbers.ints(numbers.count(size))
            numbers.floats(6 if dim else 3)
            tags = numbers.ints(numbers.count(size))
            groups[dim, tag] = tags if parent_dim == dim else tags[:0]  # A cut between partitions is no wall.
            if dim:
                numbers.ints(numbers.count(size))  # its own boundary
    return groups
