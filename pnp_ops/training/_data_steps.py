"""What the data steps leave of an error in the network's estimate of one slice.

They put back whatever was measured, so an error there costs nothing. A loss that ignores this
teaches the network to change nothing that might be right, and the iteration stalls.
"""

from typing import Self

import torch
from torch import Tensor

from pnp_ops.algorithms._preconditioner import filtered, lipschitz, ramp_gain
from pnp_ops.geometry import FanGeometry, Grid, ParallelGeometry
from pnp_ops.physics import XRayPhysics
from pnp_ops.physics._factory import physics_for

_DEGREE = 5


class DataSteps:
    """The scanner as seen in the plane of a slice, which is close enough for a cone beam too."""

    def __init__(self, grid: Grid, vectors: Tensor, bins: int, parallel: bool) -> None:
        geometry = (ParallelGeometry if parallel else FanGeometry).from_vectors(vectors, bins)
        self.physics = physics_for(grid, geometry)
        image = torch.zeros(1, 1, *grid.shape)
        self.gain = ramp_gain(self.physics, image)
        self.norm = 1.05 * lipschitz(self.physics, image, self.gain)

    @staticmethod
    def describe(physics: XRayPhysics, window: tuple[slice, ...]) -> dict[str, Tensor]:
        """Tensors from which :meth:`described` makes the steps for this window of the slices."""
        grid, geometry = physics.grid, physics.geometry
        kept = [axis[part] for axis, part in zip(grid.coordinates()[-2:], window, strict=True)]
        box = [*map(len, kept), *grid.spacing[-2:], *(float(axis.mean()) for axis in kept)]
        plane = torch.tensor([*box, geometry.shape[-1], geometry.parallel], dtype=torch.float64)
        return {"plane": plane, "vectors": geometry._frames.detach()[:, :3, :2].flatten(1)}

    @classmethod
    def described(cls, plane: Tensor, vectors: Tensor) -> Self:
        height, width, dy, dx, y, x, bins, parallel = plane.tolist()
        grid = Grid((int(height), int(width)), (dy, dx), (y, x))
        return cls(grid, vectors, int(bins), bool(parallel))

    def __call__(self, error: Tensor, gamma: float) -> Tensor:
        """``γ (γ + τ Aᵀ F A)⁻¹ error`` for (1, 1, y, x), as a short Chebyshev polynomial."""
        start = error.cpu()
        centre = 1 + 2 * gamma  # maps the spectrum [γ, γ + 1] onto [-1, 1]
        previous, current, weight = start, start, 2.0
        for index in range(_DEGREE):
            data = filtered(self.physics.A(current), self.gain)
            slope = gamma * (current - start) + self.physics.A_adjoint(data) / self.norm
            weight = 1 / (1 - weight / (4 * centre**2)) if index else weight
            following = previous.lerp(current - 2 / centre * slope, weight if index else 1.0)
            previous, current = current, following
        return current.to(error.device)
