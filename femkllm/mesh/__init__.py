"""Meshes of triangles and tetrahedra: reading, cleaning, making and writing them."""

from femkllm.mesh.mesh import Mesh

__all__ = ["Mesh"]
