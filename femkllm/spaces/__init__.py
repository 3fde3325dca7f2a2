"""Discretisations in space. A space supplies matrices and quadrature, for the bulk and for any facets."""

from femkllm.spaces.base import Space
from femkllm.spaces.fdm import FDM
from femkllm.spaces.fem import FEM

__all__ = ["FDM", "FEM", "Space"]
