"""A picture as initial data."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import Floats
from femkllm.spaces import Space

SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
LUMINANCE = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601, as in Pillow


class Image:
    """A PNG or TIFF file, or an array of pixels, stretched over the mesh's bounding box.

    Black is `values[0]` and white `values[1]`. The first row is at the top, as in any picture. In 3D, the pages of
    a TIFF, or an array's first index, count along z. Pixels of 8 or 16 bits are white at their type's largest value.
    Other numbers are white at 1 if they lie in [0, 1], and otherwise stretched from their least to their largest.
    """

    def __init__(self, source: Any, values: tuple[float, float] = (-1, 1)) -> None:
        self.values = checks.reals("values", values, 2)
        self._from_file = isinstance(source, str | os.PathLike)
        self._shades = _read(checks.path("source", source)) if self._from_file else _shades(source)

    def __repr__(self) -> str:
        size = " × ".join(map(str, self._shades.shape))
        return f"<Image of {size} pixels, from {self.values[0]:g} to {self.values[1]:g}>"

    def _on(self, space: Space) -> Floats:
        cells = space.mesh.cells[:: -(-len(space.mesh.cells) // 10_000)]
        return self._function(space, np.median(np.ptp(space.points[cells], axis=1), axis=0))(space.points.T)

    def _function(self, space: Space, cell: float | Floats) -> Callable[[Floats], Floats]:
        """Return φ as a function of x, for nodes that are `cell` apart."""
        from scipy import ndimage

        shades, dim = self._shades, space.mesh.dim
        if not self._from_file and shades.ndim == dim + 1 and shades.shape[-1] in (3, 4):
            shades = _grey(shades)
        if shades.ndim != dim:
            raise InputError(
                f"The image has the shape {shades.shape}, but the mesh is {dim}D. A 2D mesh takes one picture, and "
                "a 3D mesh a stack: a TIFF with a page for each z, or an array indexed by z, row and column."
            )
        shades = (np.flip(shades, -2) if dim > 1 else shades).T  # indexed by x, y, z
        low, extents, counts = space.points.min(axis=0), np.ptp(space.points, axis=0), np.array(shades.shape)
        # A node gets the mean of the pixels around it: a single one would lose or invent what is finer than a cell.
        for axis, width in enumerate(cell / extents * counts):
            if width > 1:
                offsets = np.arange(-np.ceil(width / 2), np.ceil(width / 2) + 1)
                box = (width / 2 + 0.5 - np.abs(offsets)).clip(0, 1)
                shades = ndimage.correlate1d(shades, box / box.sum(), axis, mode="reflect")

        def phi(x: Floats) -> Floats:
            places = ((x.T - low) / extents * counts - 0.5).T
            found = ndimage.map_coordinates(shades, places, order=1, mode="nearest").clip(0, 1)
            return (1 - found) * self.values[0] + found * self.values[1]

        return phi


def _shades(pixels: Any) -> Floats:
    """Return pixels as numbers from 0 to 1."""
    try:
        array = np.asarray(pixels)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
        raise InputError(f"An image must be the path of a PNG or TIFF file, or an array of pixels, not {pixels!r:.80}.")
    values = array.astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"The image has {np.sum(~np.isfinite(values))} pixels that are not finite. Fill them in.")
    low, high = values.min(), values.max()
    if low >= 0 and high <= 1:
        return values
    if array.dtype.kind == "u" and array.dtype.itemsize <= 2:
        return values / np.iinfo(array.dtype).max
    if low == high:
        raise InputError(f"Every pixel of the image is {low:g}, so black and white are unknown. Scale it to [0, 1].")
    return (values - low) / (high - low)


def _grey(shades: Floats) -> Floats:
    """Return the brightness of colours. What is transparent lies on white paper."""
    grey = shades[..., :3] @ LUMINANCE
    return grey if shades.shape[-1] == 3 else 1 - shades[..., 3] * (1 - grey)


def _read(path: Path) -> Floats:
    from PIL import Image as Pillow
    from PIL import ImageOps, ImageSequence

    try:
        with warnings.catch_warnings():
            # Of a TIFF that is cut short, Pillow only warns, and leaves out the last pages.
            warnings.filterwarnings("error", "Truncated File|Corrupt EXIF")
            with Pillow.open(path) as file:
                pages = [ImageOps.exif_transpose(page) for page in ImageSequence.Iterator(file)]
        plain = all(page.mode[0] in "IF" or (page.mode in "1L" and "transparency" not in page.info) for page in pages)
        pixels = np.array([np.asarray(page if plain else page.convert("RGBA")) for page in pages])
    except Exception as error:  # Pillow lets through whatever its decoders raise.
        raise InputError(f"The image {path} cannot be read ({error}). Give a whole PNG or TIFF file.") from error
    shades = _shades(pixels) if plain else _grey(pixels / 255)
    return shades[0] if len(shades) == 1 else shades
