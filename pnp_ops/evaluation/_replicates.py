"""Bias and noise, from reconstructions of one object under different draws of the noise."""

from typing import NamedTuple

import numpy as np
import pywt
import torch
from torch import Tensor


class Errors(NamedTuple):
    """Fractions of the truth's size."""

    bias: float
    deviation: float


def _require_replicates(replicates: Tensor, truth: Tensor) -> None:
    if len(replicates) < 2 or truth.shape != (1, *replicates.shape[1:]):
        raise ValueError(
            "replicates must be (R, 1, ...) with R of at least 2, and truth (1, 1, ...), not "
            f"{tuple(replicates.shape)} and {tuple(truth.shape)}."
        )


def _within(images: Tensor, region: Tensor | None) -> Tensor:
    if region is None:
        return images.flatten(1).double()
    if region.dtype != torch.bool or region.numel() != images[0].numel() or not region.any():
        raise ValueError("region must be a boolean mask of the truth's shape, and not empty.")
    return images.flatten(1)[:, region.flatten()].double()


def _errors(differences: Tensor, energy: float) -> Errors:
    variance = float(differences.var(0).sum())
    # The mean of few replicates still holds noise, which is no bias.
    squared = float(differences.mean(0).square().sum()) - variance / len(differences)
    return Errors((max(squared, 0) / energy) ** 0.5, (variance / energy) ** 0.5)


def bias_and_deviation(replicates: Tensor, truth: Tensor, region: Tensor | None = None) -> Errors:
    """The voxels' bias and standard deviation, each as an RMS over the region, over the truth's.

    ``bias² + deviation²`` is the expected squared relative error of one reconstruction.

    Args:
        replicates: (R, 1, ...).
        truth: (1, 1, ...).
        region: A mask of that shape; by default everything.
    """
    _require_replicates(replicates, truth)
    wanted = _within(truth, region)
    return _errors(_within(replicates, region) - wanted, float(wanted.square().sum()))


def multiscale_errors(replicates: Tensor, truth: Tensor, levels: int = 4) -> list[Errors]:
    """:func:`bias_and_deviation` in each level of Coiflet-3 details, finest first, and the rest.

    Each is over the whole truth's norm and the transform is orthogonal, so their squares add up to
    those of the whole image.
    """
    _require_replicates(replicates, truth)
    coarse = (replicates - truth).detach().cpu().double().numpy()
    axes, energy = range(2, coarse.ndim), float(truth.double().square().sum())
    coarse = np.pad(coarse, [(0, 0), (0, 0), *((0, -n % 2**levels) for n in coarse.shape[2:])])
    bands = []
    for _ in range(levels):
        parts = pywt.dwtn(coarse, "coif3", "periodization", axes)
        coarse = parts.pop("a" * len(axes))
        bands.append(np.stack(list(parts.values()), 1))
    return [_errors(torch.from_numpy(band), energy) for band in (*bands, coarse)]


def lesion_recovery(replicates: Tensor, truth: Tensor, lesion: Tensor) -> tuple[float, float]:
    """The lesion's mean value, and its voxels' RMS standard deviation, both over its true mean.

    Shapes are those of :func:`bias_and_deviation`.
    """
    _require_replicates(replicates, truth)
    values = _within(replicates, lesion) / _within(truth, lesion).mean()
    return float(values.mean()), float(values.var(0).mean().sqrt())
