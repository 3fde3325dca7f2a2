"""Abaqus input files.

meshio knows few of the element types, ends a table at a comment, keeps only the last *NODE table, and can
give a set to the wrong elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from femkllm._support.errors import MeshError
from femkllm._support.types import Floats, Ints
from femkllm.mesh.formats import through_meshio
from femkllm.mesh.formats.numbers import NodeLabels, Numbers, damaged, read_text, refuse_if_cut, whole
from femkllm.mesh.raw import Block, RawMesh

SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# The corners of the faces S1, S2, … of each shape.
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
DEEPEST_INCLUDE = 5
UNSUPPORTED = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")


def read_inp(path: Path) -> RawMesh:
    text = _with_includes(path, 0)
    if not re.search(r"^\*", text, re.MULTILINE):  # AVS uses the same suffix.
        return through_meshio.read_with("avsucd", path)
    tables, cells, sides = [], [], []
    sets: dict[str, dict[str, list[Ints]]] = {"nset": defaultdict(list), "elset": defaultdict(list)}
    spelling: dict[str, str] = {}
    for keyword, options, body in _keywords(text):
        name = options.get(keyword if keyword in sets else "nset" if keyword == "node" else "elset", "")
        spelling.setdefault(name.lower(), name)
        if keyword == "node" and body.strip():
            width = len(body.strip().partition("\n")[0].replace(",", " ").split())
            tables.append(_rows("*NODE", body.lower().replace("d", "e"), width))
        elif keyword == "element" and (kind := _element_kind(options.get("type", ""))):
            # gmsh gives some elements more nodes than their type has. A comma at the end continues a row.
            first_row = re.match(r"\s*(?:.*,[ \t]*\n)?.*\d[ \t]*$", body, re.MULTILINE)
            width = len(first_row[0].split(",")) if first_row and len(first_row[0].split(",")) % (1 + kind[1]) else 0
            rows = whole(_rows("*ELEMENT", body, max(width, 1 + kind[1])), "*ELEMENT")
            cells.append((rows[:, 0], Block.of(kind[0], rows[:, 1:])))
            sets["elset"][name.lower()].append(rows[:, 0])
        elif keyword in sets:
            sets[keyword][name.lower()] += _members(body, "generate" in options, sets[keyword], len(text))
        elif keyword == "surface":
            sides += [(options.get("name", ""), *side) for side in re.findall(r"^(.+?),\s*[Ss](\d)\s*$", body, re.M)]

    points = [np.pad(table[:, 1:4], ((0, 0), (0, max(0, 4 - table.shape[1])))) for table in tables]
    labels = NodeLabels(whole(np.concatenate([[], *(table[:, 0] for table in tables)]), "*NODE"))
    raw = RawMesh(np.concatenate(points), [Block(b.shape, labels.places(b.corners), b.higher_order) for _, b in cells])

    def blocks_of(members: list[Ints]) -> Iterator[Block]:
        for (numbers, _), block in zip(cells, raw.blocks, strict=True):
            if members and (chosen := np.isin(numbers, np.concatenate(members))).any():
                yield Block(block.shape, block.corners[chosen])

    for key, members in sets["elset"].items():
        if key:
            raw.groups[spelling[key]] = list(blocks_of(members))
    for name, elements, face in sides:
        for block in blocks_of(_members(elements, False, sets["elset"], len(text))):
            if corners := FACES.get(block.shape, [])[int(face) - 1 : int(face)]:
                raw.add_to_group(name, Block.of_corners(block.corners[:, corners[0]]))
    for key, members in sets["nset"].items():
        nodes = labels.places(np.concatenate([np.zeros(0, dtype=int), *members]), strict=False)
        raw.add_to_group(spelling[key], Block("vertex", nodes[:, None]))
    refuse_if_cut(raw, text)
    return raw


def _with_includes(path: Path, depth: int) -> str:
    def included(match: re.Match[str]) -> str:
        other = path.parent / match[1].strip().strip('"')
        if depth >= DEEPEST_INCLUDE or not other.is_file():
            raise MeshError(f"it includes {other.name}, which is missing or includes itself. Keep the files together.")
        return _with_includes(other, depth + 1)

    text = re.sub(r"^[ \t]*\*\*.*\n?", "", read_text(path), flags=re.MULTILINE)
    return re.sub(r"^\*include\s*,\s*input\s*=(.*)$", included, text, flags=re.MULTILINE | re.IGNORECASE)


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword in lower case, with its options and the lines under it."""
    parts = 0
    for section in re.split(r"^[ \t]*\*", text, flags=re.MULTILINE)[1:]:
        line, _, body = section.partition("\n")
        keyword, *words = (word.strip() for word in line.split(","))
        keyword = keyword.lower()
        options = {key.strip().lower(): value.strip(' "') for key, _, value in (word.partition("=") for word in words)}
        parts += keyword == "instance"
        moved = keyword == "instance" and (parts > 1 or body.strip())
        indirect = keyword in ("node", "element") and ("input" in options or options.get("system", "r") not in "rR")
        if moved or indirect or (keyword in UNSUPPORTED and body.strip()):
            raise MeshError(
                f"*{line.strip()} places or generates nodes, which only Abaqus can do. Write a flat input file, "
                "without parts and assemblies."
            )
        yield keyword, options, body


def _element_kind(name: str) -> tuple[str, int] | None:
    """Return the shape and the number of nodes of an element type, or None for springs and the like."""
    name = name.upper()
    if re.match(r"(T[23]D|DC1D|R2D|RB[23]D)[23]|B[23][123]", name):
        return "line", 3 if re.match(r"...*D3|B.2", name) else 2
    solid = re.match(r"(?:[A-Z]*C3D|SC)(\d+)", name)
    surface = re.match(r"(?:[A-Z]*(?:2D|3D|AX)|CP[ES]G?|STRI|D?S)(\d)", name)
    if match := solid or surface:
        count = int(match[1])
        if shape := (SOLIDS if solid else SURFACES).get(count):
            return shape, count
    if re.match(r"SPRING|DASHPOT|MASS|ROTARYI|CONN|GAP|DCOUP", name):
        return None
    raise MeshError(f"the element type {name!r} is not supported. Use plain ones, such as CPS3 or C3D4.")


def _rows(what: str, body: str, width: int) -> Floats:
    values = Numbers(what, body.replace(",", " ")).remaining_floats()
    if len(values) % width:
        raise damaged(f"the rows of {what} do not all have {width} numbers")
    return values.reshape(-1, width)


def _members(body: str, generate: bool, known: dict[str, list[Ints]], most: int) -> list[Ints]:
    """Return the labels of a set, which may be listed, generated, or given as other sets."""
    if generate:
        ranges = [[*map(int, line.replace(",", " ").split()), 1][:3] for line in body.split("\n") if line.strip()]
        if sum((last - first) // max(step, 1) for first, last, step in ranges) > 100 * most:
            raise damaged("a set claims more members than the file can hold")
        return [np.arange(first, last + 1, max(step, 1)) for first, last, step in ranges]
    words = [word.strip(' "').lower() for word in re.split("[,\n]", body)]
    listed = np.array([int(word) for word in words if word.isdecimal()], dtype=int)
    return [np.unique(np.concatenate([listed, *(part for word in set(words) - {""} for part in known.get(word, []))]))]
