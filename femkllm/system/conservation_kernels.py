"""The balance of the masses, compiled."""

from femkllm._support.jit import summing_kernel
from femkllm._support.types import Floats, Ints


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
