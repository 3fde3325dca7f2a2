"""Choosing a solver by its name, or by the problem and the machine."""

import logging

from femkllm._support.errors import SolverError
from femkllm._support.machine import available_memory
from femkllm.linalg.saddle import SaddlePoint, Solver

SOLVERS = ("auto", "direct", "superlu", "iterative")
TINY = 3000  # unknowns up to which loading the compiled kernels would take longer than a typical run
MEMORY_SHARE = 0.6  # of the available memory that "auto" lets a factorisation take
MOST_FLOPS_AN_UNKNOWN = 1e7  # beyond which one factorisation takes as long as some fifty iterative solves

logger = logging.getLogger("femkllm")


def is_compiled(name: str, unknowns: int) -> bool:
    """Tell whether a run is worth compiled kernels. The answer is the same for "auto" and for what it chooses."""
    return name == "direct" or (name in ("auto", "iterative") and unknowns > TINY)


def choose_solver(name: str, saddle: SaddlePoint) -> Solver:
    # Each solver is imported only when chosen: Numba and PyAMG take long to load.
    if name != "iterative" and is_compiled(name, len(saddle.nodes)):
        from femkllm.linalg.direct import Direct

        direct, available = Direct(saddle), available_memory()
        fits = direct.peak_bytes <= (MEMORY_SHARE if name == "auto" else 1) * available
        quick = name == "direct" or direct.flops <= MOST_FLOPS_AN_UNKNOWN * len(saddle.nodes)
        costs = f"{direct.flops:.1e} operations and {direct.peak_bytes / 2**30:.2g} GiB of {available / 2**30:.3g} free"
        if fits and quick:
            logger.info("Using the direct solver: factoring takes %s.", costs)
            return direct
        if name == "direct":
            raise SolverError(f"Factoring would take {costs}. Use solver='iterative', or a coarser mesh.")
        logger.info("Using the iterative solver: factoring would take %s.", costs)
    elif name != "iterative":
        from femkllm.linalg.superlu import SuperLU

        logger.debug("Using SuperLU for %d unknowns.", len(saddle.nodes))
        return SuperLU()
    from femkllm.linalg.iterative import Iterative

    return Iterative()
