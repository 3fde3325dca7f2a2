"""Formats that are counted tables of numbers: Triangle and TetGen, OFF, and Medit.

Of these, meshio reads no 2D Triangle files, only triangles from OFF, and only one layout of Medit's
keywords; and it never returns from a file that ends after its header.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.types import Floats, Ints
from femkllm.mesh.formats.numbers import NodeLabels, Numbers, damaged, read_text, whole
from femkllm.mesh.raw import SHAPES, Block, RawMesh

# Medit's keywords, and how many nodes their cells have.
MEDIT_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}


def _lines(path: Path) -> list[str]:
    """Return the lines that hold more than a comment."""
    lines = [line for line in re.sub("#.*", "", read_text(path)).split("\n") if line.strip()]
    if not lines:
        raise MeshError(f"{path.name} is empty but for comments. Export the mesh again.")
    return lines


def _table(what: str, lines: list[str], count: int, columns: int) -> Floats:
    """Return the first `columns` numbers of each of the `count` lines that a header announced."""
    if not 0 <= count <= len(lines):
        raise damaged(f"its header claims {count:,} {what}, but only {len(lines):,} lines follow")
    if not count:
        return np.zeros((0, columns))
    try:
        return np.loadtxt(lines[:count], usecols=range(columns), ndmin=2)
    except ValueError as error:
        raise damaged(f"the table of {what} is incomplete ({error})") from None


def _add_tagged(raw: RawMesh, block: Block, tags: Ints) -> None:
    raw.blocks.append(block)
    for tag in np.unique(tags[tags != 0]):
        raw.add_to_group(str(tag), Block(block.shape, block.corners[tags == tag]))


def read_triangle(path: Path) -> RawMesh:
    """Read a .node and .ele pair, with the markers of a .face, .edge or .poly file beside them."""

    def companion(suffix: str) -> Path:
        return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)

    for needed in (companion(".node"), companion(".ele")):
        if not needed.is_file():
            raise MeshError(f"its other half, {needed.name}, is missing. Keep the .node and .ele files together.")
    header, *lines = _lines(companion(".node"))
    count, dim = Numbers("the header", header).ints(2).tolist()
    if dim not in (2, 3):
        raise damaged(f"its header gives the dimension {dim}")
    nodes = _table("nodes", lines, count, 1 + dim)
    labels = NodeLabels(whole(nodes[:, 0], "the table of nodes"))
    header, *lines = _lines(companion(".ele"))
    count, corners = Numbers("the header", header).ints(2).tolist()
    if count < len(lines) or corners not in ((3, 6), (4, 10))[dim - 2]:
        raise damaged(
            f"its header claims {count:,} cells of {corners} nodes in {dim}D, and {len(lines):,} lines follow"
        )
    cells = whole(_table("cells", lines, count, 1 + corners)[:, 1:], "the table of cells")
    raw = RawMesh(nodes[:, 1:], [Block.of("triangle" if dim == 2 else "tetra", labels.places(cells))])

    markers = next(filter(Path.is_file, map(companion, (".edge", ".poly") if dim == 2 else (".face",))), None)
    lines = _lines(markers) if markers else []
    if markers and markers.suffix.lower() == ".poly":
        # A .poly with nodes of its own is the mesher's input, whose numbers need not be these.
        lines = lines[1:] if lines[0].split()[0] == "0" else []
    if lines and lines[0].split()[1:2] not in ([], ["0"]):
        width = 7 if corners == 10 else 1 + dim
        rows = whole(_table("facets", lines[1:], Numbers("the header", lines[0]).count(), width + 1), "the facets")
        _add_tagged(raw, Block.of_corners(labels.places(rows[:, 1 : 1 + dim])), rows[:, width])
    return raw


def read_off(path: Path) -> RawMesh:
    lines = _lines(path)
    keyword = re.match(r"\s*(?:ST)?C?N?OFF(?!\s*BINARY)", lines[0])
    if not keyword:
        raise MeshError("this is not an OFF file in text form. Export it as one, or as PLY.")
    header, *lines = [*filter(str.strip, [lines[0][keyword.end() :]]), *lines[1:]] or [""]
    points, faces = Numbers("the header", header).ints(2).tolist()
    raw = RawMesh(_table("vertices", lines, points, 3), [])
    if faces != len(lines) - points:
        raise damaged(f"its header claims {faces:,} faces, but {len(lines) - points:,} lines follow")
    by_corners = defaultdict(list)
    for line in lines[points:]:
        by_corners[int(line.split()[0])].append(line)
    for corners, rows in by_corners.items():
        if corners > len(rows[0]):
            raise damaged(f"a face claims {corners:,} corners")
        if corners >= 3:
            table = whole(_table("faces", rows, len(rows), 1 + corners)[:, 1:], "the table of faces")
            raw.blocks.append(Block.of_corners(table))
    return raw


def read_medit(path: Path) -> RawMesh:
    text = "\n" + "\n".join(_lines(path))
    _, *pieces = re.split(r"\s((?!nan\b|inf\b)[a-z]\w+)", text.lower())
    sections = list(zip(pieces[::2], pieces[1::2], strict=True))
    contents = dict(sections)
    if not {"meshversionformatted", "dimension"} <= set(contents):
        raise MeshError("this is not a Medit mesh, as it lacks MeshVersionFormatted or Dimension. Convert it to .vtu.")
    dim = Numbers("Dimension", contents["dimension"]).count()
    raw = RawMesh(np.zeros((0, 3)), [])
    for keyword, content in sections:
        if keyword == "vertices" or keyword in MEDIT_CELLS:
            shape, nodes = MEDIT_CELLS.get(keyword, ("vertex", dim))
            numbers = Numbers(f"the {keyword}", content)
            rows = numbers.floats(numbers.count() * (nodes + 1)).reshape(-1, nodes + 1)
            numbers.finish()
            if keyword == "vertices":
                raw.points = rows[:, :-1]
                continue
            cells = whole(rows, f"the {keyword}")
            # The references of cells that cannot be facets are materials.
            _add_tagged(raw, Block.of(shape, cells[:, :-1] - 1), cells[:, -1] * (SHAPES[shape][0] < dim))
    return raw
