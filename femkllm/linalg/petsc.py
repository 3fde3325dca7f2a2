"""Saddle-point systems that are sums of the processes' own matrices, assembled and solved by PETSc."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.saddle import MOST_ITERATIONS, TOLERANCE, SaddlePoint, not_converged

_BLOCK = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": "0.01",
    "pc_gamg_threshold_scale": "0.5",
    "pc_gamg_aggressive_coarsening": "2",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
}
# The same method as in `iterative`. Any option that the user has set wins.
DEFAULTS = {
    "ksp_type": "minres",
    "ksp_rtol": str(TOLERANCE),
    "ksp_max_it": str(MOST_ITERATIONS),
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    **{f"fieldsplit_{block}_{key}": value for block in ("phi", "mu") for key, value in _BLOCK.items()},
}


class Numbering:
    """Where a process's unknowns lie in a distributed vector.

    `indices` are their places among all `size` unknowns. One that several processes have belongs to the first.
    """

    def __init__(self, indices: Ints, size: int, comm: Any) -> None:
        from mpi4py import MPI

        self.indices, self.comm = indices, comm
        owners = np.full(size, comm.size, dtype=np.int32)
        owners[indices] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self._places = np.empty(size, dtype=PETSc.IntType)
        self._places[np.argsort(owners, kind="stable")] = np.arange(size)
        self._owners = owners[indices]
        self._vector = PETSc.Vec().createMPI((np.count_nonzero(owners == comm.rank), size), comm=comm)
        self._local = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
        own = PETSc.IS().createGeneral(self._places[indices], comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._vector, own, self._local, None)

    def vector(self, local: Floats, *, add: bool) -> Any:
        """Return the distributed vector of the processes' integrals (added up) or values (which agree)."""
        vector = self._vector.duplicate()
        vector.zeroEntries()
        self._local.array[:] = local
        self._scatter.scatter(self._local, vector, addv=add, mode="reverse")
        return vector

    def local(self, vector: Any) -> Floats:
        """Return this process's entries of a distributed vector, which is used up."""
        self._scatter.scatter(vector, self._local)
        vector.destroy()
        return self._local.array.copy()

    def whole(self, local: Floats) -> Floats:
        """Return all values, in the order of `indices`, on every process."""
        vector = self.vector(local, add=False)
        scatter, everything = PETSc.Scatter.toAll(vector)
        scatter.scatter(vector, everything)
        values = everything.array[self._places]
        for used in (vector, scatter, everything):
            used.destroy()
        return values

    def matrix(self, blocks: dict[tuple[int, int], tuple[float, Sparse]]) -> Any:
        """Return the sum of the processes' matrices, given as a multiple of a block for each offset (row, column)."""
        counts = np.zeros((2, len(self.indices)))  # of each row's entries in its owner's columns, and in others
        for (row, column), (_, block) in blocks.items():
            lengths = np.diff(block.indptr)
            rows = slice(row, row + len(lengths))
            foreign = np.repeat(self._owners[rows], lengths) != self._owners[column:][block.indices]
            outside = np.bincount(
                np.searchsorted(block.indptr, np.flatnonzero(foreign), "right") - 1, None, len(lengths)
            )
            counts[:, rows] += lengths - outside, outside
        own, size = sizes = self._vector.getSizes()
        room = [
            self.vector(count, add=True).array.clip(0, most)
            for count, most in zip(counts, (own, size - own), strict=True)
        ]
        total = PETSc.Mat().createAIJ(
            (sizes, sizes), nnz=tuple(part.astype(PETSc.IntType) for part in room), comm=self.comm
        )
        places = self._places[self.indices]
        for (row, column), (multiple, block) in blocks.items():
            rowmap, columns = places[row : row + block.shape[0]], places[column:][block.indices]
            total.setValuesIJV(
                block.indptr.astype(PETSc.IntType), columns, multiple * block.data, addv=True, rowmap=rowmap
            )
        total.assemble()
        return total


class KrylovFactor:
    iterations = 0

    def __init__(self, numbering: Numbering, blocks: tuple[Numbering, Numbering], saddle: SaddlePoint) -> None:
        self._numbering = numbering
        n, B = saddle.H.shape[0], saddle.B
        matrix = numbering.matrix(
            {(0, 0): (1, saddle.H), (0, n): (-1, B.T.tocsr()), (n, 0): (-1, B), (n, n): (-1, saddle.C)}
        )
        self.nbytes = int(4 * 12 * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])
        self._ksp = ksp = PETSc.KSP().create(numbering.comm)
        with _petsc_errors(), _default_options(numbering.comm.size > 1):
            ksp.setOperators(matrix)
            if PETSc.Options().getString("pc_type") == "fieldsplit":
                first, second, _ = saddle.preconditioner()
                # Nested blocks are used as they are; from one matrix, PETSc would extract two copies of each.
                first, second = blocks[0].matrix({(0, 0): (1, first)}), blocks[1].matrix({(0, 0): (1, second)})
                diagonal = PETSc.Mat().createNest([[first, None], [None, second]], comm=numbering.comm)
                ksp.setOperators(matrix, diagonal)
                ksp.pc.setType("fieldsplit")
                ksp.pc.setFieldSplitIS(*zip(("phi", "mu"), diagonal.getNestISs()[0], strict=True))
            ksp.setFromOptions()
            ksp.setUp()
            # The blocks' solvers read their options only when they are first applied.
            self._size(numbering.vector(np.ones(len(numbering.indices)), add=False))
        self._tolerance = ksp.rtol

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        """Solve for the correction to the guess, so that any Krylov method measures it in its own norm."""
        numbering, ksp = self._numbering, self._ksp
        tolerance = self._tolerance if tolerance == TOLERANCE else tolerance
        b = numbering.vector(rhs, add=True)
        x = numbering.vector(np.zeros_like(rhs) if guess is None else guess, add=False)
        residual, correction = b.duplicate(), b.duplicate()
        with _petsc_errors():
            ksp.getOperators()[0].mult(x, residual)
            residual.aypx(-1, b)
            size = self._size(b)
            warm = size if guess is None else self._size(residual)
            if not warm < size:
                x.scale(size * 0)  # The caller checks that the solution is finite.
                residual, warm = b, size
            self.iterations = 0
            if warm > tolerance * size:
                ksp.setTolerances(rtol=tolerance * size / warm)
                ksp.solve(residual, correction)
                self.iterations = ksp.getIterationNumber()
                if ksp.getConvergedReason() <= 0:
                    raise not_converged(self.iterations, ksp.getResidualNorm() / size, tolerance)
                x.axpy(1, correction)
        solution = numbering.local(x)
        del b, residual, correction
        PETSc.garbage_cleanup(numbering.comm)  # Parallel objects are freed only when all processes ask.
        return solution

    def _size(self, vector: Any) -> float:
        preconditioned = vector.duplicate()
        self._ksp.pc.apply(vector, preconditioned)
        return math.sqrt(abs(vector.dot(preconditioned)))


class Krylov:
    name = "petsc"
    cost = 6.0

    def __init__(self, numbering: Numbering, blocks: tuple[Numbering, Numbering]) -> None:
        """`numbering` is that of all unknowns, and `blocks` are those of the two blocks by themselves."""
        self._numbering, self._blocks = numbering, blocks

    def factor(self, saddle: SaddlePoint) -> KrylovFactor:
        PETSc.garbage_cleanup(self._numbering.comm)
        return KrylovFactor(self._numbering, self._blocks, saddle)


@contextmanager
def _default_options(parallel: bool) -> Iterator[None]:
    """Put the defaults into PETSc's global options for a while: some have no other way in."""
    options = PETSc.Options()
    # The usual parallel Galerkin product keeps a copy of its operands; the serial one has no such option.
    defaults = DEFAULTS | ({"matptap_via": "allatonce_merged"} if parallel else {})
    added = [key for key in defaults if not options.hasName(key)]
    for key in added:
        options[key] = defaults[key]
    try:
        yield
    finally:
        for key in added:
            del options[key]


@contextmanager
def _petsc_errors() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        causes = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
        raise SolverError(f"PETSc failed: {' '.join(causes) or error}. Check PETSC_OPTIONS.") from error
