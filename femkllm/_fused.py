"""Compiled versions of a step's passes over the nodes, which in NumPy would cost as much as the solve."""

from femkllm._jit import summing_kernel
from femkllm._types import Floats, Ints


@summing_kernel
def lumped_quartic(
    u: Floats, edges: Ints, couplings: Floats, weights: Floats, parameters: Floats, gradient: Floats
) -> tuple[float, float, float, float]:
    """Fill `gradient` with ∇E for a `Polynomial` of degree four at most; return E, ∫u, −min u and max u.

    The stiffness matrix comes as its entries above the diagonal, since its rows sum to zero.
    """
    weight, low, high = parameters[0], parameters[1], parameters[2]
    c0, c1, c2, c3, c4 = parameters[3], parameters[4], parameters[5], parameters[6], parameters[7]
    energy = mass = 0.0
    for i in range(len(u)):
        own, share = u[i], weight * weights[i]
        v = low if own < low else high if own > high else own
        beyond = own - v
        value = c0 + v * (c1 + v * (c2 + v * (c3 + v * c4)))
        slope = c1 + v * (2 * c2 + v * (3 * c3 + v * 4 * c4))
        bend = beyond * (2 * c2 + v * (6 * c3 + v * 12 * c4))
        gradient[i] = share * (slope + bend)
        energy += share * (value + beyond * (slope + bend / 2))
        mass += weights[i] * own

    least = most = u[0]
    squares = 0.0
    for k in range(len(couplings)):
        i, j = edges[k, 0], edges[k, 1]
        rise = u[j] - u[i]
        flow = couplings[k] * rise
        gradient[i] += flow
        gradient[j] -= flow
        squares -= flow * rise
    for i in range(len(u)):
        if u[i] < least or u[i] > most:
            least, most = u[i] if u[i] < least else least, u[i] if u[i] > most else most
    return energy + squares / 2, mass, -least, most


@summing_kernel
def balance(
    rows: Ints, columns: Ints, values: Floats, tests: Floats, solution: Floats, rhs: Floats, sums: Floats
) -> None:
    """With `solution` = (d, w) and r = Bd + the second block of `rhs`, set `sums` to (`tests` r, wᵀr).

    B comes as its entries. That block of `rhs` is overwritten with r.
    """
    first = len(solution) - tests.shape[1]
    flow, w = rhs[first:], solution[first:]
    for k in range(len(values)):
        flow[rows[k]] += values[k] * solution[columns[k]]
    for k in range(len(sums)):
        test, total = w if k == len(tests) else tests[k], 0.0
        for i in range(len(flow)):
            total += test[i] * flow[i]
        sums[k] = total
