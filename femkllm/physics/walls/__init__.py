"""The boundary conditions, one a file. Nothing outside a wall's file knows its kind."""

from femkllm.physics.walls.base import Bulk, Coupling, Density, Dynamics, Friction, Mix, Wall

__all__ = ["Bulk", "Coupling", "Density", "Dynamics", "Friction", "Mix", "Wall"]
