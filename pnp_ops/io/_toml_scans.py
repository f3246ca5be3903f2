"""X-ray scans that a ``scan.toml`` describes."""

import re
import warnings
from collections import Counter
from itertools import pairwise
from pathlib import Path

import tifffile
import torch
from torch import Tensor

from pnp_ops._files import PathLike, atomic_path
from pnp_ops.io import _preprocessing
from pnp_ops.io._description import (
    VERSION,
    AngleSteps,
    Description,
    Projections,
    Scanner,
    Volume,
    write_description,
)
from pnp_ops.io._images import find_images, read_stack
from pnp_ops.io._scan import Scan

_LEAST_TRANSMISSION = 1e-4  # what a count of zero or less stands for
_LARGEST_INTEGRAL = 50.0  # no detector sees through exp(-50)
_VIEWS_FOR_RINGS = 60  # with fewer, the object itself does not average out of the mean view


def description_path(path: PathLike) -> Path:
    return Path(path) if Path(path).suffix.lower() == ".toml" else Path(path) / "scan.toml"


def write_scan(path: PathLike, y: Tensor, scanner: Scanner, volume: Volume) -> Path:
    """Writes line integrals (views, ...) as a TIFF stack beside its description."""
    file = description_path(path)
    file.parent.mkdir(exist_ok=True)
    images = file.with_name(f"{file.stem}-projections.tif")
    projections = Projections(files=images.name, values="line-integrals")
    description = Description(
        version=VERSION, projections=projections, geometry=scanner, volume=volume
    )
    with atomic_path(images) as stack:
        tifffile.imwrite(stack, y.numpy(), photometric="minisblack")
    write_description(file, description)
    return file


class XRayReader:
    def __init__(self, description: Description, folder: Path) -> None:
        self.description, self.folder = description, folder
        self.projections, self.scanner = description.projections, description.geometry
        self.notes: list[str] = []
        self.flats, self.darks = (
            find_images(folder, pattern) if pattern else []
            for pattern in (self.projections.flats, self.projections.darks)
        )
        named = find_images(folder, self.projections.files)
        self.files = [path for path in named if path not in {*self.flats, *self.darks}]
        if not self.files:
            raise ValueError("projections.files matches only flats and darks. Check the patterns.")
        if isinstance(self.scanner.angles, AngleSteps) and self.scanner.angles.count is None:
            _require_no_gap(self.files)
        self.sinogram = False

    def scan(self) -> Scan:
        stack = torch.from_numpy(read_stack(self.files))
        self.sinogram = len(stack) == 1 and self.scanner.beam != "cone"
        images = self._upright(stack)
        flat = self.scanner.beam != "cone" and images.shape[1] == 1
        if self.scanner.beam == "fan" and not flat:
            raise ValueError(
                f"A fan beam has one detector row, but the images have {images.shape[1]}. "
                'Use beam = "cone", or check rotation_axis.'
            )
        shape = (len(images), images.shape[2]) if flat else tuple(images.shape)
        geometry = self.scanner.geometry(self.folder, shape)
        self._require_numbers(images)
        intensity = self.projections.values == "intensity"
        y = self._from_counts(images) if intensity else self._from_integrals(images)
        rings = self.projections.suppress_rings
        if rings or (rings is None and intensity and len(y) >= _VIEWS_FOR_RINGS):
            y -= _preprocessing.ring_pattern(y)
            self.notes.append("Rings suppressed.")
        grid = self.description.volume.grid_from(geometry.default_grid)
        named = [n for n in (self.scanner.angles, self.scanner.vectors) if isinstance(n, str)]
        sources = (*self.files, *self.flats, *self.darks, *(self.folder / n for n in named))
        return Scan(y.reshape(1, 1, *shape), geometry, grid, tuple(self.notes), sources)

    def _upright(self, stack: Tensor) -> Tensor:
        """(views, rows, columns), with the rows along the rotation axis."""
        stack = stack.mT if self.projections.rotation_axis == "horizontal" else stack
        return (stack.flatten(0, 1)[:, None] if self.sinogram else stack).contiguous()

    def _require_numbers(self, images: Tensor) -> None:
        """A pixel that never has a number is dead, and is filled; any other NaN is damage."""
        bad = ~images.isfinite()
        always = bad.all(0)
        views = (bad if always.float().mean() > 0.5 else bad & ~always).flatten(1).any(1)
        if views.any():
            view = int(views.byte().argmax())
            file = self.files[view if len(self.files) == len(images) else 0]
            raise ValueError(
                f"View {view} ({file.name}) holds NaN or infinite values. Repair it, or leave it "
                "out with its angle."
            )

    def _reference(self, files: list[Path], name: str, images: Tensor) -> Tensor:
        stack = self._upright(torch.from_numpy(read_stack(files)))
        if stack.shape[1:] != images.shape[1:]:
            raise ValueError(
                f"The {name} have {tuple(stack.shape[1:])} pixels, but the projections "
                f"{tuple(images.shape[1:])}. Use {name} taken with the same binning and crop."
            )
        self.notes.append(f"Corrected with the mean of {len(stack)} {name}.")
        return stack.mean(0)

    def _fill(self, dead: Tensor, images: Tensor) -> None:
        if dead.float().mean() > 0.5:
            raise ValueError(
                "Most pixels do not respond. Check that flats and darks are not swapped."
            )
        if dead.any():
            _preprocessing.fill_(images, dead)
            self.notes.append(f"{int(dead.sum())} dead pixels filled from their neighbours.")

    def _from_counts(self, counts: Tensor) -> Tensor:
        if self.flats and self.projections.air:
            raise ValueError("projections has both flats and air. Keep one of them.")
        dark = self._reference(self.darks, "darks", counts) if self.darks else counts.new_zeros(())
        flat = self._reference(self.flats, "flats", counts) - dark if self.flats else None
        counts -= dark
        dead = _preprocessing.dead_pixels(counts, flat)
        if flat is not None:
            counts /= flat
        elif self.projections.air:
            counts /= self.projections.air - dark
        self._fill(dead, counts)
        if flat is None and not self.projections.air:
            counts /= self._air(counts)
        dim = int((counts < _LEAST_TRANSMISSION).sum())
        if dim:
            self.notes.append(f"{dim} readings raised to {_LEAST_TRANSMISSION:g} of air.")
        return _preprocessing.line_integrals(counts, 1.0, _LEAST_TRANSMISSION)

    def _air(self, counts: Tensor) -> Tensor:
        air = _preprocessing.air_per_view(counts)
        if not (air > 0.01 * air.median().clamp_min(0)).all():
            raise ValueError(
                f"View {int(air.argmin())} is black. Repair it, or leave it out with its angle."
            )
        if counts.shape[2] > 8 and counts[..., [0, -1]].median() < 0.05 * air.median():
            warnings.warn(
                "The images are nearly black at both sides, where air is expected. If they are "
                'already logarithms, set values = "line-integrals"; if no pixel sees air, give '
                "flats or air.",
                stacklevel=2,
            )
        self.notes.append(
            f"No flats: air estimated for each view, from {air.min():.5g} to {air.max():.5g}."
        )
        return air

    def _from_integrals(self, y: Tensor) -> Tensor:
        if self.flats or self.darks or self.projections.air:
            raise ValueError(
                'flats, darks and air need values = "intensity". Change or remove them.'
            )
        self._fill(~y.isfinite().any(0), y)
        if y.max() > _LARGEST_INTEGRAL:
            warnings.warn(
                f"The line integrals reach {y.max():.5g}, more than an X-ray scan can measure. "
                'If they are detector counts, set values = "intensity".',
                stacklevel=2,
            )
        return y


def _require_no_gap(files: list[Path]) -> None:
    """With only a step given, one lost file would silently turn every later view."""
    found = [re.findall(r"\d+", path.stem) for path in files]
    if len(files) < 4 or not all(found):
        return
    steps = [int(b[-1]) - int(a[-1]) for a, b in pairwise(found)]
    usual, count = Counter(steps).most_common(1)[0]
    for step, (before, after) in zip(steps, pairwise(files), strict=True):
        if count >= 0.6 * len(steps) and usual > 0 and step > usual and step % usual == 0:
            raise ValueError(
                f"An image seems to be missing between {before.name} and {after.name}. Restore it "
                "or list the angles; if none is missing, add count to geometry.angles."
            )
