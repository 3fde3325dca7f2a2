"""A supernodal LDLᵀ solver for saddle-point matrices, built to make the repeated solve fast.

A run factors a few times and solves many thousand times, and a solve is bound by the speed at which the
factor streams from memory. General-purpose solvers are several times away from that bound.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from femkllm._support.jit import announcing_compilation
from femkllm._support.machine import thread_count
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.direct import fronts
from femkllm.linalg.direct.blocks import Submatrix, block, node_graph
from femkllm.linalg.direct.schedule import ENTRIES_A_THREAD, Schedule
from femkllm.linalg.direct.symbolic import FrontTree, analyse, padded, starts, subtree_sums
from femkllm.linalg.saddle import TOLERANCE, BadFactor, SaddlePoint, check_residual
from femkllm.linalg.threads.blas import one_blas_thread

# A backward error from which on each solve is refined once. It is about 1e-15 as a rule, but with no pivoting a stiff
# tie of ψ to φ lets the entries grow, and the same stiffness then amplifies the error.
GROWTH = 1e-13


class Direct:
    """Holds the symbolic analysis, which every factorisation of a run shares."""

    name = "direct"
    _B: Sparse = None

    def __init__(self, saddle: SaddlePoint, *, threads: int | None = None) -> None:
        with announcing_compilation():
            tree = self._analysed(saddle)
            self.factor_bytes = 8 * int(tree.entries.sum())
            threads = threads or min(thread_count(), max(1, int(tree.entries.sum()) // ENTRIES_A_THREAD))
            self.schedule = Schedule(tree.parent, tree.entries, threads)
            width = padded(tree.pivots)
            height = width + padded(tree.rows)
            vector_slots, self.vector_space = self.schedule.slots(height)
            update_slots, self.update_space = self.schedule.slots(tree.rows * (tree.rows + 1) // 2)
            self.rows, self.places = tree.row_structure()
        self.order = tree.order.astype(np.uint32)
        self.table = np.empty((len(width), fronts.COLUMNS), dtype=np.int64)
        for column, values in {
            fronts.PIVOTS: tree.pivots,
            fronts.ROWS: tree.rows,
            fronts.WIDTH: width,
            fronts.HEIGHT: height,
            fronts.PARENT: tree.parent,
            fronts.DESCENDANTS: subtree_sums(tree.parent, np.ones_like(width)),
            fronts.FIRST_PIVOT: starts(tree.pivots)[:-1],
            fronts.FIRST_ROW: starts(tree.rows)[:-1],
            fronts.FIRST_TILE: starts(tree.entries)[:-1],
            fronts.FIRST_MIDDLE: starts(width)[:-1],
            fronts.VECTOR_SLOT: vector_slots,
            fronts.UPDATE_SLOT: update_slots,
        }.items():
            self.table[:, column] = values
        self.flops = float(tree.flops.sum(dtype=float))
        self.cost = 12 + self.flops / (3 * self.factor_bytes)
        self.peak_bytes = self.factor_bytes + 8 * (self.update_space + threads * int(height.max()) ** 2)

    def factor(self, saddle: SaddlePoint) -> "DirectFactor":
        with announcing_compilation():
            if saddle.single:
                with suppress(BadFactor):
                    return self._factor(saddle, np.float32, saddle.scales)
            return self._factor(saddle, np.float64, None)

    def _factor(self, saddle: SaddlePoint, precision: type, scales: Floats | None) -> "DirectFactor":
        """Only storing the factor in single precision halves the bytes of a solve. `scales` keep it in range."""
        tiles = _aligned(self.factor_bytes // 8, precision)
        self._eliminate(self._blocks(saddle), np.ones(len(self.order)) if scales is None else scales, tiles)
        factor = DirectFactor(self, tiles, scales)
        try:
            if check_residual(saddle, factor) > GROWTH and not saddle.steers:
                factor.times = saddle.times
        except BadFactor:
            if saddle.steers or scales is not None:
                raise
            factor.times = saddle.times  # Refining squares the error, which may well be enough.
            check_residual(saddle, factor)
        return factor

    def _analysed(self, saddle: SaddlePoint) -> FrontTree:
        return analyse(node_graph(self._blocks(saddle, widest=True), saddle.nodes), saddle.nodes)

    def _blocks(self, saddle: SaddlePoint, *, widest: bool = False) -> tuple[Submatrix, ...]:
        """The `widest` have an entry wherever a matrix of the run can have one."""
        L = saddle.widest_L() if widest and saddle.widest_L else saddle.L
        if saddle.B is not self._B:
            self._B, self._transposed = saddle.B, saddle.B.T.tocsr()
        n = saddle.B.shape[1]
        return (
            *(block(0, 0, 1, saddle.H), block(0, n, -1, self._transposed)),
            *(block(n, 0, -1, saddle.B), block(n, n, -saddle.tau, L)),
        )

    def _eliminate(self, blocks: tuple[Submatrix, ...], scales: Floats, tiles: Floats) -> None:
        updates = np.empty(self.update_space)
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))

        def eliminate(batch: Ints) -> None:
            height = int(self.table[batch, fronts.HEIGHT].max())
            # BLAS also adds to the unused upper triangle, where stray denormals would slow it down.
            scratch = np.empty_like(rank), np.zeros(height**2), np.empty(height * fronts.PANEL)
            fronts.factor_fronts(
                batch, self.table, blocks, scales, self.order, rank, self.rows, self.places, fronts.DGEMM,
                updates, tiles, *scratch,
            )  # fmt: skip

        # The batches are the parallelism; BLAS threads on top of them would only spin.
        with one_blas_thread():
            self.schedule.run(eliminate)


class DirectFactor:
    iterations = 0
    times: Callable[[Floats], Floats] | None = None  # the product with the matrix, if solves are to be refined

    def __init__(self, analysis: Direct, tiles: Floats, scales: Floats | None) -> None:
        self._schedule, self._scales = analysis.schedule, scales
        middle = _aligned(int(analysis.table[:, fronts.WIDTH].sum()))
        work = _aligned(analysis.vector_space)
        self._arrays = analysis.table, analysis.order, analysis.places, tiles, work, middle
        self.nbytes = tiles.nbytes

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        solution = self._swept(rhs)
        return solution if self.times is None else solution + self._swept(rhs - self.times(solution))

    def _swept(self, rhs: Floats) -> Floats:
        solution = np.empty_like(rhs)
        self._schedule.run(fronts.sweep_forward, *self._arrays, rhs if self._scales is None else self._scales * rhs)
        self._schedule.run(fronts.sweep_backward, *self._arrays, solution, downward=True)
        if self._scales is not None:
            solution *= self._scales
        return solution


def _aligned(length: int, precision: type = np.float64) -> Floats:
    """Return an array that starts on a cache line, so that no tile straddles more lines than it must."""
    array: Floats = np.empty(length + 16, precision)
    skip = -array.ctypes.data % 64 // array.itemsize
    return array[skip : skip + length]
