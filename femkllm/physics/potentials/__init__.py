"""The free-energy densities F (in the bulk) and G (on a wall), for both backends."""

from femkllm.physics.potentials.base import BasePotential, check_potential
from femkllm.physics.potentials.custom import Potential
from femkllm.physics.potentials.logarithmic import FloryHuggins
from femkllm.physics.potentials.phases import coexistence
from femkllm.physics.potentials.polynomial import DoubleWell, Polynomial

__all__ = ["BasePotential", "DoubleWell", "FloryHuggins", "Polynomial", "Potential", "check_potential", "coexistence"]
