"""ASTRA's projectors: 2D on the CPU or a GPU, and 3D on a GPU. Tensors are linked, not copied."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pnp_ops.backends._astra_geometry import to_astra
from pnp_ops.backends._interface import Capabilities, Layout
from pnp_ops.backends._libraries import astra_library
from pnp_ops.geometry import ConeGeometry, FanGeometry, Geometry, Grid, ParallelGeometry


@dataclass(frozen=True)
class AstraBackend:
    on_gpu: bool

    @property
    def capabilities(self) -> Capabilities:
        # On a GPU the back-projector is voxel-driven, and the projector ray-driven.
        return Capabilities("astra", exact_transpose=not self.on_gpu, geometry_gradients=False)

    def project(self, volumes: Tensor, frames: Tensor, layout: Layout) -> Tensor:
        shape = (len(volumes), len(frames), layout.rows, layout.columns)
        # In memory it is in ASTRA's order, (rows, views, columns), so neither way needs a copy.
        projections = torch.empty_permuted(
            shape, (0, 2, 1, 3), dtype=volumes.dtype, device=volumes.device
        )
        with self._projector(frames, layout, volumes.device) as projector:
            for volume, stack in zip(volumes, projections, strict=True):
                projector.run("direct_FP", volume, stack.transpose(0, 1))
        return (
            projections.mul_(_lengths(frames, layout).to(volumes)) if layout.flat else projections
        )

    def backproject(self, projections: Tensor, frames: Tensor, layout: Layout) -> Tensor:
        volumes = projections.new_empty(len(projections), *layout.grid.shape)
        if layout.flat:
            projections = projections * _lengths(frames, layout).to(projections)
        with self._projector(frames, layout, volumes.device) as projector:
            for volume, stack in zip(volumes, projections, strict=True):
                projector.run("direct_BP", stack.transpose(0, 1), volume)
        return volumes

    @contextmanager
    def _projector(
        self, frames: Tensor, layout: Layout, device: torch.device
    ) -> Iterator["_Projector"]:
        astra = astra_library(gpu=self.on_gpu)
        if device.type == "cuda":
            astra.set_gpu_index(device.index)
        volume, rays = to_astra(*self._scan(frames.detach(), layout))
        kernel = "linear" if not self.on_gpu else "cuda" if layout.flat else "cuda3d"
        module = astra.projector if layout.flat else astra.projector3d
        handle = astra.create_projector(kernel, rays, volume)
        try:
            shapes = tuple(astra.geom_size(volume)), tuple(astra.geom_size(rays))
            yield _Projector(module, handle, *shapes)
        finally:
            module.delete(handle)

    def _scan(self, frames: Tensor, layout: Layout) -> tuple[Grid, Geometry]:
        if not layout.flat:
            beam = ParallelGeometry if layout.parallel else ConeGeometry
            return layout.grid, beam(frames, (layout.rows, layout.columns))
        # ASTRA's 2D projectors go wrong, with no error, unless pixels are square.
        grid, vectors = Grid(layout.grid.shape[1:]), _in_pixels(frames, layout)
        if layout.parallel or self.on_gpu:
            kind = ParallelGeometry if layout.parallel else FanGeometry
            return grid, kind.from_vectors(vectors.flatten(1), layout.columns)
        # Its fan kernel does not interpolate, and aliases. Its parallel one does, for any ray.
        points, directions = (part.flatten(0, 1) for part in _fan_rays(vectors, layout.columns))
        across = directions.flip(1) * directions.new_tensor([1, -1])
        return grid, ParallelGeometry.from_vectors(torch.cat([directions, points, across], 1), 1)


@dataclass(frozen=True)
class _Projector:
    module: Any
    handle: int
    volume_shape: tuple[int, ...]
    projection_shape: tuple[int, ...]

    def run(self, call: str, given: Tensor, result: Tensor) -> None:
        shapes = self.volume_shape, self.projection_shape
        given_shape, result_shape = shapes if call == "direct_FP" else shapes[::-1]
        linked = given.detach().resolve_neg().contiguous().view(given_shape)
        result.fill_(math.nan)  # ASTRA builds an exception when it fails, but never raises it
        if result.is_cuda:
            torch.cuda.synchronize(result.device)  # it does not wait for torch's stream
        getattr(self.module, call)(self.handle, linked, out=result.view(result_shape))
        if result.sum().isnan():
            raise RuntimeError(
                "ASTRA failed, or was given NaN. Its log on standard error says why; most often "
                "the GPU is out of memory."
            )


def _in_pixels(frames: Tensor, layout: Layout) -> Tensor:
    """(views, 3, 2): the 2D vectors for a grid of unit pixels around the origin."""
    spacing, centre = frames.new_tensor([layout.grid.spacing, layout.grid.center])[:, 1:].flip(1)
    positions = frames.new_tensor([not layout.parallel, 1, 0])[:, None]
    return (frames[:, :3, :2] - positions * centre) / spacing


def _fan_rays(vectors: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Each ray's point nearest the origin, and its unit direction: both (views, bins, 2)."""
    source, centre, u = vectors[:, :, None].unbind(1)
    steps = torch.arange(bins)[:, None] - (bins - 1) / 2
    direction = torch.nn.functional.normalize(centre + steps * u - source, dim=2)
    return source - (source * direction).sum(2, keepdim=True) * direction, direction


def _lengths(frames: Tensor, layout: Layout) -> Tensor:
    """(views, 1, bins or 1): the mm that each ray travels in one unit of :func:`_in_pixels`."""
    vectors = _in_pixels(frames.detach(), layout)
    direction = vectors[:, :1] if layout.parallel else _fan_rays(vectors, layout.columns)[1]
    in_mm = direction * direction.new_tensor(layout.grid.spacing[:0:-1])
    return (in_mm.norm(dim=2) / direction.norm(dim=2))[:, None]
