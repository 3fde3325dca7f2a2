"""How many threads and how much memory this process may use."""

import os
from pathlib import Path

import psutil

from femkllm._support.errors import InputError

# Less than the leanest run needs (2D, finite differences, no factor).
LEAST_BYTES_A_NODE = 1000

THREAD_LIMITS = ("FEMKLLM_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
BLAS_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def thread_count() -> int:
    """Return the cores that the process may run on, capped by the usual environment variables."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # OpenMP allows a list, one count for each level of nesting.
    values = {name: os.environ.get(name, "").split(",")[0].strip() for name in THREAD_LIMITS + BLAS_THREAD_LIMITS}
    limits = {name: int(value) for name, value in values.items() if value.isdecimal() and int(value) > 0}
    return limits.get("FEMKLLM_NUM_THREADS") or min([cores, *limits.values()])


def available_memory() -> int:
    """Return the bytes that the process could still allocate, inside a container or batch job too."""
    available = int(psutil.virtual_memory().available)
    used = int(psutil.Process().memory_info().rss)
    return max(0, min([available, *(limit - used for limit in _control_group_limits())]))


def refuse_oversized_mesh(cause: str, nodes: float) -> None:
    """Raise, before anything is allocated, if no run on that many nodes could fit in this machine."""
    most = min([psutil.virtual_memory().total, *_control_group_limits()]) // LEAST_BYTES_A_NODE
    if nodes > most:
        raise InputError(
            f"{cause} asks for about {float(min(nodes, 1e300)):.2g} nodes, but this machine's memory holds "
            f"a run on {most:.2g} at the very most. Use a coarser mesh."
        )


def _control_group_limits() -> list[int]:
    """Return the memory limits of the Linux control groups, version 1 or 2, around this process."""
    try:
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    files = []
    for _, controllers, group in memberships:
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            inner = Path(group.lstrip("/"))
            files += [Path("/sys/fs/cgroup", controllers, part, name) for part in (inner, *inner.parents)]
    texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdecimal()]
