"""Figures and movies. They need no screen, and leave pyplot and Matplotlib's settings alone."""

import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from femkllm._support.errors import InputError
from femkllm._support.files import atomically
from femkllm._support.types import Floats, Ints
from femkllm.mesh import Mesh
from femkllm.output import views
from femkllm.output.state import State

FRAMES_A_SECOND = 8


class Picture(Figure):
    """A figure that a notebook shows although pyplot does not know of it."""

    def __init__(self, width: float, height: float, dpi: float = 130) -> None:
        super().__init__(figsize=(width, height), dpi=dpi, layout="constrained")
        FigureCanvasAgg(self)

    def parts(self, rows: int, columns: int, **options: Any) -> Any:
        return self.subfigures(rows, columns, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def summary(mesh: Mesh, wall_facets: Ints, state: State, history: dict[str, Floats]) -> Picture:
    """Draw the state beside the energy, the masses, the extremes and the step size."""
    figure = Picture(12.5, 6)
    left, right = figure.parts(1, 2, width_ratios=(1, 1.35))
    views.draw_state(left, mesh, wall_facets, state, views.colors(state.phi.min(), state.phi.max()))
    (energy, mass), (extremes, steps) = right.subplots(2, 2, sharex=True)
    t, walled = history["t"], len(wall_facets) > 0
    parts = {"": "total", "_bulk": "bulk", "_surface": "wall"} if walled else {"": "total"}
    for (suffix, label), color in zip(parts.items(), ("k", "C0", "C1"), strict=False):
        energy.plot(t, history[f"energy{suffix}"], color, label=label)
        mass.plot(
            t, history[f"mass{suffix}"] - history[f"mass{suffix}"][0], color, label=label if suffix else "conserved"
        )
    for name, label, style in [("phi", "φ", "C0"), ("psi", "ψ", "C1--")][: 1 + walled]:
        extremes.plot(t, history[f"{name}_max"], style, label=label)
        extremes.plot(t, history[f"{name}_min"], style)
    if len(t) > 1:
        steps.semilogy(t[1:], history["dt"][1:], "k", drawstyle="steps-pre")
    # Without this, the axis would blow rounding errors up to its full height.
    least = 1e-6 * mesh.volume
    mass.set_ylim(min(mass.get_ylim()[0], -least), max(mass.get_ylim()[1], least))
    for axes, title in ((energy, "energy"), (mass, "change of mass"), (extremes, "extremes"), (steps, "step size")):
        axes.set_title(title, pad=22 if walled else 6)
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", nbins=5)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        if walled and axes is not steps:
            axes.legend(
                frameon=False,
                loc="upper center",
                bbox_to_anchor=(0.5, 1.14),
                ncols=3,
                columnspacing=1,
                handlelength=1.4,
            )
    extremes.set_xlabel("t")
    steps.set_xlabel("t")
    return figure


def comparison(mesh: Mesh, states: Sequence[State], t: Floats, differences: dict[str, Floats], study: Any) -> Picture:
    """Draw the last states of two backends and their differences; `study` is (h, distances, orders) or None."""
    figure = Picture(12, 7.5)
    top, bottom = figure.parts(2, 1)
    first, second = (state.phi for state in states)
    scale, gap = views.colors(first.min(), first.max()), max(np.abs(first - second).max(), 1e-12)
    panels = [("FD", first, scale), ("FEM", second, scale), ("FD − FEM", first - second, views.colors(-gap, gap))]
    for axes, (title, values, colors) in zip(top.subplots(1, 3), panels, strict=True):
        views.draw_field(axes, mesh.points, mesh.cells, values, colors)
        axes.set_title(f"φ at t = {t[-1]:g}: {title}")
        top.colorbar(colors, ax=axes, shrink=0.8)
    over_time = bottom.add_subplot(1, 2 if study else 1, 1, yscale="log", xlabel="t", title="differences")
    for name, values in differences.items():
        over_time.plot(t, np.maximum(values, 1e-17), ".-", label=name)
    over_time.ticklabel_format(axis="x", scilimits=(-2, 4))
    over_time.legend(frameon=False, ncols=3)
    if study:
        h, distances, orders = study
        refinement = bottom.add_subplot(1, 2, 2, xlabel="h", title="L² differences at the end")
        for name, order in orders.items():
            refinement.loglog(h, distances[name], "o-", label=f"{name}: order {order:.2f}")
        refinement.set_xticks(h, [f"{size:.3g}" for size in h])
        refinement.set_xticks([], minor=True)
        refinement.legend(frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    try:
        with atomically(path) as partial:
            figure.savefig(partial, format=path.suffix[1:] or "png")
    except (OSError, ValueError) as error:
        raise InputError(f"The picture {path} cannot be written: {error}") from error


def check_movie_path(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"A movie's name must end in .gif or .mp4, and {path} does not.")


def movie(path: Path, mesh: Mesh, wall_facets: Ints, states: Sequence[State], low: float, high: float) -> None:
    """Write the states as a GIF or an MP4, on one colour scale."""
    check_movie_path(path)

    def images() -> Iterator[Any]:
        for state in states:
            figure = Picture(6.4, 5.6 if mesh.dim == 2 else 8.0, dpi=100)
            views.draw_state(figure, mesh, wall_facets, state, views.colors(low, high))
            figure.canvas.draw()
            yield np.ascontiguousarray(np.asarray(figure.canvas.buffer_rgba())[..., :3])  # type: ignore[attr-defined]

    try:
        with atomically(path) as partial:
            partial.touch()
            (_write_gif if path.suffix.lower() == ".gif" else _write_mp4)(partial, images())
    except OSError as error:
        raise InputError(f"The movie {path} cannot be written: {error}") from error


def _write_gif(path: Path, images: Iterator[Any]) -> None:
    from PIL import Image

    frames = map(Image.fromarray, images)
    next(frames).save(path, save_all=True, append_images=frames, duration=1000 / FRAMES_A_SECOND, loop=0)


def _write_mp4(path: Path, images: Iterator[Any]) -> None:
    import imageio_ffmpeg

    first = next(images)
    encoder = imageio_ffmpeg.write_frames(str(path.resolve()), first.shape[1::-1], fps=FRAMES_A_SECOND, quality=8)
    try:
        for image in itertools.chain([None, first], images):
            encoder.send(image)
    finally:
        encoder.close()
