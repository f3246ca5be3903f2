"""Autograd for work that each rank does on its share, between values that all of them hold."""

from typing import Any

import torch
from torch import Tensor

from pnp_ops.distributed._ranks import Ranks


def handed_out(tensor: Tensor, ranks: Ranks) -> Tensor:
    """Itself, but with a gradient that is summed over the ranks."""
    tracked = ranks.size > 1 and tensor.requires_grad
    return _HandedOut.apply(tensor, ranks) if tracked else tensor


def summed(tensor: Tensor, ranks: Ranks) -> Tensor:
    """The sum over the ranks: in place, unless a gradient is tracked."""
    tracked = ranks.size > 1 and tensor.requires_grad
    return _Summed.apply(tensor, ranks) if tracked else ranks._sum(tensor)


class _HandedOut(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return summed(grad.clone(), ctx.ranks), None


class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, ranks: Ranks) -> Tensor:
        ctx.ranks = ranks
        return ranks._sum(tensor.clone())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return handed_out(grad, ctx.ranks), None
