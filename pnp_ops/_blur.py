import torch
from torch import Tensor
from torch.nn import functional


def blurred(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian of up to about 2 pixels along the last two axes."""
    bell = torch.exp(-0.5 * (torch.arange(-4, 5) / sigma) ** 2)
    taps = torch.where(bell > 1e-8, bell / bell.sum(), 0).tolist()  # denormal numbers are slow
    for axis, padding in ((-1, (4, 4, 0, 0)), (-2, (0, 0, 4, 4))):
        planes = images.reshape(-1, *images.shape[-2:])
        padded, total = functional.pad(planes, padding, mode="replicate"), torch.zeros_like(planes)
        for start, tap in enumerate(taps):
            total.add_(padded.narrow(axis, start, planes.shape[axis]), alpha=tap)
        images = total.reshape(images.shape)
    return images
