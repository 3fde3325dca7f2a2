"""Discretisations in space. A space supplies matrices and quadrature, for the bulk and for any facets."""

from femkllm.spaces.base import Space
from femkllm.spaces.fdm import FDM
from femkllm.spaces.fem import FEM

SPACES: dict[str, type[Space]] = {"FDM": FDM, "FEM": FEM}  # by their names in a checkpoint

__all__ = ["FDM", "FEM", "SPACES", "Space"]
