"""Formats that are counted tables of numbers: Triangle and TetGen, OFF, Medit and FreeFEM.

Of these, meshio reads no 2D Triangle files, only triangles from OFF, and only one layout of Medit's
keywords; and it never returns from a file that ends after its header.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from femkllm._support.errors import MeshError
from femkllm.mesh.formats.numbers import NodeLabels, Numbers, damaged, read_text, table, whole
from femkllm.mesh.raw import Block, RawMesh, unknown_type
from femkllm.mesh.tags import add_tagged

# Medit's keywords for cells, which may end in an order such as P2; their shape; and how many nodes that can have.
MEDIT_CELLS = {
    "edges": ("line", (2, 3, 4, 5)),
    "triangles": ("triangle", (3, 6, 10, 15)),
    "quadrilaterals": ("quad", (4, 8, 9, 16, 25)),
    "tetrahedra": ("tetra", (4, 10, 20, 35)),
    "pyramids": ("pyramid", (5, 13, 14, 30, 55)),
    **dict.fromkeys(("prisms", "pentahedra"), ("wedge", (6, 15, 18, 40, 75))),
    **dict.fromkeys(("hexahedra", "hexaedra"), ("hexahedron", (8, 20, 27, 64, 125))),
}
MEDIT_REMARKS = (
    r"meshversionformatted|dimension|end$|corners|ridges|required|normal|tangent|solat|\w+ordering|\w+ongeom"
)
LIKE_CELLS = r"edra|gons|triang|quad|prism|pyram|element|cell"
# The numbers in a row of FreeFEM's nodes, cells and facets, each with a label: in 2D, in 3D, and on a surface.
FREEFEM_WIDTHS = ((3, 4, 3), (4, 5, 4), (4, 4, 3))


def _lines(path: Path) -> list[str]:
    """Return the lines that hold more than a comment."""
    lines = [line for line in re.sub("#.*", "", read_text(path)).split("\n") if line.strip()]
    if not lines:
        raise MeshError(f"{path.name} is empty but for comments. Export the mesh again.")
    return lines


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
    nodes = table("nodes", lines, count, 1 + dim)
    labels = NodeLabels(whole(nodes[:, 0], "the table of nodes"))
    header, *lines = _lines(companion(".ele"))
    count, corners = Numbers("the header", header).ints(2).tolist()
    if count < len(lines) or corners not in ((3, 6), (4, 10))[dim - 2]:
        raise damaged(
            f"its header claims {count:,} cells of {corners} nodes in {dim}D, and {len(lines):,} lines follow"
        )
    cells = whole(table("cells", lines, count, 1 + corners)[:, 1:], "the table of cells")
    raw = RawMesh(nodes[:, 1:], [Block.of("triangle" if dim == 2 else "tetra", labels.places(cells))])

    markers = next(filter(Path.is_file, map(companion, (".edge", ".poly") if dim == 2 else (".face",))), None)
    lines = _lines(markers) if markers else []
    if markers and markers.suffix.lower() == ".poly":
        # A .poly with nodes of its own is the mesher's input, whose numbers need not be these.
        lines = lines[1:] if lines[0].split()[0] == "0" else []
    if lines and lines[0].split()[1:2] not in ([], ["0"]):
        width = 7 if corners == 10 else 1 + dim
        rows = whole(table("facets", lines[1:], Numbers("the header", lines[0]).count(), width + 1), "the facets")
        add_tagged(raw, Block.of_corners(labels.places(rows[:, 1 : 1 + dim])), rows[:, width])
    return raw


def read_off(path: Path) -> RawMesh:
    lines = _lines(path)
    keyword = re.match(r"\s*(?:ST)?C?N?OFF(?!\s*BINARY)", lines[0])
    if not keyword:
        raise MeshError("this is not an OFF file in text form. Export it as one, or as PLY.")
    header, *lines = [*filter(str.strip, [lines[0][keyword.end() :]]), *lines[1:]] or [""]
    points, faces = Numbers("the header", header).ints(2).tolist()
    raw = RawMesh(table("vertices", lines, points, 3), [])
    if faces != len(lines) - points:
        raise damaged(f"its header claims {faces:,} faces, but {len(lines) - points:,} lines follow")
    by_corners = defaultdict(list)
    for line in lines[points:]:
        by_corners[int(line.split()[0])].append(line)
    for corners, rows in by_corners.items():
        if corners > len(rows[0]):
            raise damaged(f"a face claims {corners:,} corners")
        if corners >= 3:
            corner_rows = whole(table("faces", rows, len(rows), 1 + corners)[:, 1:], "the table of faces")
            raw.blocks.append(Block.of_corners(corner_rows))
    return raw


def is_like_medit_cells(keyword: str) -> bool:
    """Tell whether a keyword that is not read may stand for cells."""
    return bool(re.search(LIKE_CELLS, keyword.lower())) and not re.match(MEDIT_REMARKS, keyword.lower())


def read_medit(path: Path) -> RawMesh:
    text = "\n" + re.sub(r'"[^"]*"', "", "\n".join(_lines(path)))
    _, *pieces = re.split(r"\s((?!nan\b|inf\b)[a-z]\w+)", text.lower())
    sections = list(zip(pieces[::2], pieces[1::2], strict=True))
    contents = dict(sections)
    if not {"meshversionformatted", "dimension"} <= set(contents):
        raise MeshError("this is not a Medit mesh, as it lacks MeshVersionFormatted or Dimension. Convert it to .vtu.")
    dim = Numbers("Dimension", contents["dimension"]).count()
    raw, references = RawMesh(np.zeros((0, 3)), []), []
    for keyword, content in sections:
        kind = MEDIT_CELLS.get(re.sub(r"[pq]\d$", "", keyword))
        if kind or keyword == "vertices":
            numbers = Numbers(f"the {keyword}", content)
            count, values = numbers.count(), numbers.remaining_floats()
            # gmsh writes quadrilaterals and hexahedra of second order under the keywords of the first.
            widths = [nodes + 1 for nodes in (kind[1] if kind else [dim]) if count * (nodes + 1) == len(values)]
            if not widths:
                raise damaged(f"its header claims {count:,} {keyword}, but {len(values):,} numbers follow")
            rows = values.reshape(count, widths[0])
            if kind:
                raw.blocks.append(Block.of(kind[0], whole(rows[:, :-1], f"the {keyword}") - 1))
                references.append(whole(rows[:, -1], f"the {keyword}"))
            else:
                raw.points = rows[:, :-1]
        elif not re.match(MEDIT_REMARKS, keyword):
            spelled = re.findall(f"(?i){keyword}", text)[0]
            if is_like_medit_cells(keyword):
                raise unknown_type(spelled)
            raw.notes.append(f"left out the section {spelled}")
    for block, tags in zip(raw.blocks, references, strict=True):
        if block.dim == raw.dim - 1:  # The references of other cells are materials.
            add_tagged(raw, block, tags)
    return raw


def read_freefem(path: Path) -> RawMesh:
    numbers = Numbers("the mesh", read_text(path))
    counts, values = numbers.ints(3), numbers.remaining_floats()
    widths = next((widths for widths in FREEFEM_WIDTHS if counts.min() >= 0 and counts @ widths == len(values)), None)
    if widths is None:
        raise MeshError(
            f"it starts as a FreeFEM mesh of {counts[0]:,} nodes, {counts[1]:,} cells and {counts[2]:,} facets, but "
            f"{len(values):,} numbers follow, so it may be cut short. Save it again; FreeFEM also writes .mesh."
        )
    parts = np.split(values, np.cumsum(counts * widths)[:2])
    nodes, cells, facets = (part.reshape(-1, width) for part, width in zip(parts, widths, strict=True))
    corners, labelled = whole(cells[:, :-1], "the cells") - 1, whole(facets, "the facets")
    raw = RawMesh(nodes[:, :-1], [Block.of("tetra" if widths[1] == 5 else "triangle", corners)])
    add_tagged(raw, Block.of_corners(labelled[:, :-1] - 1), labelled[:, -1])
    return raw
