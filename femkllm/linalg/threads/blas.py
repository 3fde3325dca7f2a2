"""Holding BLAS to one thread while any factorisation runs."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from femkllm._support.threads import safe_to_fork


class _SharedLimit:
    """In some builds of BLAS a limit holds for the thread that set it, and in others for the whole process.

    So each thread sets its own, inside a common one that lasts from the first thread's coming to the last one's
    going. Without that, a thread could restore the limit that it found another to have set, and leave it for good.
    """

    def __init__(self) -> None:
        self._lock, self._holders = safe_to_fork(threading.RLock()), 0
        self._common: ExitStack | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_holders)

    @contextmanager
    def held(self) -> Iterator[None]:
        own = ExitStack()
        try:
            with self._lock:
                own.callback(self._leave)
                self._holders += 1
                if self._holders == 1 and _has_threads():  # Starting a thread costs as much as a small factor.
                    self._common = common = ExitStack()
                    _on_a_passing_thread(lambda: common.enter_context(_limit()))
                own.enter_context(_limit())
            yield
        finally:
            with self._lock:
                own.close()

    def _leave(self) -> None:
        self._holders -= 1
        if not self._holders and self._common:
            common, self._common = self._common, None
            _on_a_passing_thread(common.close)

    def _forget_holders(self) -> None:
        """A forked child has none of the threads that would lift the limit."""
        if self._holders:
            self._holders = 1
            self._leave()


def _on_a_passing_thread(task: Callable[[], Any]) -> None:
    """While the thread that set a limit lives, newer versions of threadpoolctl let no other thread lift it."""
    thread = threading.Thread(target=task, name="femkllm-blas")
    thread.start()
    thread.join()


def _has_threads() -> bool:
    return any(pool.num_threads != 1 for pool in _thread_pools().lib_controllers if pool.user_api == "blas")


def _limit() -> Any:
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


one_blas_thread = _SharedLimit().held
