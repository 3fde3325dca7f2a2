"""The system on several processes.

Each process builds the serial system on its own cells and wall facets. Its matrices and integrals are
then its share of a sum, and its values of φ and w agree with its neighbours' on the nodes that they share.
"""

import numpy as np
from mpi4py import MPI

from femkllm._types import Floats, Ints
from femkllm._world import World
from femkllm.energy import MINUS_MIN
from femkllm.errors import InputError
from femkllm.linalg.petsc import Krylov, Numbering
from femkllm.linalg.saddle import SaddlePoint, Solver
from femkllm.mesh import Mesh, topology
from femkllm.model import Model
from femkllm.spaces import Space
from femkllm.spaces.region import Region
from femkllm.system import System


class DistributedSystem(System):
    def __init__(self, model: Model, space: Space, world: World) -> None:
        if len(space.mesh.cells) < world.size:
            raise InputError(f"{len(space.mesh.cells)} cells cannot be shared among {world.size} processes. Use fewer.")
        self.world, self._comm = world, MPI.COMM_WORLD
        super().__init__(model, space, Krylov.name)
        layout, dofs = self.layout, self.parts[0].region.dofs
        own = [
            wall.first_unknown + np.searchsorted(wall.dofs, part.region.dofs)
            for wall, part in zip(layout.walls, self.parts[1:], strict=True)
            if wall.dynamics.potential.own
        ]
        w = np.concatenate([dofs, *own])
        self._blocks = Numbering(dofs, layout.size, self._comm), Numbering(w, layout.w_size, self._comm)
        self._numbering = Numbering(np.concatenate([dofs, layout.size + w]), layout.size + layout.w_size, self._comm)

    def _regions(self, space: Space) -> list[Region]:
        mesh = space.mesh
        self.own_cells = share_of_cells(mesh, self.world.rank, self.world.size)
        cells = mesh.cells[self.own_cells]
        on_boundary = np.zeros(len(mesh.points), dtype=bool)
        on_boundary[mesh.boundary_facets] = True
        outermost = cells[on_boundary[cells].sum(axis=1) >= mesh.dim]
        own = topology.contained(mesh.boundary_facets, topology.faces(outermost, mesh.dim))
        facets = [mesh.boundary_facets[wall.facet_rows[own[wall.facet_rows]]] for wall in self.layout.walls]
        return [space._region(simplices) for simplices in (cells, *facets)]

    def _make_solver(self, saddle: SaddlePoint) -> Solver:
        return Krylov(self._numbering, self._blocks)

    # A user's function may fail on one process alone.

    def _evaluate_here(self, phi: Floats) -> tuple[Floats, Floats]:
        return self.world.on_all(lambda: System._evaluate_here(self, phi))

    def sources(self, t: float) -> tuple[Floats, Floats]:
        return self.world.on_all(lambda: System.sources(self, t))

    def _reduce(self, measures: Floats) -> Floats:
        extremes = measures[:, MINUS_MIN:].copy()
        self._comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return np.hstack([self.total(measures[:, :MINUS_MIN]), extremes])

    def total(self, values: Floats) -> Floats:
        sums = np.array(values, dtype=float, order="C")
        self._comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
        return sums

    def assembled(self, integrals: Floats) -> Floats:
        return self._numbering.local(self._numbering.vector(integrals, add=True))

    def gather(self, values: Floats) -> Floats:
        return (self._blocks[0] if len(values) == self.size else self._numbering).whole(values)

    def scatter(self, whole: Floats) -> Floats:
        return whole[(self._blocks[0] if len(whole) == self.layout.size else self._numbering).indices]


def share_of_cells(mesh: Mesh, rank: int, processes: int) -> Ints:
    """Return a process's cells by recursive coordinate bisection, which needs no graph and no messages."""
    cells = np.arange(len(mesh.cells), dtype=mesh.cells.dtype)
    while processes > 1:
        corner = mesh.cells[cells, 0]
        along = mesh.points[:, np.argmax([np.ptp(axis[corner]) for axis in mesh.points.T])]
        lower = processes // 2
        cut = len(cells) * lower // processes
        order = np.argpartition(sum(along[column[cells]] for column in mesh.cells.T), cut)
        if rank < lower:
            cells, processes = cells[order[:cut]], lower
        else:
            cells, processes, rank = cells[order[cut:]], processes - lower, rank - lower
    return np.sort(cells)
