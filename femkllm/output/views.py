"""Drawing one state: the field with ψ along the wall in 2D, and the surface and a cut in 3D."""

import math
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.transforms import ScaledTranslation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from femkllm._support.types import Floats, Ints
from femkllm.mesh import Mesh, topology
from femkllm.output.state import State

COLORMAP = "RdBu_r"
BAND = 0.016  # the width of the wall's band, over that of the mesh


def colors(low: float, high: float) -> ScalarMappable:
    """Return the colour scale for values in that range."""
    margin = 0.0 if high - low > 1e-12 else 0.5
    return ScalarMappable(Normalize(low - margin, high + margin), COLORMAP)


def draw_state(figure: Any, mesh: Mesh, wall_facets: Ints, state: State, scale: ScalarMappable) -> None:
    """Fill a figure or a subfigure with the views of a state and a colour bar."""
    if mesh.dim == 2:
        axes = figure.add_subplot()
        draw_field(axes, mesh.points, mesh.cells, state.phi, scale)
        draw_wall(axes, mesh, state.wall_nodes[wall_facets], state.phi, scale)
        axes.set(
            xlabel="x", ylabel="y", title=f"φ{', and ψ on the wall,' if len(wall_facets) else ''} at t = {state.t:.4g}"
        )
    else:
        surface = figure.add_subplot(2, 1, 1, projection="3d")
        # Boundary under no wall is left out, as it would hide the walls.
        facets = state.wall_nodes[wall_facets] if len(wall_facets) else mesh.boundary_facets
        _draw_surface(surface, mesh, facets, state.phi, scale)
        surface.set_title(f"{'ψ on the wall' if len(wall_facets) else 'φ on the boundary'} at t = {state.t:.4g}")
        axes = figure.add_subplot(2, 1, 2)
        _draw_cut(axes, mesh, state.phi, scale)
    width, height = np.abs(axes.dataLim.size)
    if width > 1.5 * height and mesh.dim == 2:
        below_label = axes.transAxes + ScaledTranslation(0, -0.6, figure.dpi_scale_trans)
        thickness = 0.025 * width / height
        bar = axes.inset_axes((0.2, -thickness, 0.6, thickness), transform=below_label)
        figure.colorbar(scale, cax=bar, orientation="horizontal")
    else:
        figure.colorbar(scale, cax=axes.inset_axes((1.04, 0, 0.035 * max(1, height / width), 1)))


def draw_field(axes: Any, points: Floats, triangles: Ints, values: Floats, scale: ScalarMappable) -> None:
    axes.tripcolor(
        *points.T, values, triangles=triangles, shading="gouraud", cmap=scale.cmap, norm=scale.norm, rasterized=True
    )
    axes.set_aspect("equal")
    axes.margins(0.005)
    axes.spines[:].set_visible(False)


def draw_wall(axes: Any, mesh: Mesh, facets: Ints, values: Floats, scale: ScalarMappable) -> None:
    """Draw the trace of `values` as an outlined band just outside the given facets."""
    if not len(facets):
        return
    # Going round each triangle counter-clockwise leaves the outside on the right.
    nearby = mesh.cells[np.isin(mesh.cells, facets).sum(axis=1) >= 2]
    sides = topology.oriented(mesh.points, nearby)[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
    nodes, sides = topology.renumber(sides[topology.contained(sides, facets)])
    points = mesh.points[nodes]
    tangents = points[sides[:, 1]] - points[sides[:, 0]]
    outward = tangents[:, ::-1] * [1, -1] / np.linalg.norm(tangents, axis=1, keepdims=True)
    normals = np.zeros_like(points)
    np.add.at(normals, sides, outward[:, None])
    normals /= np.bincount(sides.ravel())[:, None]
    mitres = normals / np.maximum((normals**2).sum(axis=1, keepdims=True), 0.25)
    unit = BAND * np.ptp(mesh.points, axis=0).max()
    band = np.concatenate([points + 0.3 * unit * mitres, points + 1.3 * unit * mitres])
    corners = np.hstack([sides, sides + len(nodes)])
    draw_field(axes, band, corners[:, [(0, 1, 3), (0, 3, 2)]].reshape(-1, 3), np.tile(values[nodes], 2), scale)
    axes.add_collection(LineCollection(band[corners.reshape(-1, 2)], colors="0.2", linewidths=0.4))


def _draw_surface(axes: Any, mesh: Mesh, facets: Ints, values: Floats, scale: ScalarMappable) -> None:
    corners = mesh.points[facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [0.3, -0.55, 0.78]) / np.linalg.norm(normals, axis=1)
    shades = scale.to_rgba(values[facets].mean(axis=1))[:, :3] * (0.7 + 0.3 * light[:, None]).clip(0, 1)
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=shades, edgecolors=shades, linewidths=0.3, rasterized=True)
    )
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect(high - low)
    axes.locator_params(nbins=2)
    axes.tick_params(pad=0, labelsize="small")
    axes.grid(False)


def _draw_cut(axes: Any, mesh: Mesh, values: Floats, scale: ScalarMappable) -> None:
    level, x_z_value = middle_cut(mesh, values)
    # Smooth shading would leave streaks on the slivers of a cut.
    low, high = scale.get_clim()
    x, z, cut_values = x_z_value.reshape(-1, 3).T
    levels = np.linspace(low - 1e-9 * (high - low), high, 80)
    axes.tricontourf(
        x, z, np.arange(len(x)).reshape(-1, 3), cut_values.clip(low, high), levels, cmap=COLORMAP, rasterized=True
    )
    shown = round(level, 3 - math.ceil(math.log10(np.ptp(mesh.points[:, 1])))) + 0.0
    axes.set(aspect="equal", xlabel="x", ylabel="z", title=f"φ on the cut y = {shown:g}")
    axes.spines[:].set_visible(False)


def middle_cut(mesh: Mesh, values: Floats) -> tuple[float, Floats]:
    """Return the y of a plane through the middle of the mesh, and x, z and the value at its triangles' corners."""
    y = mesh.points[:, 1]
    level = (y.min() + y.max()) / 2
    if not np.any((y[mesh.cells] > level).sum(axis=1) % 4):
        centres = y[mesh.cells].mean(axis=1)
        level = centres[np.abs(centres - level).argmin()]
    above = (y > level)[mesh.cells].sum(axis=1)
    triangles = []
    # With a cell's corners sorted by y, the plane crosses these edges, in this order around the section.
    sections = {1: [(0, 3), (1, 3), (2, 3)], 2: [(0, 2), (0, 3), (1, 3), (1, 2)], 3: [(0, 1), (0, 2), (0, 3)]}
    table = np.column_stack([mesh.points[:, [0, 2]], values])
    for count, edges in sections.items():
        cells = mesh.cells[above == count]
        a, b = np.take_along_axis(cells, np.argsort(y[cells], axis=1), axis=1)[:, edges].transpose(2, 0, 1)
        crossings = table[a] + ((level - y[a]) / (y[b] - y[a]))[..., None] * (table[b] - table[a])
        triangles += [crossings[:, [0, k, k + 1]] for k in range(1, len(edges) - 1)]
    return float(level), np.concatenate(triangles)
