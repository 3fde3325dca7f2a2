"""The processes that share a run. There is just one, unless the program was started by mpiexec."""

import os
import pickle
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from femkllm._support.errors import InputError, SolverError

T = TypeVar("T")

# How Open MPI, MPICH and Intel MPI, and Slurm with PMIx tell a process its rank and the number of processes.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
PATIENCE = 3.0  # seconds for which a failed process waits to see whether all have failed


class World:
    """One process alone. With several, all of them must make each of these calls but `fail`."""

    rank = 0
    size = 1
    distributed = False

    def on_root(self, action: Callable[[], T]) -> T:
        """Do `action` on the first process only; all get its result, or its error."""
        return action()

    def on_all(self, action: Callable[[], T]) -> T:
        """Do `action` on every process; if it fails on one, all raise that error."""
        return action()

    def largest(self, number: int) -> int:
        """Return the largest of the processes' numbers."""
        return number

    def fail(self, report: Callable[[], Any], status: int) -> None:
        """Report an error that ends the program, once for all processes."""
        if launch()[0] == 0:
            report()
        else:  # MPI is missing. The launcher kills all when one exits, so the first must get to speak.
            time.sleep(PATIENCE)


class MPIWorld(World):
    distributed = True

    def __init__(self) -> None:
        from mpi4py import MPI

        self._comm, self._failures, self._max = MPI.COMM_WORLD.Dup(), MPI.COMM_WORLD.Dup(), MPI.MAX
        self.rank, self.size = self._comm.rank, self._comm.size
        # Without this, a process that dies of an exception would leave the others waiting for ever.
        previous = sys.excepthook
        sys.excepthook = lambda *error: self.fail(lambda: previous(*error), 1)

    def on_root(self, action: Callable[[], T]) -> T:
        return self._comm.bcast(self.on_all(lambda: action() if self.rank == 0 else None))

    def on_all(self, action: Callable[[], T]) -> T:
        try:
            result = action()
        except Exception as error:
            self._comm.allgather(_portable(error))
            raise
        for other in self._comm.allgather(None):
            if other is not None:
                raise other
        return result

    def largest(self, number: int) -> int:
        return self._comm.allreduce(int(number), self._max)

    def fail(self, report: Callable[[], Any], status: int) -> None:
        everyone = self._failures.Ibarrier()
        deadline = time.monotonic() + PATIENCE * (1 + self.rank / self.size)
        while not (together := everyone.Test()) and time.monotonic() < deadline:
            time.sleep(0.01)
        if self.rank == 0 or not together:
            report()
            sys.stderr.flush()
        if not together:
            self._comm.Abort(status)
        self._failures.Barrier()


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return SolverError(f"Another process failed: {error!r}")


def launch() -> tuple[int, int]:
    """Return this process's rank and the number of processes, which is 0 without a launcher."""
    if os.environ.get("FEMKLLM_MPI") != "0":
        for rank, size in LAUNCHERS:
            if os.environ.get(rank, "").isdecimal() and os.environ.get(size, "").isdecimal():
                return int(os.environ[rank]), int(os.environ[size])
    return 0, 0


def current_world() -> World:
    """Return the processes that the launcher started. Nothing of MPI is imported without one."""
    size = launch()[1]
    if not size:
        return World()
    try:
        world = _mpi_world()
    except (ImportError, RuntimeError) as error:
        cause = f"mpi4py or petsc4py cannot be loaded ({error})"
    else:
        if world.size == size:
            return world
        cause = f"mpi4py sees {world.size} of them, so it was built for another MPI"
    if size == 1:
        return World()
    raise InputError(
        f'mpiexec started {size} processes, but {cause}. Install the extra with pip install ".[mpi]", or start '
        "without mpiexec. For independent runs on each process, set FEMKLLM_MPI=0."
    )


@cache
def _mpi_world() -> MPIWorld:
    import petsc4py  # noqa: F401

    return MPIWorld()
