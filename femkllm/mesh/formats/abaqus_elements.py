"""What Abaqus's element types are, and how their faces are numbered."""

import re
from dataclasses import dataclass

from femkllm.mesh.raw import unknown_type

SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 15: "wedge"}
SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
LINES = {2: "line", 3: "line"}
# Each family's names, whose group is the number of nodes. That is the number of the shape, too.
FAMILIES = {
    "solid": (r"(?:(?:A|D|DC|E|EM|F)?C3D|Q3D|(?:SC|CSS|COH3D|GK3D)(?=[68](?!L)))(\d+)[A-Z]*", SOLIDS),
    "plane": (r"(?:CP[ES]G?|(?:A|D|DC|EM)?C2D|WARP2D|(?:COH2D|GKP[ES])(?=4))(\d)[A-Z]*", SURFACES),
    "axisymmetric": (r"(?:(?:A|D|DC)?CG?AX|(?:COH|GK)AX(?=4))(\d)[A-Z]*", SURFACES),
    "shell": (r"(?:D?S|STRI|(?:SF)?M3D|[RF]3D)(\d)[A-Z5]*", SURFACES),
    "line": (r"(?:(?:T|R|RB|F)[23]D|(?:A|D|DC)C1D|[RF]AX)(\d)[A-Z]*", LINES),
}
# These are named by their order instead: 2 has three nodes, while 1 and 3 have two.
BEAMS = r"(?:B[23]|PIPE[23]|D?SAX|(?:SF)?MG?AX)([123])[A-Z]*"
WITHOUT_EXTENT = r"SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|CONN|D?GAP|DCOUP|JOINT"

# The corners of the faces S1, S2, … of each shape, which for a shell are its edges E1, E2, ….
FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}


@dataclass(frozen=True)
class Kind:
    family: str
    shape: str
    nodes: int


def element_kind(name: str) -> Kind | None:
    """Return what an element type is, or None for springs and the like, which are no part of the domain."""
    name = name.upper()
    for family, (pattern, shapes) in FAMILIES.items():
        if (match := re.fullmatch(pattern, name)) and int(match[1]) in shapes:
            return Kind(family, shapes[int(match[1])], int(match[1]))
    if match := re.fullmatch(BEAMS, name):
        return Kind("line", "line", 3 if match[1] == "2" else 2)
    if re.match(WITHOUT_EXTENT, name):
        return None
    raise unknown_type(name)
