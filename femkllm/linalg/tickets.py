"""How threads share a pass inside a kernel: each draws the next chunk from one counter, until none is left.

So a helper that wakes late, or runs on a slow core, just does fewer chunks.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from femkllm._support.jit import kernel
from femkllm._support.types import Ints

CHUNK = 2048  # entries that stay in the cache while several vectors pass
DRAWN, DONE, SIZE = range(3)
PATIENCE = 200_000  # looks at the counter, in which a running helper ends its chunk

# An unsigned index spares Numba's test for a negative one.
unsigned = np.uint64


def ticket(size: int) -> Ints:
    return np.array([0, 0, size], dtype=np.int64)


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def _add(_: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Add atomically, and return the number from before."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _entry(context, builder, signature, arguments), arguments[2], "seq_cst")

    return types.int64(counts, types.int64, types.int64), generate


@intrinsic
def _read(_: Any, counts: Any, index: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counts, types.int64), generate


@kernel
def draw(ticket: Ints, done: Any) -> Any:
    """Hand in `done` entries, and return the ends of the next chunk, which is empty if none is left."""
    _add(ticket, DONE, np.int64(done))
    first, size = _add(ticket, DRAWN, CHUNK), ticket[SIZE]
    return unsigned(min(first, size)), unsigned(min(first + CHUNK, size))


@kernel
def is_done(ticket: Ints) -> bool:
    """Wait a moment for the chunks that others have drawn: a sleep would take far longer than they do."""
    looks = 0
    while looks < PATIENCE and _read(ticket, DONE) < ticket[SIZE]:
        looks += 1
    return looks < PATIENCE
