"""The Cahn–Hilliard equation with dynamic boundary conditions, on any mesh."""

from femkllm import diagnostics
from femkllm._version import __version__
from femkllm.comparison import Comparison, compare
from femkllm.errors import FemkllmError, FemkllmWarning, InputError, MeshError, SolverError
from femkllm.mesh import Mesh
from femkllm.model import Model
from femkllm.output.result import Result
from femkllm.potentials import DoubleWell, FloryHuggins, Polynomial, Potential
from femkllm.runs import Simulation, load, solve
from femkllm.schemes import BDF2, AdaptiveBDF2, StabilizedEuler
from femkllm.spaces import FDM, FEM
from femkllm.state import State
from femkllm.walls import KLLM, AllenCahn, ContactAngle

__all__ = [
    "BDF2",
    "FDM",
    "FEM",
    "KLLM",
    "AdaptiveBDF2",
    "AllenCahn",
    "Comparison",
    "ContactAngle",
    "DoubleWell",
    "FemkllmError",
    "FemkllmWarning",
    "FloryHuggins",
    "InputError",
    "Mesh",
    "MeshError",
    "Model",
    "Polynomial",
    "Potential",
    "Result",
    "Simulation",
    "SolverError",
    "StabilizedEuler",
    "State",
    "__version__",
    "compare",
    "diagnostics",
    "load",
    "solve",
]
