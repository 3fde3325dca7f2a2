"""femkllm and its peers, each taking the same steps: lumped P1, K = 1, and the paper's scheme and parameters.

Each function sets a solver up and returns a function that takes some steps and returns φ. `speed.py` runs
this file once for each solver, so that none inherits another's threads or memory.
"""

import json
import sys
import time
from itertools import combinations

import numpy as np
from memory import peak_bytes
from scipy import sparse
from scipy.sparse import linalg

EPSILON = DELTA = 0.02
STABILISATION, K, DT = 50.0, 1.0, 2e-5


def with_femkllm(points, cells, phi):
    import femkllm as fk

    model = fk.Model(epsilon=EPSILON, wall=fk.KLLM(K=K, delta=DELTA))
    space = fk.FEM(fk.Mesh(points, cells))
    simulation = fk.Simulation(model, space, phi, scheme=fk.StabilizedEuler(DT), solver="direct")

    def advance(steps):
        return simulation.run(simulation.t + steps * DT).phi

    advance.factor_bytes = lambda: simulation._driver.system.solves.solver.factor_bytes
    return advance


def double_well_slope(u):
    inside = np.clip(u, -1, 1)
    return inside * inside * inside - inside + 2 * (u - inside)


def with_scikit_fem(factorise):
    """Return the script that a scikit-fem user would write around a way to factorise."""

    def set_up(points, cells, phi):
        import skfem
        from skfem.helpers import dot, grad
        from skfem.models import laplace, unit_load

        kind = skfem.MeshTri if points.shape[1] == 2 else skfem.MeshTet
        mesh = kind(points.T.copy(), cells.T.copy())
        bulk, wall = (skfem.Basis(mesh, mesh.elem(), intorder=1), skfem.FacetBasis(mesh, mesh.elem(), intorder=1))
        beltrami = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) - dot(grad(u), w.n) * dot(grad(v), w.n))
        trace = sparse.eye_array(len(points), format="csr")[mesh.boundary_nodes()]
        A, M = sparse.csr_array(laplace.assemble(bulk)), sparse.diags_array(unit_load.assemble(bulk))
        A_wall = trace @ sparse.csr_array(beltrami.assemble(wall)) @ trace.T
        M_wall = sparse.diags_array(trace @ unit_load.assemble(wall))
        stiffness = (EPSILON * A + DELTA * trace.T @ A_wall @ trace).tocsr()
        B, J = sparse.vstack([M, M_wall @ trace]), sparse.hstack([trace, -sparse.eye_array(trace.shape[0])])
        H = stiffness + STABILISATION * (M + trace.T @ M_wall @ trace)
        L = sparse.block_diag([A, A_wall]) + J.T @ M_wall @ J / K
        matrix = sparse.block_array([[H, -B.T], [-B, -DT * L]], format="csc")
        matrix.eliminate_zeros()
        solve = factorise(matrix)
        weights = M.diagonal() / EPSILON + trace.T @ M_wall.diagonal() / DELTA
        rhs, u = np.zeros(matrix.shape[0]), phi.copy()

        def advance(steps):
            for _ in range(steps):
                rhs[: len(u)] = -(stiffness @ u) - weights * double_well_slope(u)
                u[:] += solve(rhs)[: len(u)]
            return u

        return advance

    return set_up


def spsolve(matrix):
    return lambda rhs: linalg.spsolve(matrix, rhs)


def tuned_superlu(matrix):
    return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def qdldl(matrix):
    import qdldl

    return qdldl.Solver(sparse.csc_matrix(matrix)).solve


def with_ngsolve(points, cells, phi):
    import netgen.meshing
    import ngsolve as ng

    dim, size = points.shape[1], len(points)
    raw = netgen.meshing.Mesh(dim=dim)
    raw.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    for name, rows in (("bulk", cells), ("wall", boundary_of(cells))):
        rank = rows.shape[1] - 1
        raw.AddElements(dim=rank, index=raw.AddRegion(name, dim=rank), data=rows.astype(np.int32), base=0)
    mesh = ng.Mesh(raw)
    corner_rules = {
        shape: ng.IntegrationRule([tuple(row) for row in np.eye(rank + 1)[:, 1:]], [volume / (rank + 1)] * (rank + 1))
        for shape, rank, volume in ((ng.SEGM, 1, 1), (ng.TRIG, 2, 1 / 2), (ng.TET, 3, 1 / 6))
    }
    lumped_dx, lumped_ds = ng.dx(intrules=corner_rules), ng.ds(intrules=corner_rules)

    def along(u, v):
        return ng.grad(u).Trace() * ng.grad(v).Trace()

    with ng.TaskManager():
        P1 = ng.H1(mesh, order=1)
        product = P1 * P1 * ng.Compress(ng.H1(mesh, order=1, definedon=mesh.Boundaries("wall")))
        (d, mu, theta), (a, b, c) = product.TnT()
        form = ng.BilinearForm(product, symmetric=True)
        form += (EPSILON * ng.grad(d) * ng.grad(a) - DT * ng.grad(mu) * ng.grad(b)) * ng.dx
        form += (STABILISATION * d * a - mu * a - d * b) * lumped_dx
        form += (DELTA * along(d, a) - DT * along(theta, c)) * ng.ds
        form += (STABILISATION * d * a - theta * a - d * c - DT / K * (mu - theta) * (b - c)) * lumped_ds
        inverse = form.Assemble().mat.Inverse(inverse="sparsecholesky")
        u, v = P1.TnT()
        stiffness = (
            ng.BilinearForm(EPSILON * ng.grad(u) * ng.grad(v) * ng.dx + DELTA * along(u, v) * ng.ds).Assemble().mat
        )
        weights = ng.LinearForm(v / EPSILON * lumped_dx + v / DELTA * lumped_ds).Assemble().vec.FV().NumPy().copy()
    field, flux, rhs, solution = (ng.GridFunction(space).vec for space in (P1, P1, product, product))
    values = field.FV().NumPy()
    values[:] = phi

    def advance(steps):
        with ng.TaskManager():
            for _ in range(steps):
                flux.data = stiffness * field
                rhs.FV().NumPy()[:size] = -flux.FV().NumPy() - weights * double_well_slope(values)
                solution.data = inverse * rhs
                values[:] += solution.FV().NumPy()[:size]
        return values

    return advance


def boundary_of(cells):
    facets = np.sort(cells[:, list(combinations(range(cells.shape[1]), cells.shape[1] - 1))], axis=2)
    facets = facets.reshape(-1, facets.shape[2])
    keys = np.ravel_multi_index(facets.T, [cells.max() + 1] * facets.shape[1])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return facets[first[counts == 1]]


SOLVERS = {
    "femkllm": with_femkllm,
    "ngsolve": with_ngsolve,
    "superlu": with_scikit_fem(tuned_superlu),
    "qdldl": with_scikit_fem(qdldl),
    "spsolve": with_scikit_fem(spsolve),
}


def main(name, problem):
    """Set up, then take as many steps as each line of the standard input asks for, and answer with a line."""
    data = np.load(problem)
    # A first run on two cells keeps the loading of libraries and kernels out of every solver's set-up.
    SOLVERS[name](np.array([[0, 0], [1, 0], [0, 2], [1, 3]]) / 100, np.array([[0, 1, 2], [1, 3, 2]]), np.zeros(4))(1)
    arrays = data["points"], data["cells"], data["phi"]
    start = time.perf_counter()
    advance = SOLVERS[name](*arrays)
    phi = advance(1)
    while True:
        seconds = time.perf_counter() - start
        np.save(f"{problem}.{name}.npy", phi)
        factor = getattr(advance, "factor_bytes", int)()
        print(json.dumps({"seconds": seconds, "memory": peak_bytes(), "factor": factor}), flush=True)
        if not (line := sys.stdin.readline()):
            return
        start = time.perf_counter()
        phi = advance(int(line))


if __name__ == "__main__":
    main(*sys.argv[1:])
