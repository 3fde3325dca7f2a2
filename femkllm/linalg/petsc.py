"""Saddle-point systems that are sums of the processes' own matrices, assembled and solved by PETSc."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from femkllm._types import Floats, Ints, Sparse
from femkllm.errors import SolverError
from femkllm.linalg.saddle import MOST_ITERATIONS, TOLERANCE, SaddlePoint, not_converged

_BLOCK = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_threshold": "0.01",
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
        self.owned = np.flatnonzero(owners == comm.rank)
        self._places = np.empty(size, dtype=PETSc.IntType)
        self._places[np.argsort(owners, kind="stable")] = np.arange(size)
        self.map = PETSc.LGMap().create(self._places[indices], comm=comm)
        self._vector = PETSc.Vec().createMPI((len(self.owned), size), comm=comm)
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

    def matrix(self, local: Sparse) -> Any:
        """Return the sum of the processes' matrices."""
        local.sum_duplicates()
        arrays = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        own = PETSc.Mat().createAIJWithArrays(local.shape, arrays, comm=PETSc.COMM_SELF)
        sizes = self._vector.getSizes()
        parts = PETSc.Mat().createIS((sizes, sizes), lgmapr=self.map, lgmapc=self.map, comm=self.comm)
        parts.setISLocalMat(own)
        parts.assemble()
        total = parts.convert("aij", PETSc.Mat())
        parts.destroy()
        own.destroy()
        return total


class KrylovFactor:
    iterations = 0

    def __init__(self, numbering: Numbering, first_size: int, saddle: SaddlePoint) -> None:
        self._numbering = numbering
        matrix = numbering.matrix(saddle.matrix)
        self.nbytes = int(4 * 12 * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])
        self._ksp = ksp = PETSc.KSP().create(numbering.comm)
        with _petsc_errors(), _default_options():
            ksp.setOperators(matrix)
            start, end = matrix.getOwnershipRange()
            middle = start + int(np.sum(numbering.owned < first_size))
            blocks = [
                PETSc.IS().createStride(b - a, a, 1, numbering.comm)
                for a, b in ((start, middle), (middle, end))
            ]
            if PETSc.Options().getString("pc_type") == "fieldsplit":
                ksp.pc.setType("fieldsplit")
                ksp.pc.setFieldSplitIS(*zip(("phi", "mu"), blocks, strict=True))
                ksp.setOperators(
                    matrix, numbering.matrix(sparse.block_diag(saddle.preconditioner()[:2], "csr"))
                )
            ksp.setFromOptions()
            ksp.setUp()
            # The blocks' solvers read their options only when they are first applied.
            self._size(numbering.vector(np.ones(len(numbering.indices)), add=False))
        self._tolerance = ksp.rtol

    def solve(self, rhs: Floats, guess: Floats) -> Floats:
        """Solve for the correction to the guess, so that any Krylov method measures it in its own norm."""
        numbering, ksp = self._numbering, self._ksp
        b, x = numbering.vector(rhs, add=True), numbering.vector(guess, add=False)
        residual, correction = b.duplicate(), b.duplicate()
        with _petsc_errors():
            ksp.getOperators()[0].mult(x, residual)
            residual.aypx(-1, b)
            size, warm = self._size(b), self._size(residual)
            if not warm < size:
                x.scale(size * 0)  # The caller checks that the solution is finite.
                residual, warm = b, size
            self.iterations = 0
            if warm > self._tolerance * size:
                ksp.setTolerances(rtol=self._tolerance * size / warm)
                ksp.solve(residual, correction)
                self.iterations = ksp.getIterationNumber()
                if ksp.getConvergedReason() <= 0:
                    raise not_converged(self.iterations, ksp.getResidualNorm() / size)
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

    def __init__(self, numbering: Numbering, first_size: int) -> None:
        self._numbering, self._first_size = numbering, first_size

    def factor(self, saddle: SaddlePoint) -> KrylovFactor:
        PETSc.garbage_cleanup(self._numbering.comm)
        return KrylovFactor(self._numbering, self._first_size, saddle)


@contextmanager
def _default_options() -> Iterator[None]:
    """Put the defaults into PETSc's global options for a while: some have no other way in."""
    options = PETSc.Options()
    added = [key for key in DEFAULTS if not options.hasName(key)]
    for key in added:
        options[key] = DEFAULTS[key]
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
