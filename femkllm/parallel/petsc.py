"""Saddle-point systems that are sums of the processes' own matrices, assembled and solved by PETSc."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from femkllm._support.types import Floats, Ints, Sparse
from femkllm.linalg.iterative.layer import Layer, LayerFactor, layer_unknowns
from femkllm.linalg.iterative.split import SplitPreconditioner
from femkllm.linalg.matrices import selection
from femkllm.linalg.saddle import (
    MOST_ITERATIONS,
    TOLERANCE,
    DefiniteBlock,
    SaddlePoint,
    Splitting,
    not_converged,
    residual_aim,
)
from femkllm.parallel.numbering import PetscNumbering
from femkllm.parallel.petsc_options import GMRES, MULTIGRID, default_options, petsc_errors, prefixed

_EASY_BLOCK = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": "2"}
EASY = 20.0  # the ratio of a block's diagonal to its mass, up to which it needs no coarser level
# The same method as in `linalg.iterative`. Any option that the user has set wins.
DEFAULTS = {
    **GMRES,
    "ksp_gmres_restart": "40",
    "ksp_rtol": str(TOLERANCE),
    "ksp_max_it": str(MOST_ITERATIONS),
    "pc_type": "fieldsplit",
}


class _PetscBlock:
    """One block's approximate inverse, with the options under `fieldsplit_<name>_`."""

    unit = 1.0

    def __init__(self, name: str, numbering: PetscNumbering, block: DefiniteBlock) -> None:
        matrix, comm = block.matrix(), numbering.comm
        totals = np.array([(matrix.diagonal() / block.mass.diagonal().clip(1e-300) > EASY).sum(), matrix.shape[0]])
        hard, count = comm.allreduce(totals)
        defaults = MULTIGRID if name == "mu" or hard > 0.5 * count else _EASY_BLOCK
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix := f"fieldsplit_{name}_")
        ksp.setOperators(numbering.matrix({(0, 0): (1, matrix)}))
        self._rhs, self._x = numbering.zeros(), numbering.zeros()
        self.b = np.ones(self._rhs.getLocalSize())
        with default_options(prefixed(prefix, defaults), comm.size > 1):
            ksp.setFromOptions()
            ksp.setUp()
            self()  # The levels' solvers read their options only when they are first applied.

    def __call__(self) -> Floats:
        self._rhs.array_w[:] = self.b
        self.ksp.solve(self._rhs, self._x)
        return self._x.array_r.copy()


class _Preconditioner:
    """The split preconditioner as PETSc calls it, for the unknowns times `scales`.

    It works on the entries that a process owns, which are those of d and then those of w.
    """

    def __init__(self, solver: "Krylov", saddle: SaddlePoint, splitting: Splitting, matrix: Any, scales: Any) -> None:
        self._scales, self._blocks = scales, list(map(_PetscBlock, ("phi", "mu"), solver.blocks, splitting[:2]))
        shift, spread = (solver.blocks[1].vector(each, add=False).array.copy() for each in splitting[2:4])
        layer = None if splitting.layer is None else solver.layer_factor(saddle, splitting.layer, matrix)
        self._split = SplitPreconditioner(self._blocks[0], self._blocks[1], solver, shift, spread, layer)

    def apply(self, pc: Any, residual: Any, out: Any) -> None:
        x = np.empty(out.getLocalSize())
        self._split.apply(residual.array_r, x)
        out.array_w[:] = x * self._scales.array_r

    def view(self, _: Any, viewer: Any) -> None:
        for block in self._blocks:
            block.ksp.view(viewer)


class KrylovFactor:
    iterations = 0

    def __init__(self, solver: "Krylov", saddle: SaddlePoint) -> None:
        self._numbering = numbering = solver.numbering
        n, B, splitting = saddle.H.shape[0], saddle.B, saddle.splitting()
        matrix = numbering.matrix(
            {(0, 0): (1, saddle.H), (0, n): (-1, B.T.tocsr()), (n, 0): (-1, B), (n, n): (-1, saddle.C)}
        )
        # PETSc's norms have no weights, so w is measured in the d that it is worth.
        self._weights = np.concatenate([np.ones(n), splitting.spread])
        scales = numbering.vector(self._weights, add=False)
        self.nbytes = int(4 * 12 * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])
        self._ksp = ksp = PETSc.KSP().create(numbering.comm)
        with petsc_errors(), default_options(DEFAULTS, numbering.comm.size > 1):
            options = PETSc.Options()
            split = options.getString("pc_type") == "fieldsplit"
            if split:
                options["pc_type"] = "python"
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(_Preconditioner(solver, saddle, splitting, matrix, scales))
            matrix.diagonalScale(None, numbering.vector(1 / self._weights, add=False))
            ksp.setOperators(matrix)
            try:
                ksp.setFromOptions()
            finally:
                if split:
                    options["pc_type"] = "fieldsplit"
            ksp.setUp()
        self._tolerance = ksp.rtol

    def solve(self, rhs: Floats, guess: Floats | None, tolerance: float = TOLERANCE) -> Floats:
        """Solve for the correction to the guess, so that any Krylov method measures it in its own norm."""
        numbering, ksp = self._numbering, self._ksp
        tolerance = self._tolerance if tolerance == TOLERANCE else tolerance
        b = numbering.vector(rhs, add=True)
        x = numbering.vector(np.zeros_like(rhs) if guess is None else self._weights * guess, add=False)
        residual, correction = b.duplicate(), b.duplicate()
        with petsc_errors():
            ksp.getOperators()[0].mult(x, residual)
            residual.aypx(-1, b)
            size = self._size(b) if guess is not None else float(np.sign(b.norm()))
            warm = size if guess is None else self._size(residual)
            if not warm < size:
                x.scale(size * 0)  # The caller checks that the solution is finite.
                residual, warm = b, size
            self.iterations = 0
            aim = tolerance * size if guess is None else residual_aim(tolerance, size, warm)
            if warm > aim:
                ksp.setTolerances(rtol=aim / warm)
                ksp.solve(residual, correction)
                self.iterations = ksp.getIterationNumber()
                if ksp.getConvergedReason() <= 0:
                    raise not_converged(self.iterations, ksp.getResidualNorm() / size, tolerance)
                x.axpy(1, correction)
        solution = numbering.local(x) / self._weights
        del b, residual, correction
        PETSc.garbage_cleanup(numbering.comm)  # Parallel objects are freed only when all processes ask.
        return solution

    def _size(self, vector: Any) -> float:
        preconditioned = vector.duplicate()
        self._ksp.pc.apply(vector, preconditioned)
        return float(preconditioned.norm())


class Krylov:
    name = "petsc"
    cost = 12.0

    def __init__(self, blocks: tuple[PetscNumbering, PetscNumbering], saddle: SaddlePoint) -> None:
        first, second = self.blocks = blocks
        indices = np.concatenate([first.indices, first.size + second.indices])
        self.numbering = PetscNumbering(indices, first.size + second.size)  # of all unknowns
        self._layer: tuple[Layer, Ints] | None = None  # with the places of its unknowns in a distributed vector
        self._transposed = first.matrix_from(second, saddle.B.T.tocsr(), add=True)
        self._picker = second.matrix_from(first, selection(saddle.second_nodes, saddle.H.shape[0]), add=False)
        self._d, self._w = first.zeros(), second.zeros()

    def add_at_nodes(self, factor: float, b: Floats, weights: Floats, x: Floats, out: Floats) -> None:
        self._d.array_w[:] = x
        self._picker.mult(self._d, self._w)
        out[:] = factor * (b + weights * self._w.array_r)

    def add_transposed(self, scale: float, b: Floats, factor: float, y: Floats, out: Floats) -> None:
        self._w.array_w[:] = y
        self._transposed.mult(self._w, self._d)
        out[:] = scale * b + factor * self._d.array_r

    def layer_factor(self, saddle: SaddlePoint, nodes: Ints, matrix: Any) -> LayerFactor:
        layer, columns = self._layer = self._layer or self._new_layer(saddle, nodes)
        starts, indices, values = matrix.getValuesCSR()
        own_rows = sparse.csr_array((values, indices, starts), (len(starts) - 1, self.numbering.size))
        return layer.factor(saddle, own_rows[:, columns].T.tocsr())

    def _new_layer(self, saddle: SaddlePoint, nodes: Ints) -> tuple[Layer, Ints]:
        comm, pickers, unknowns = self.numbering.comm, list[Sparse](), []
        for numbering, chosen, start in zip(
            self.blocks, layer_unknowns(saddle, nodes), (0, self.blocks[0].size), strict=True
        ):
            names = np.unique(np.concatenate(comm.allgather(numbering.indices[chosen])))
            rows = np.searchsorted(names, numbering.indices[chosen])
            pickers.append(selection(rows, len(names)).T.tocsr() @ selection(chosen, len(numbering.indices)))
            unknowns.append(start + names)
        columns = self.numbering.places[np.concatenate(unknowns)]
        (first, last) = self.numbering.template.getOwnershipRange()
        places = np.flatnonzero((first <= columns) & (columns < last))
        return Layer(saddle, pickers, columns[places] - first, places, comm.allreduce), columns

    def factor(self, saddle: SaddlePoint) -> KrylovFactor:
        PETSc.garbage_cleanup(self.numbering.comm)
        return KrylovFactor(self, saddle)
