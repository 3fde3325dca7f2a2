"""Saddle-point systems that are sums of the processes' own matrices, assembled and solved by PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from femkllm._support.errors import SolverError
from femkllm._support.types import Floats, Ints
from femkllm.linalg.layer import restricted
from femkllm.linalg.matrices import selection
from femkllm.linalg.numbering import Numbering
from femkllm.linalg.saddle import MOST_ITERATIONS, TOLERANCE, Factor, SaddlePoint, Splitting, not_converged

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
_EASY_BLOCK = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": "2"}
EASY = 20.0  # the ratio of a block's diagonal to its mass, up to which it needs no coarser level
_ORTHOGONALIZER = "orthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "gmres"
# The same method as in `iterative`. Any option that the user has set wins.
DEFAULTS = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": "40",
    f"ksp_{_ORTHOGONALIZER}_cgs_refinement_type": "refine_ifneeded",
    "ksp_rtol": str(TOLERANCE),
    "ksp_max_it": str(MOST_ITERATIONS),
    "pc_type": "fieldsplit",
}


class _Layer:
    """A `Layer` that is spread over the processes. It is small, so each of them factors all of it."""

    def __init__(self, solver: "Krylov", nodes: Ints, saddle: SaddlePoint) -> None:
        from femkllm.linalg.direct import Direct

        self._comm, self._pickers = solver.numbering.comm, []
        seconds = np.flatnonzero(np.isin(saddle.second_nodes, nodes))
        for numbering, chosen in zip(solver.blocks, (nodes, seconds), strict=True):
            names = np.unique(np.concatenate(self._comm.allgather(numbering.indices[chosen])))
            rows = np.searchsorted(names, numbering.indices[chosen])
            self._pickers.append(selection(rows, len(names)).T.tocsr() @ selection(chosen, len(numbering.indices)))
        self._size = sum(picker.shape[0] for picker in self._pickers)
        numbers = sparse.block_diag(self._pickers).T @ np.arange(1.0, self._size + 1)
        places = solver.numbering.vector(numbers, add=False).array.astype(int) - 1
        self.own = np.flatnonzero(places >= 0)  # among this process's entries of a distributed vector
        self._places = places[self.own]
        self._solver = Direct(self._whole(saddle), threads=1)

    def _whole(self, saddle: SaddlePoint) -> SaddlePoint:
        return restricted(saddle, self._pickers[0], self._pickers[1], self._comm.allreduce)

    def factor(self, saddle: SaddlePoint) -> Factor:
        return self._solver.factor(self._whole(saddle))

    def solve(self, factor: Factor, residual: Any) -> Floats:
        """Return the `own` entries of the layer's solution."""
        whole = np.zeros(self._size)
        whole[self._places] = residual.array_r[self.own]
        self._comm.Allreduce(MPI.IN_PLACE, whole)
        return factor.solve(whole, None)[self._places]


class _SplitPreconditioner:
    """`Splitting` as a PETSc preconditioner, for the unknowns times `scales`. Its blocks are `phi` and `mu`."""

    def __init__(self, solver: "Krylov", saddle: SaddlePoint, splitting: Splitting, scales: Any) -> None:
        first, second = solver.blocks
        if splitting.layer is not None and solver.layer is None:
            solver.layer = _Layer(solver, splitting.layer, saddle)
        self._exact = solver.layer.factor(saddle) if solver.layer else None
        self._solver, self._scales = solver, scales
        self._shift, self._spread = (second.vector(each, add=False) for each in (splitting.shift, splitting.spread))
        self._d, self._r1 = first.zeros(), first.zeros()
        self._y, self._r2 = second.zeros(), second.zeros()
        self._inner = []
        for name, numbering, block in zip(("phi", "mu"), solver.blocks, splitting[:2], strict=True):
            matrix = block.matrix()
            totals = np.array([(matrix.diagonal() / block.mass.diagonal().clip(1e-300) > EASY).sum(), matrix.shape[0]])
            hard, count = numbering.comm.allreduce(totals)
            defaults = _BLOCK if name == "mu" or hard > 0.5 * count else _EASY_BLOCK
            ksp = PETSc.KSP().create(numbering.comm)
            ksp.setOptionsPrefix(prefix := f"fieldsplit_{name}_")
            ksp.setOperators(numbering.matrix({(0, 0): (1, matrix)}))
            with _default_options({prefix + key: value for key, value in defaults.items()}, numbering.comm.size > 1):
                ksp.setFromOptions()
                ksp.setUp()
                # The levels' solvers read their options only when they are first applied.
                ksp.solve(numbering.vector(np.ones(len(numbering.indices)), add=False), numbering.zeros())
            self._inner.append(ksp)

    def apply(self, pc: Any, residual: Any, out: Any) -> None:
        layer, exact = self._solver.layer, self._exact
        if layer is None or exact is None:
            return self._split(residual, out)
        matrix, rest, scales = pc.getOperators()[0], residual.duplicate(), self._scales.array_r[layer.own]
        out.zeroEntries()
        out.array[layer.own] = scales * layer.solve(exact, residual)
        matrix.mult(out, rest)
        rest.aypx(-1, residual)
        self._split(rest, out)
        out.array[layer.own] = 0
        matrix.mult(out, rest)
        rest.aypx(-1, residual)
        out.array[layer.own] = scales * layer.solve(exact, rest)
        rest.destroy()

    def _split(self, residual: Any, out: Any) -> None:
        """A process's own entries of the whole vector are those of d, and then those of w."""
        (first, second), solver, n = self._inner, self._solver, self._d.getLocalSize()
        r1, r2, d, y = self._r1, self._r2, self._d, self._y
        r1.array[:] = residual.array_r[:n]
        solver.picker.mult(r1, r2)
        r2.array[:] = residual.array_r[n:] + self._spread.array_r * r2.array_r
        second.solve(r2, y)
        solver.transposed.mult(y, d)
        r1.axpy(-1, d)
        first.solve(r1, d)
        solver.picker.mult(d, r2)
        out.array_w[:n] = d.array_r
        out.array_w[n:] = -y.array_r - self._shift.array_r * r2.array_r
        out.pointwiseMult(out, self._scales)

    def view(self, _: Any, viewer: Any) -> None:
        for ksp in self._inner:
            ksp.view(viewer)


class KrylovFactor:
    iterations = 0

    def __init__(self, solver: "Krylov", saddle: SaddlePoint) -> None:
        self._numbering = numbering = solver.numbering
        n, B, splitting = saddle.H.shape[0], saddle.B, saddle.splitting()
        matrix = numbering.matrix(
            {(0, 0): (1, saddle.H), (0, n): (-1, B.T.tocsr()), (n, 0): (-1, B), (n, n): (-1, saddle.C)}
        )
        # PETSc's norms have no weights, so w is measured in the d that it is worth.
        self._weights = np.concatenate([np.ones(n), splitting.weights])
        scales = numbering.vector(self._weights, add=False)
        matrix.diagonalScale(None, numbering.vector(1 / self._weights, add=False))
        self.nbytes = int(4 * 12 * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])
        self._ksp = ksp = PETSc.KSP().create(numbering.comm)
        with _petsc_errors(), _default_options(DEFAULTS, numbering.comm.size > 1):
            ksp.setOperators(matrix)
            options = PETSc.Options()
            split = options.getString("pc_type") == "fieldsplit"
            if split:
                options["pc_type"] = "python"
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(_SplitPreconditioner(solver, saddle, splitting, scales))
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
        with _petsc_errors():
            ksp.getOperators()[0].mult(x, residual)
            residual.aypx(-1, b)
            size = self._size(b) if guess is not None else float(np.sign(b.norm()))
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

    def __init__(self, numbering: Numbering, blocks: tuple[Numbering, Numbering], saddle: SaddlePoint) -> None:
        """`numbering` is that of all unknowns, and `blocks` are those of the two blocks by themselves."""
        self.numbering, self.blocks = numbering, blocks
        self.layer: _Layer | None = None
        self.transposed = blocks[0].matrix_from(blocks[1], saddle.B.T.tocsr(), add=True)
        self.picker = blocks[1].matrix_from(blocks[0], selection(saddle.second_nodes, saddle.H.shape[0]), add=False)

    def factor(self, saddle: SaddlePoint) -> KrylovFactor:
        PETSc.garbage_cleanup(self.numbering.comm)
        return KrylovFactor(self, saddle)


@contextmanager
def _default_options(defaults: dict[str, str], parallel: bool) -> Iterator[None]:
    """Put the defaults into PETSc's global options for a while: some have no other way in."""
    options = PETSc.Options()
    # The usual parallel Galerkin product keeps a copy of its operands; the serial one has no such option.
    defaults = defaults | ({"matptap_via": "allatonce_merged"} if parallel else {})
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
