"""Procedural objects like those of industrial CT: shells, foams, lattices, holes, inclusions."""

import math

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from pnp_ops.geometry import Grid

Point = tuple[Tensor, Tensor, Tensor]


def random_part(grid: Grid, seed: int = 0, attenuation: float = 0.02) -> Tensor:
    """A random manufactured or natural object, (1, 1, *grid.shape) in 1/mm.

    It fits the circle inside the grid, and its main material has about ``attenuation``. A flat
    grid holds a slab cut from it. Edges are sharp, so draw it on ``grid.refined(2)`` and average.
    """
    workshop = _Workshop(grid, np.random.default_rng(seed))
    return (attenuation * workshop.build()).reshape(1, 1, *grid.shape)


class _Workshop:
    """Lengths are in units of the grid's half-width."""

    def __init__(self, grid: Grid, rng: np.random.Generator) -> None:
        box = grid._in_3d()
        half_width = min(box.size[1:]) / 2
        z, y, x = (
            ((axis - middle) / half_width).float()
            for axis, middle in zip(box.coordinates(), box.center, strict=True)
        )
        self.rng, self.shape, self.axes = rng, box.shape, (z, y, x)
        self.point: Point = (z[:, None, None], y[None, :, None], x[None, None, :])
        self.size = [s / half_width for s in box.size]
        self.prismatic = rng.random() < 0.4  # extruded or drilled along the rotation axis

    def build(self) -> Tensor:
        rng = self.rng
        radius = rng.uniform(0.55, 0.95)
        volume = self.piece(self.solid(radius, (0, 0, 0), roundness=0.7), radius)
        for _ in range(rng.choice([0, 0, 1, 2, 4])):
            size = radius * rng.uniform(0.15, 0.5)
            solid = self.solid(size, self.somewhere(radius - size / 2))
            volume = torch.where(solid < 1, self.piece(solid, size) * rng.uniform(0.4, 2), volume)
        for _ in range(rng.choice([0, 3, 8, 14])):
            hole = self.solid(radius * self.log_uniform(0.03, 0.25), self.somewhere(radius * 0.8))
            volume.masked_fill_(hole < 1, 0)
        for _ in range(rng.choice([0, 0, 1, 2])):
            across, along, _ = self.frame(self.somewhere(radius * 0.6))
            gap = (across + 0.03 * self.noise(0.2)).abs() < rng.uniform(0.004, 0.015)
            volume.masked_fill_(gap & (along.abs() < rng.uniform(0.1, 0.5)), 0)
        for _ in range(rng.choice([0, 2, 5])):
            grain = self.solid(self.log_uniform(0.015, 0.08), self.somewhere(radius * 0.7))
            volume.masked_fill_(grain < 1, rng.uniform(1.3, 4))
        if rng.random() < 0.5:
            texture = self.noise(self.log_uniform(0.03, 0.6))
            volume *= (1 + rng.uniform(0.01, 0.08) * texture).clamp_min(0)
        _, y, x = self.point
        return volume * (y * y + x * x < 1)

    def piece(self, solid: Tensor, radius: float) -> Tensor:
        """Fills the region ``solid < 1``, within a wall or not."""
        rng = self.rng
        fills = [self.uniform, self.foam, self.cells, self.gyroid, self.infill, self.layers]
        inside = fills[rng.choice(len(fills), p=[0.35, 0.17, 0.1, 0.12, 0.18, 0.08])]()
        if rng.random() < 0.7:
            wall = solid > 1 - self.log_uniform(0.02, 0.15) / radius
            inside = torch.where(wall, 1.0, inside * rng.choice([1, 1, 0.6, 0.3]))
        return inside * (solid < 1)

    def uniform(self) -> Tensor:
        return torch.ones(self.shape)

    def foam(self) -> Tensor:
        return (self.noise(self.log_uniform(0.06, 0.3)) < self.rng.uniform(0, 1.3)).float()

    def cells(self) -> Tensor:
        return (self.noise(self.log_uniform(0.12, 0.4)).abs() < self.rng.uniform(0.15, 0.4)).float()

    def gyroid(self) -> Tensor:
        a, b, c = (
            2 * math.pi / period * axis
            for period in [self.log_uniform(0.25, 0.8)]
            for axis in self.frame()
        )
        sheet = a.sin() * b.cos() + b.sin() * c.cos() + c.sin() * a.cos()
        return (sheet.abs() < self.rng.uniform(0.25, 0.6)).float()

    def infill(self) -> Tensor:
        """Crossing walls, as a 3D printer lays them, or the struts where such walls meet."""
        period, share = self.log_uniform(0.12, 0.5), self.rng.uniform(0.08, 0.3)
        a, b, c = ((axis / period % 1 < share).float() for axis in self.frame())
        if self.prismatic or self.rng.random() < 0.5:
            return torch.maximum(a, b)
        return (a + b + c >= 2).float()

    def layers(self) -> Tensor:
        depth = self.frame()[0] + self.rng.uniform(0, 0.15) * self.noise(0.6)
        stripes = depth / self.log_uniform(0.08, 0.4) % 1 < 0.5
        return torch.where(stripes, 1.0, self.rng.uniform(0.3, 0.9))

    def solid(self, radius: float, centre: tuple[float, ...], roundness: float = 0.35) -> Tensor:
        """A field that is 0 at the centre and 1 on the surface of a rounded or faceted shape."""
        rng = self.rng
        radii = radius * rng.uniform(roundness, 1, 3) ** rng.choice([0, 1], p=[0.25, 0.75])
        a, b, c = (axis / r for axis, r in zip(self.frame(centre), radii, strict=True))
        kind = rng.choice(["round", "lumpy", "faceted"], p=[0.45, 0.3, 0.25])
        if kind == "faceted":
            turns = np.arange(sides := rng.choice([2, 2, 3])) * math.pi / sides
            faces = [(a * math.cos(t) + b * math.sin(t)).abs() for t in turns]
            field = torch.stack(faces).amax(0) / math.cos(math.pi / 2 / sides)
            return field if self.prismatic else torch.maximum(field, c.abs())
        field = (a * a + b * b if self.prismatic else a * a + b * b + c * c).sqrt()
        return field * (1 + 0.1 * self.noise(radius * 0.7)) if kind == "lumpy" else field

    def frame(self, centre: tuple[float, ...] = (0, 0, 0)) -> Point:
        """Coordinates along three random perpendicular axes; in a prism the last stays near z."""
        turn = Rotation.from_quat(self.rng.normal(size=4))
        if self.prismatic:
            turn = Rotation.from_euler("zx", [self.rng.uniform(0, 7), self.rng.normal() * 0.03])
        z, y, x = (axis - c for axis, c in zip(self.point, centre, strict=True))
        a, b, c = (p * x + q * y + r * z for p, q, r in turn.as_matrix().tolist())
        return a, b, c

    def noise(self, scale: float) -> Tensor:
        """A smooth field of about unit variance, whose features are ``scale`` wide."""
        lengths = [scale * (8 if self.prismatic else 1), scale, scale]
        bases = []
        for axis, length in zip(self.axes, lengths, strict=True):
            knots = torch.arange(
                float(axis[0]) - length, float(axis[-1]) + 1.5 * length, length / 2
            )
            distance = ((axis[:, None] - knots) / length).clamp(-2, 2)  # no denormal tails
            bases.append(functional.normalize(torch.exp(-4 * distance**2)))
        values = self.rng.standard_normal([basis.shape[1] for basis in bases], dtype=np.float32)
        field = torch.einsum("zk,kji->zji", bases[0], torch.from_numpy(values))
        return bases[1] @ field @ bases[2].T

    def somewhere(self, radius: float) -> tuple[float, float, float]:
        distance, angle = radius * math.sqrt(self.rng.random()), self.rng.uniform(0, 2 * math.pi)
        height = self.rng.uniform(-1, 1) * min(radius, self.size[0] / 2)
        return height, distance * math.sin(angle), distance * math.cos(angle)

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))
