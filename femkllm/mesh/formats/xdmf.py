"""XDMF. meshio reads files of one grid; FEniCS adds grids of facet tags, or of time steps, to the mesh's own."""

import copy
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from femkllm._support.errors import MeshError
from femkllm.mesh import exchange
from femkllm.mesh.formats.through_meshio import quietly
from femkllm.mesh.raw import RawMesh


def read_xdmf(path: Path) -> RawMesh:
    import meshio

    root = ElementTree.parse(path).getroot()
    for collection in root.iter("Grid"):
        if collection.get("CollectionType") == "Temporal":
            collection[:] = collection.findall("Grid")[:1]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometry = root.find(".//Geometry")
    if not grids or geometry is None:
        raise MeshError("it has no grid with a Topology and a Geometry. Give the file that holds the mesh itself.")

    meshes = []
    with tempfile.TemporaryDirectory() as folder:
        for grid in grids:
            own = grid.find("Geometry")
            single = _single_grid(path, grid, geometry if own is None else own)
            ElementTree.ElementTree(single).write(Path(folder, "grid.xdmf"))
            with quietly():
                meshes.append(meshio.xdmf.read(Path(folder, "grid.xdmf")))
    mesh, *others = sorted(meshes, key=lambda mesh: -max(block.dim for block in mesh.cells))
    dim = max(block.dim for block in mesh.cells)
    raw = exchange.from_meshio(mesh)
    for other in others:
        if other.points.shape != mesh.points.shape or (other.points != mesh.points).any():
            raise MeshError("it holds several grids with different nodes. Merge them, or save the one that you want.")
        if other.cells[0].dim == dim - 1:
            exchange.add_groups(raw, other, dim - 1)
        elif other.cells[0].dim == dim:  # Cell tags repeat the cells, whose copies the cleaning drops.
            raw.blocks += exchange.from_meshio(other).blocks
    return raw


def _single_grid(path: Path, grid: ElementTree.Element, geometry: ElementTree.Element) -> ElementTree.Element:
    """Return a document of one grid with its tags, which names its heavy data by absolute paths."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    single = ElementTree.SubElement(ElementTree.SubElement(root, "Domain"), "Grid")
    tags = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
    single.extend(copy.deepcopy([*grid.findall("Topology"), geometry, *tags]))
    for element in single:
        if element.get("TopologyType", "").lower() == "polyline":
            element.set("TopologyType", "Polyline")
        if element.tag == "Geometry" and not element.get("Type"):
            element.attrib.setdefault("GeometryType", "XYZ")
    for item in single.iter("DataItem"):
        item.attrib.setdefault("Format", "XML")
        if item.get("Format") != "XML":
            name, colon, inside = (item.text or "").strip().rpartition(":" if item.get("Format") == "HDF" else "\0")
            heavy = path.parent.resolve() / (name or inside)
            if not heavy.is_file():
                raise MeshError(f"its data are in {heavy.name}, which is missing. Keep the two files together.")
            item.text = f"{heavy}{colon}{inside if name else ''}"
    return root
