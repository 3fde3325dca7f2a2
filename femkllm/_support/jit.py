"""How the library uses Numba: kernels release the GIL, are cached on disk, and announce a compilation."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("femkllm")


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` when it is first called."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache folder can be written.
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose sums may be reordered, so that they vectorise. NaN and infinity still spread."""
    return kernel(function, fastmath={"reassoc", "contract"})


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced:
            self.announced = True
            logger.warning("Compiling the solver for this machine. This takes some seconds, the first time only.")

    def on_end(self, event: Any) -> None:
        pass


_announcer = _Announcer()


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Log one message in a process if a kernel called inside is not in the cache."""
    with event.install_listener("numba:compile", _announcer):
        yield
