"""Training pairs on disk, within a budget, and random patches of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp_ops._tensor_files import TensorFormat

_FORMAT = TensorFormat("trajectory", 1)
_HEADER_BYTES = 1024
_LARGEST_SIDE = 256  # wider slices are cropped, so that the budget buys variety


@dataclass(frozen=True)
class Pairs:
    """Slices with their neighbours, in units of their image's intensity."""

    inputs: Tensor  # (n, slices, y, x)
    targets: Tensor  # the same, or (n, 1, y, x) for the middle slice alone
    steps: Tensor  # (n,) the iteration that each input was taken from


class SliceStore:
    """A folder with one float16 file for each scan, which together stay within ``budget`` bytes."""

    def __init__(self, folder: Path, scans: int, budget: float) -> None:
        self.folder, self.bytes_per_scan = folder, int(budget / scans) - _HEADER_BYTES
        self._open: dict[int, Any] = {}
        folder.mkdir(parents=True, exist_ok=True)

    def __contains__(self, scan: int) -> bool:
        return self._path(scan).exists()

    @staticmethod
    def window(shape: torch.Size, rng: np.random.Generator) -> tuple[slice, ...]:
        """The part of a slice of this shape to keep."""
        starts = [int(rng.integers(max(0, n - _LARGEST_SIDE) + 1)) for n in shape]
        return tuple(slice(start, start + _LARGEST_SIDE) for start in starts)

    def room(self, shape: torch.Size, slices_per_pair: int) -> int:
        """How many pairs one scan may keep."""
        pair = 2 * slices_per_pair * int(np.minimum(shape, _LARGEST_SIDE).prod()) + 4
        if pair > self.bytes_per_scan:
            raise ValueError(
                f"The disk budget leaves {max(0, self.bytes_per_scan)} bytes for each scan, but "
                f"one training pair takes {pair}. Raise the budget, or use fewer scans."
            )
        return self.bytes_per_scan // pair

    def write(self, scan: int, pairs: Pairs) -> None:
        inputs, targets = (t.clamp(-1e4, 1e4).half() for t in (pairs.inputs, pairs.targets))
        tensors = {"inputs": inputs, "targets": targets, "steps": pairs.steps.float()}
        _FORMAT.write(self._path(scan), tensors, {})

    def patches(self, scans: np.ndarray, size: int, rng: np.random.Generator) -> Pairs:
        """A random patch from each of these scans, mirrored and transposed at random."""
        files = [self._file(int(scan)) for scan in scans]
        size = min(size, *(n for file in files for n in file.get_slice("inputs").get_shape()[2:]))
        inputs, targets, steps = [], [], []
        for file in files:
            count, _, *plane = file.get_slice("inputs").get_shape()
            index = int(rng.integers(count))
            # Overshooting and clipping shows the borders as often as the middle.
            top, left = (
                int(np.clip(rng.integers(-size // 4, n - 3 * size // 4), 0, n - size))
                for n in plane
            )
            flips, transpose = [axis for axis in range(3) if rng.random() < 0.5], rng.random() < 0.5
            for name, batch in (("inputs", inputs), ("targets", targets)):
                patch = file.get_slice(name)[index, :, top : top + size, left : left + size]
                batch.append((patch.mT if transpose else patch).flip(flips).float())
            steps.append(file.get_slice("steps")[index : index + 1])
        return Pairs(torch.stack(inputs), torch.stack(targets), torch.cat(steps))

    def _file(self, scan: int) -> Any:
        if scan not in self._open:
            self._open[scan] = _FORMAT.open(self._path(scan))[0]
        return self._open[scan]

    def _path(self, scan: int) -> Path:
        return self.folder / f"scan-{scan:05d}.safetensors"
