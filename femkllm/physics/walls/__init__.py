"""The boundary conditions, one a file. Nothing outside a wall's file knows its kind."""

from femkllm.physics.walls.base import Density, Dynamics, Friction, Mix, Wall

__all__ = ["Density", "Dynamics", "Friction", "Mix", "Wall"]
