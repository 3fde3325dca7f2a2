"""Everything that the library raises or warns of on purpose."""

import sys
import warnings


class FemkllmError(Exception):
    """The base of every error that femkllm raises on purpose."""


class InputError(FemkllmError, ValueError):
    """A parameter, a field, a case file or a stored run cannot be used."""


class MeshError(FemkllmError, ValueError):
    """A mesh cannot be read, made or solved on."""


class SolverError(FemkllmError, RuntimeError):
    """A run failed after it had started."""


class FemkllmWarning(UserWarning):
    """The run can go on, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `FemkllmWarning` that points at the first caller outside the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "femkllm":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FemkllmWarning, stacklevel=level)
