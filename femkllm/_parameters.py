"""The base of the frozen dataclasses that hold a user's parameters."""

from collections.abc import Callable
from typing import Any


class Parameters:
    def _check(self, check: Callable[..., Any], *names: str, **options: Any) -> None:
        """Replace each named field by what `check` makes of it."""
        for name in names:
            object.__setattr__(self, name, check(name, getattr(self, name), **options))
