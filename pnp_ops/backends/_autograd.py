"""A back end's projector and transpose as each other's derivative, to any order."""

from typing import Any

import torch
from torch import Tensor

from pnp_ops.backends._interface import AnyLayout, Backend, Layout, Projector


def apply(
    tensor: Tensor, frames: Tensor, layout: AnyLayout, backend: Projector, *, transpose: bool
) -> Tensor:
    return _Projection.apply(tensor, frames, layout, backend, transpose)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(
        tensor: Tensor, frames: Tensor, layout: AnyLayout, backend: Projector, transpose: bool
    ) -> Tensor:
        with torch.autocast(tensor.device.type, enabled=False):
            return (backend.backproject if transpose else backend.project)(tensor, frames, layout)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensor, frames, ctx.layout, ctx.backend, ctx.transpose = inputs
        # The operator is linear, so only a gradient for the geometry needs the input kept.
        ctx.save_for_backward(frames, tensor if frames.requires_grad else None)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        frames, tensor = ctx.saved_tensors
        by_tensor = by_frames = None
        if ctx.needs_input_grad[0]:
            by_tensor = apply(grad, frames, ctx.layout, ctx.backend, transpose=not ctx.transpose)
        if ctx.needs_input_grad[1]:
            pair = (grad, tensor) if ctx.transpose else (tensor, grad)
            by_frames = _FrameGradient.apply(*pair, frames, ctx.layout, ctx.backend)
        return by_tensor, by_frames, None, None, None


class _FrameGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        volumes: Tensor, projections: Tensor, frames: Tensor, layout: Layout, backend: Backend
    ) -> Tensor:
        return backend.frame_gradient(volumes, projections, frames, layout)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is kept."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError(
            "A gradient with respect to the geometry cannot be differentiated again. Detach it."
        )
