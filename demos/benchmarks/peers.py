"""Rivals for whole runs of a droplet. Each solves the same equations in space as femkllm, with its own steps.

A peer is a function of the problem, the initial φ and a setting, which returns the last φ.
"""

import numpy as np
from scipy import fft
from solvers import boundary_of, double_well_slope


def with_cosines(problem, phi, setting):
    """No wall: SciPy's cosine transforms, and the exponential Runge–Kutta scheme ETDRK4 of Cox and Matthews.

    The setting is the number of steps, and the share of the curvature that joins the linear part.
    """
    (steps, shift), n, epsilon = setting, problem.cells, problem.epsilon
    line = (2 * n * np.sin(np.pi * np.arange(n + 1) / (2 * n))) ** 2
    k = sum(np.ix_(*[line] * problem.dim))
    linear, factor = -k * (epsilon * k + shift / epsilon), -k / epsilon

    def rest(spectrum):
        u = fft.idctn(spectrum, 1, workers=-1)
        return factor * fft.dctn(double_well_slope(u) - shift * u, 1, workers=-1, overwrite_x=True)

    v = fft.dctn(phi.reshape(k.shape), 1)
    # The start is the fastest part, so the first blocks of steps are finer.
    for share, count in (
        (1 / 64, steps // 16),
        (3 / 64, steps // 8),
        (12 / 64, steps // 4),
        (48 / 64, 9 * steps // 16),
    ):
        dt = share * problem.t_end / count
        z = dt * linear
        whole, half, midway = np.exp(z), np.exp(z / 2), dt / 2 * _phi_functions(z / 2)[0]
        p1, p2, p3 = _phi_functions(z)
        first, middle, last = dt * (p1 - 3 * p2 + 4 * p3), dt * (2 * p2 - 4 * p3), dt * (4 * p3 - p2)
        for _ in range(count):
            a = half * v + midway * (at_v := rest(v))
            at_b = rest(half * v + midway * (at_a := rest(a)))
            v = whole * v + first * at_v + middle * (at_a + at_b) + last * rest(half * a + midway * (2 * at_b - at_v))
    return fft.idctn(v, 1).ravel()


def _phi_functions(z):
    small = np.abs(z) < 0.02
    safe = np.where(small, 1.0, z)
    third = np.where(small, 1 / 6 + z / 24 + z**2 / 120, ((np.expm1(safe) / safe - 1) / safe - 0.5) / safe)
    return 1 + z * (0.5 + z * third), 0.5 + z * third, third


def with_ngsolve(problem, phi, tol):
    """A KLLM wall with K = 1: NGSolve's assembly and threaded sparse Cholesky under an adaptive, implicit BDF3.

    Newton's iteration keeps a factor while it converges quickly. The setting is the tolerance.
    """
    import netgen.meshing
    import ngsolve as ng

    mesh, epsilon, n = problem.space().mesh, problem.epsilon, len(phi)
    raw = netgen.meshing.Mesh(dim=mesh.dim)
    raw.AddPoints(np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim))))
    for name, rows in (("bulk", mesh.cells), ("wall", boundary_of(mesh.cells))):
        rank = rows.shape[1] - 1
        raw.AddElements(dim=rank, index=raw.AddRegion(name, dim=rank), data=rows.astype(np.int32), base=0)
    corner_rules = {
        shape: ng.IntegrationRule([tuple(row) for row in np.eye(rank + 1)[:, 1:]], [volume / (rank + 1)] * (rank + 1))
        for shape, rank, volume in ((ng.SEGM, 1, 1), (ng.TRIG, 2, 1 / 2), (ng.TET, 3, 1 / 6))
    }
    dx, ds = ng.dx(intrules=corner_rules), ng.ds(intrules=corner_rules)

    def along(u, v):
        return ng.grad(u).Trace() * ng.grad(v).Trace()

    with ng.TaskManager():
        P1 = ng.H1(grid := ng.Mesh(raw), order=1)
        product = P1 * P1 * ng.Compress(ng.H1(grid, order=1, definedon=grid.Boundaries("wall")))
        (d, mu, theta), (a, b, c) = product.TnT()
        forms = (
            epsilon * (ng.grad(d) * ng.grad(a) * dx + along(d, a) * ds)
            - (mu * a + d * b) * dx
            - (theta * a + d * c) * ds,
            -ng.grad(mu) * ng.grad(b) * dx - (along(theta, c) + (mu - theta) * (b - c)) * ds,
            d * a / epsilon * dx + d * a / epsilon * ds,
        )
        steady, flowing, nodal = (ng.BilinearForm(form, symmetric=True).Assemble().mat for form in forms)
        jacobian, inverse = steady.CreateMatrix(), None
        vectors = [
            matrix.AsVector() for matrix in (steady, flowing, nodal, jacobian)
        ]  # These must outlive their views.
        of_steady, of_flowing, entries, of_jacobian = (vector.FV().NumPy() for vector in vectors)
        diagonal = np.flatnonzero(entries > 1e-9 * entries.max())
        weights, (x, residual, move) = entries[diagonal], (steady.CreateColVector() for _ in range(3))
        values, r, delta = (each.FV().NumPy() for each in (x, residual, move))

        def factor(tau):
            nonlocal inverse
            of_jacobian[:] = of_steady + tau * of_flowing
            of_jacobian[diagonal] += weights * (3 * np.minimum(values[:n] ** 2, 1) - 1)
            if inverse is None:
                inverse = jacobian.Inverse(inverse="sparsecholesky")
            else:
                inverse.Update()
            return tau

        times, past, dt, factored = [0.0], [np.r_[phi, np.zeros(len(values) - n)]], 1e-6 * problem.t_end, np.inf
        while times[0] < problem.t_end:
            t, order = min(times[0] + dt, problem.t_end), max(1, len(times) - 1)
            nodes = (np.array([t, *times]) - t) / (t - times[0])
            slopes = np.linalg.inv(np.vander(nodes[: order + 1], increasing=True))[1] / (t - times[0])
            tau, predicted = 1 / slopes[0], sum(map(np.multiply, np.linalg.inv(np.vander(nodes[1:]))[-1], past))
            values[:] = np.r_[-tau * sum(s * old[:n] for s, old in zip(slopes[1:], past, strict=False)), 0 * r[n:]]
            residual.data = steady * x
            known, values[:] = np.r_[np.zeros(n), r[n:]], predicted
            if not 0.5 < tau / factored < 2:
                factored = factor(tau)
            for iteration in range(8):
                if iteration == 4:
                    factored = factor(tau)
                residual.data = steady * x + tau * flowing * x
                r[:n] += weights * double_well_slope(values[:n])
                r[n:] = (r[n:] - known[n:]) * 2 / (1 + tau / factored)
                move.data = inverse * residual
                values -= delta
                if np.abs(delta[:n]).max() < tol / 3:
                    break
            error = np.abs(values[:n] - predicted[:n]).max() / (order + 1) / tol if len(times) > 1 else 0.1
            dt = (t - times[0]) * np.clip(0.85 * error ** (-1 / (order + 1)), 0.2, 2)
            if error <= 1:
                times, past = [t, *times[:3]], [values.copy(), *past[:3]]
    return past[0][:n]
