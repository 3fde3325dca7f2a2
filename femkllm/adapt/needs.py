"""What a level asks of one mesh: the needs of its fields, of their boundary layers and of its flow, taken together."""

from typing import NamedTuple

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.adapt.boundary_layers import BoundaryLayers
from femkllm.adapt.flow_sizing import FlowNeeds
from femkllm.adapt.sizing import Gauge, Scales, wanted_widths
from femkllm.mesh.refine.forest import ROUNDING
from femkllm.spaces import AdaptiveFEM
from femkllm.system import System, TimeLevel

OUTRUN = 1.5  # A step is done again if it ends with a cell that is too wide by this factor.


class Needs(NamedTuple):
    widths: list[Floats]  # for each scale
    gradients: list[Floats]
    excess: float  # Up to 1, the mesh serves.
    demand: float
    of_flow: Floats | None = None  # the widths


class Inspector:
    """Holds the gauges of one system. `spans` are the sizes of the evolving fields' ranges."""

    def __init__(self, system: System, scales: Scales) -> None:
        assert isinstance(system.space, AdaptiveFEM)
        self.system, self._space, self._scales, self._main = system, system.space, scales, scales.index(scales.bulk)
        self._gauges = [Gauge(system.space, scale) for scale in scales]
        self._layers = BoundaryLayers(system, self._gauges[self._main])
        self._wide = [(each.scale.potential, self._wide_places(each)) for each in self._gauges if each.scale.separates]

    def needs(self, level: TimeLevel, spans: Floats, flow: FlowNeeds | None) -> Needs:
        gauges, contrasts = self._gauges, self._contrasts(spans)
        widths, gradients = map(list, zip(*map(Gauge.needs, gauges, self._fields(level.phi), contrasts), strict=True))
        widths[self._main] = np.minimum(widths[self._main], self._layers.needs(level, contrasts[self._main]))
        demand = len(self._space.coarse_mesh.cells) + sum(map(Gauge.demand, gauges, widths))
        excess = max(map(Gauge.excess, gauges, widths))
        if flow is None:
            return Needs(widths, gradients, excess, demand)
        return Needs(widths, gradients, max(excess, flow.excess), demand + flow.demand, flow.widths)

    def is_quietly_outrun(self, level: TimeLevel, spans: Floats) -> bool:
        """Tell whether a mixture or a boundary layer has appeared in wide cells, which no large change need announce.

        This is cheap enough for every step.
        """
        with np.errstate(all="ignore"):
            mixes = any(potential.curvature(level.phi[wide]).min() < 0 for potential, wide in self._wide if len(wide))
        return mixes or self._layers.excess(level, self._contrasts(spans)[self._main]) > OUTRUN

    def hidden_layers(self, level: TimeLevel, spans: Floats) -> Floats:
        """Return the widths that the boundary layers need, or none if the mesh serves them."""
        contrast = self._contrasts(spans)[self._main]
        return self._layers.needs(level, contrast) if self._layers.excess(level, contrast) > ROUNDING else np.zeros(0)

    def _wide_places(self, gauge: Gauge) -> Ints:
        part = self.system.parts[gauge.scale.number]
        return part.indices[gauge.around[part.region.dofs] > OUTRUN * gauge.scale.h]

    def wanted(self, level: TimeLevel, needs: Needs) -> Floats:
        """Return the width at each corner of the mesh."""
        reaches = map(Gauge.reach, self._gauges, self._fields(level.phi), self._fields(level.change), needs.gradients)
        wanted = list(zip(self._scales, needs.widths, reaches, strict=True))
        if needs.of_flow is not None:
            wanted.append((self._scales.bulk, needs.of_flow, np.zeros(len(needs.of_flow))))
        return wanted_widths(self._space, self._scales.bulk, *map(list, zip(*wanted, strict=True)))

    def _contrasts(self, spans: Floats) -> list[float]:
        of_field = dict(zip((field.name for field in self.system.fields.evolving), spans, strict=False))
        return [scale.contrast(of_field[scale.part.field]) for scale in self._scales]

    def _fields(self, v: Floats) -> Floats:
        """Return a vector like φ as one field for each scale, with a value for every dof."""
        fields = np.zeros((len(self._scales), len(self._space.node_of_dof)))
        for field, scale in zip(fields, self._scales, strict=True):
            part = self.system.parts[scale.number]
            field[part.region.dofs] = v[part.where]
        return fields
