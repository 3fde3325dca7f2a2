"""Each kernel with vector instructions against plain loops that say what it computes."""

import numpy as np
import pytest
from numba import njit
from support import rough, shaken_box

import femkllm as fk
from femkllm.linalg.direct import fronts, simd
from femkllm.linalg.direct.blocks import node_graph
from femkllm.linalg.direct.fronts import DESCENDANTS, FIRST_PIVOT, FIRST_ROW, FIRST_TILE, HEIGHT, PIVOTS, ROWS, WIDTH
from femkllm.linalg.direct.ldl import Direct
from femkllm.spaces.cell_rule import Assembler
from femkllm.system import System
from femkllm.system.parts import FusedPart, Part


def strips(row, tiles):
    """Yield a front's strips: the first column of each, the inverse of its block of D, and its columns of −L."""
    start = row[FIRST_TILE]
    for j in range(0, row[WIDTH], 4):
        size = 4 * (row[HEIGHT] - j)
        strip, start = tiles[start : start + size].reshape(-1, 4, 4).transpose(0, 2, 1).reshape(-1, 4), start + size
        yield j, strip[:4], strip[4:]


def plain_solve(analysis, tiles, rhs):
    """`sweep_forward` and `sweep_backward`, on one vector in the order of elimination."""
    x = np.append(rhs[analysis.order], 0.0)  # The padding of every front reads and writes the last entry.

    def unknowns(row):
        found = np.full(row[HEIGHT], -1)
        found[: row[PIVOTS]] = row[FIRST_PIVOT] + np.arange(row[PIVOTS])
        found[row[WIDTH] :][: row[ROWS]] = analysis.rows[row[FIRST_ROW] :][: row[ROWS]]
        return found

    for row in analysis.table:
        local = x[at := unknowns(row)]
        for j, inverse, below in strips(row, tiles):
            local[j + 4 :] += below @ local[j : j + 4]
            local[j : j + 4] = inverse @ local[j : j + 4]
        x[at] = local
    for row in analysis.table[::-1]:
        local = x[at := unknowns(row)]
        for j, _, below in reversed(list(strips(row, tiles))):
            local[j : j + 4] += below.T @ local[j + 4 :]
        x[at] = local
    return x[np.argsort(analysis.order)]


def test_the_sweeps():
    system = System(fk.Model(epsilon=0.1, wall=fk.KLLM(K=1, delta=0.1)), fk.FEM(shaken_box(2, 9, 0)), "direct")
    saddle = system.saddle(1e-3, (20, 20))
    analysis = Direct(saddle)
    factor, rhs = analysis.factor(saddle), np.random.default_rng(0).normal(size=len(saddle.nodes))
    assert analysis.table[-1, DESCENDANTS] > 5
    np.testing.assert_allclose(factor.solve(rhs, None), plain_solve(analysis, factor._arrays[3], rhs), rtol=1e-9)


def test_the_elimination_of_a_front():
    width, height = fronts.PANEL + 8, fronts.PANEL + fronts.BLOCK + 12
    root = np.random.default_rng(0).normal(size=(height, height))
    matrix = root @ root.T + np.eye(height)
    dense, tiles = matrix.T.flatten(), np.zeros(height**2)
    fronts._eliminate(width, height, fronts.DGEMM, dense, np.empty(height * fronts.PANEL), tiles, 0)
    for j, inverse, below in strips({FIRST_TILE: 0, WIDTH: width, HEIGHT: height}, tiles):
        pivot, column = np.linalg.inv(matrix[j : j + 4, j : j + 4]), matrix[j + 4 :, j : j + 4]
        np.testing.assert_allclose(np.vstack([inverse, below]), np.vstack([pivot, -column @ pivot]), atol=1e-10)
        matrix[j + 4 :, j + 4 :] -= column @ pivot @ column.T
    rest = dense.reshape(height, height).T[width:, width:]
    np.testing.assert_allclose(np.tril(rest), np.tril(matrix[width:, width:]), atol=1e-9)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_vectors_of_four(precision):
    @njit
    def both(x, out):
        a, b, c, d = simd.load(x, 0), simd.load(x, 4), simd.load(x, 8), simd.load(x, 12)
        simd.store(out, 0, simd.multiply_add(a, simd.splat(3.0), b))
        simd.store(out, 4, simd.add_sums(d, a, b, c, d))

    x, out = np.arange(16, dtype=precision) ** 2, np.zeros(8, precision)
    both(x, out)
    np.testing.assert_array_equal(out, [*(3 * x[:4] + x[4:8]), *(x[12:] + x.reshape(4, 4).sum(axis=1))])


def test_the_energy_of_a_quartic():
    space = fk.FEM(shaken_box(2, 6, 0))
    part, u = System(fk.Model(epsilon=0.1), space, "direct").bulk, 1.5 * rough(space)
    assert isinstance(part, FusedPart)
    for fused, plain in zip(part.evaluate(u), Part.evaluate(part, u), strict=True):
        np.testing.assert_allclose(fused, plain, rtol=1e-12)


def test_the_product_with_the_mass_matrix():
    space, model = fk.FEM(shaken_box(2, 6, 0)), fk.Model(epsilon=0.1, wall=fk.KLLM(K=1, delta=0.1))
    transport = System(model, space, "direct").transport
    d, start = (np.random.default_rng(0).normal(size=size) for size in transport.B.shape[::-1])
    transport.add_product(d, out := start.copy())
    np.testing.assert_allclose(out, start + transport.B.toarray() @ d, rtol=1e-13)


@pytest.mark.parametrize("cells", [1, 17, 300])  # part of a block, more than one, and more than a thread's chunk
def test_the_passes_over_cells(cells):
    rng, size = np.random.default_rng(0), 40
    dofs = rng.integers(0, size, (cells, 6))  # A dof may repeat in a cell, as it does on a narrow periodic mesh.
    assembler, table, u = Assembler(dofs, size), rng.normal(size=(7, 6)), rng.normal(size=size)
    samples = rng.normal(size=(cells, 7))
    vector, matrix = np.zeros(size), np.zeros((size, size))
    for own, weights in zip(dofs, samples, strict=True):
        np.add.at(vector, own, table.T @ weights)
        np.add.at(matrix, np.ix_(own, own), table.T @ (weights[:, None] * table))
    np.testing.assert_allclose(assembler.products(table, u, gather=True), u[dofs] @ table.T, atol=1e-13)
    np.testing.assert_allclose(assembler.vector(assembler.products(table.T, samples)), vector, atol=1e-12)
    found = assembler.matrix(assembler.products(assembler.pairs(table, table), samples))
    np.testing.assert_allclose(found.toarray(), matrix, atol=1e-11)


def test_the_compiled_energy_of_a_higher_order():
    space = fk.FEM(shaken_box(2, 3, 0), order=3)
    system = System(fk.Model(epsilon=0.1, wall=fk.KLLM(K=1, delta=0.2)), space, "superlu")
    for part in system.parts:
        u = 2 * rough(space)[part.where]
        assert isinstance(part, FusedPart)
        for found, expected in zip(part.evaluate(u), Part.evaluate(part, u), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_the_blocks_of_a_saddle_point():
    space = fk.FEM(shaken_box(2, 3, 0), order=2)
    saddle = System(fk.Model(epsilon=0.1, wall=fk.KLLM(K=1, delta=0.1)), space, "direct").saddle(1e-3, (20, 20))
    x, (rows, columns) = np.random.default_rng(0).normal(size=len(saddle.nodes)), saddle.matrix.tocoo().coords
    np.testing.assert_allclose(saddle.times(x), saddle.matrix @ x, atol=1e-13)
    linked = np.zeros((len(space.points),) * 2, dtype=bool)
    linked[saddle.nodes[rows], saddle.nodes[columns]] = saddle.nodes[rows] != saddle.nodes[columns]
    graph = node_graph(Direct(saddle)._blocks(saddle), saddle.nodes)
    np.testing.assert_array_equal(graph.toarray(), linked)
