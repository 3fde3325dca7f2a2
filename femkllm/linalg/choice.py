"""Choosing a solver by its name, or by the problem and the machine."""

import logging

from femkllm.linalg.saddle import SaddlePoint, Solver

SOLVERS = ("auto", "direct", "superlu", "iterative")
TINY = 3000  # unknowns up to which loading the compiled kernels would take longer than a typical run

logger = logging.getLogger("femkllm")


def takes_superlu(name: str, unknowns: int) -> bool:
    """Tell whether the choice falls on SuperLU, in which case the run needs no compiled code at all."""
    return name == "superlu" or (name == "auto" and unknowns <= TINY)


def choose_solver(name: str, saddle: SaddlePoint) -> Solver:
    # Each solver is imported only when chosen: Numba and PyAMG take long to load.
    if takes_superlu(name, len(saddle.nodes)):
        from femkllm.linalg.superlu import SuperLU

        return SuperLU()
    from femkllm.linalg.direct import Direct

    return Direct(saddle)
