"""The processes that share a run. There is just one, unless the program was started by mpiexec."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class World:
    """One process alone. With several, all of them must make each of these calls."""

    rank = 0
    size = 1

    def on_root(self, action: Callable[[], T]) -> T:
        """Do `action` on the first process only; all get its result, or its error."""
        return action()

    def on_all(self, action: Callable[[], T]) -> T:
        """Do `action` on every process; if it fails on one, all raise that error."""
        return action()

    def largest(self, number: int) -> int:
        """Return the largest of the processes' numbers."""
        return number


def current_world() -> World:
    return World()


def launch_rank() -> int:
    return 0
