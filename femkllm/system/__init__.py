"""A model on a space: the numbering, the energy, the transport, the conservation laws, the solves, and MPI."""

from femkllm.system.level import Level
from femkllm.system.system import System

__all__ = ["Level", "System"]
