"""Choosing a solver by its name, or by the problem and the machine."""

import logging

from femkllm.linalg.saddle import SaddlePoint, Solver

SOLVERS = ("auto", "direct", "superlu", "iterative")
TINY = 3000  # unknowns up to which loading the compiled kernels would take longer than a typical run

logger = logging.getLogger("femkllm")


def choose_solver(name: str, saddle: SaddlePoint) -> Solver:
    # Each solver is imported only when chosen: Numba and PyAMG take long to load.
    if name == "superlu" or (name == "auto" and len(saddle.nodes) <= TINY):
        from femkllm.linalg.superlu import SuperLU

        return SuperLU()
    from femkllm.linalg.direct import Direct

    return Direct(saddle)
