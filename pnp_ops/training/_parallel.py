"""Ranks that share each batch. All of them draw the whole, so their number changes nothing."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from pnp_ops.distributed import Ranks

Item = TypeVar("Item")


def share_of_mean(count: int, mean_of: Callable[[slice], Tensor], ranks: Ranks) -> Tensor:
    """This rank's term of a mean over ``count`` items, from the mean over its own."""
    own = len(range(count)[ranks.share])
    return mean_of(ranks.share) * (own / count) if own else torch.zeros(())


def share_of_losses(items: Sequence[Item], loss: Callable[[Item], Tensor], ranks: Ranks) -> Tensor:
    return share_of_mean(
        len(items), lambda own: torch.stack([loss(item) for item in items[own]]).mean(), ranks
    )


def takes_extras(ranks: Ranks) -> bool:
    """Whether this rank does what cannot be shared. The last has the least other work."""
    return ranks.rank == ranks.size - 1


def backward(loss: Tensor, network: nn.Module, ranks: Ranks) -> float:
    """Gives every rank the gradient of the sum of all their losses, and returns that sum."""
    if loss.requires_grad:
        loss.backward()
    if ranks.size == 1:
        return float(loss.detach())
    weights = list(network.parameters())
    parts = [w.new_zeros(w.numel()) if w.grad is None else w.grad.flatten() for w in weights]
    facts = weights[0].new_tensor([*(w.grad is not None for w in weights), float(loss.detach())])
    *sums, facts = ranks._sum(torch.cat([*parts, facts])).split([*map(len, parts), len(facts)])
    *used, total = facts.tolist()
    for weight, gradient, is_used in zip(weights, sums, used, strict=True):
        weight.grad = (
            torch.empty_like(weight).copy_(gradient.view(weight.shape)) if is_used else None
        )
    return total
