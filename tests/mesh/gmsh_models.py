"""Has gmsh write one model, 2 × 3 or 2 × 3 × 5, in every format that it shares with femkllm, into this folder."""

import itertools
from contextlib import contextmanager

import gmsh

SIZE = (2, 3, 5)
NAMES = ("left", "entrée", "the floor", "top", "front", "back")  # with the tags 10, 11, …
# Each variant's name, and the options that it needs.
VARIANTS = {
    **{f"plain.{suffix}": {} for suffix in ("vtk", "su2", "med", "bdf", "unv", "mesh", "inp", "stl", "off")},
    "binary.vtk": {"Binary": 1},
    "binary.stl": {"Binary": 1},
    "free.bdf": {"BdfFieldFormat": 0},
    "large.bdf": {"BdfFieldFormat": 2},
    "nodesets.inp": {"SaveGroupsOfNodes": 1},
    "nodesets.unv": {"SaveGroupsOfNodes": 1},
    "1.msh": {"MshFileVersion": 1},
    "4.0.msh": {"MshFileVersion": 4.0},
    "4.0-parametric.msh": {"MshFileVersion": 4.0, "SaveParametric": 1},
    **{
        f"{version}-{binary}{parametric}.msh": {
            "MshFileVersion": version,
            "Binary": binary,
            "SaveParametric": parametric,
        }
        for version, binary, parametric in itertools.product((2.2, 4.1), (0, 1), (0, 1))
    },
}


def build(dim, order, cells):
    gmsh.clear()
    geometry = gmsh.model.occ
    surface = geometry.addRectangle(0, 0, 0, *SIZE[:2])
    if dim == 3:
        geometry.extrude([(2, surface)], 0, 0, SIZE[2], [] if cells == "simplices" else [2], recombine=True)
    geometry.synchronize()
    for _, side in gmsh.model.getEntities(dim - 1):
        centre = geometry.getCenterOfMass(dim - 1, side)
        k = next(k for k in range(2 * dim) if abs(centre[k // 2] - k % 2 * SIZE[k // 2]) < 1e-9)
        gmsh.model.addPhysicalGroup(dim - 1, [side], 10 + k, NAMES[k])
    gmsh.model.addPhysicalGroup(dim, [1], 1, "body")
    if cells == "boxes":
        gmsh.model.mesh.setRecombine(2, surface)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)


def write_views():
    """Append two views to one file, each with the mesh."""
    build(2, 1, "simplices")
    nodes = gmsh.model.mesh.getNodes()[0]
    for binary, version in itertools.product((0, 1), (2.2, 4.1)):
        with options(Binary=binary, MshFileVersion=version):
            for append in (False, True):
                view = gmsh.view.add(f"view {append}")
                gmsh.view.addHomogeneousModelData(view, 0, gmsh.model.getCurrent(), "NodeData", nodes, 0.5 * nodes)
                gmsh.view.write(view, f"2-1-simplices-views-{version}-{binary}.msh", append)


def write_periodic():
    """Mesh a swept box, periodic in x, and a quarter of a disk, periodic by a rotation."""
    build(3, 1, "boxes")
    gmsh.model.mesh.clear()
    edges = [gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -0.1, x + 0.1, 4, 0.1, 1)[0][1] for x in (2, 0)]
    gmsh.model.mesh.setPeriodic(1, edges[:1], edges[1:], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(3)
    for binary, version in ((0, 2.2), (1, 2.2), (0, 4.0), (0, 4.1), (1, 4.1)):
        with options(Binary=binary, MshFileVersion=version, SaveAll=1):
            gmsh.write(f"periodic-{version}-{binary}.msh")
    gmsh.clear()
    geometry = gmsh.model.geo
    centre, a, b = (geometry.addPoint(x, y, 0, 0.4) for x, y in ((0, 0), (1, 0), (0, 1)))
    loop = [geometry.addLine(centre, a), geometry.addCircleArc(a, centre, b), -geometry.addLine(centre, b)]
    geometry.addPlaneSurface([geometry.addCurveLoop(loop)])
    geometry.synchronize()
    gmsh.model.mesh.setPeriodic(1, [3], [1], [0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    gmsh.model.mesh.generate(2)
    gmsh.write("sector.msh")


@contextmanager
def options(**values):
    before = {name: gmsh.option.getNumber(f"Mesh.{name}") for name in values}
    for name, value in values.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    yield
    for name, value in before.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
with options(MeshSizeMin=2, SaveElementTagType=2):
    for dim, order, cells in itertools.product((2, 3), (1, 2), ("simplices", "boxes", "wedges")):
        if (dim, cells) != (2, "wedges"):
            build(dim, order, cells)
            for variant, values in VARIANTS.items():
                # Only surfaces go into these two, and gmsh's STL of quadrilaterals of second order lacks triangles.
                if not variant.endswith(("stl", "off")) or (dim == 2 and (order, cells) != (2, "boxes")):
                    with options(**values):
                        gmsh.write(f"{dim}-{order}-{cells}-{variant}")
    write_views()
with options(MeshSizeMin=1):
    write_periodic()
