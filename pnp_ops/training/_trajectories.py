"""Training pairs taken from reconstructions as they run: the LPT paper's Algorithm 2."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pnp_ops.algorithms import LPT, DivergenceWarning
from pnp_ops.algorithms._scales import intensity
from pnp_ops.networks._unet import neighbours
from pnp_ops.priors import LPTPrior
from pnp_ops.training._examples import Example
from pnp_ops.training._store import Pairs, SliceStore

_MOST_PER_SLICE = 8  # pairs; later iterates of one slice differ too little for more to help


class _Collector:
    def __init__(self, example: Example, context: int, rng: np.random.Generator) -> None:
        truth = example.truth
        self.context, self.rng = context, rng
        self.depth = truth.shape[2] if truth.ndim == 5 else 1
        self.truth = truth.reshape(-1, *truth.shape[-2:])
        self.scale = intensity(truth).repeat_interleave(len(self.truth) // len(truth))
        self.taken: list[tuple[Tensor, Tensor, int]] = []

    def take(self, x: Tensor, step: int, count: int, target_context: int) -> None:
        slices = x.reshape(self.truth.shape)
        for index in torch.from_numpy(self.rng.permutation(len(slices))[:count]):
            rows, columns = SliceStore.window(slices.shape[1:], self.rng)
            given, wanted = (
                source[neighbours(index[None], self.depth, context)[0], rows, columns].cpu()
                / float(self.scale[index])
                for source, context in ((slices, self.context), (self.truth, target_context))
            )
            self.taken.append((given, wanted, step))

    def pairs(self) -> Pairs:
        inputs, targets, steps = zip(*self.taken, strict=True)
        return Pairs(torch.stack(inputs), torch.stack(targets), torch.tensor(steps))


def first_estimates(
    example: Example, context: int, store: SliceStore, rng: np.random.Generator
) -> Pairs:
    """Slices of the filtered back-projection, and of the truth."""
    collector = _Collector(example, context, rng)
    count = store.room(example.truth.shape[-2:], 2 * (2 * context + 1))
    collector.take(example.physics.fbp(example.y), 0, count, context)
    return collector.pairs()


def trajectory(
    example: Example,
    algorithm: Callable[[LPTPrior], LPT],
    network: Callable[[Tensor, int], Tensor] | None,
    context: int,
    store: SliceStore,
    rng: np.random.Generator,
) -> Pairs:
    """Random slices of what the network is given during a reconstruction, with the truth.

    Without a network the truth takes its place, which is the paper's ideal trajectory.
    """
    collector = _Collector(example, context, rng)

    def recording(x: Tensor, step: int) -> Tensor:
        collector.take(x, step, planned.pop(step, 0), 0)
        return example.truth if network is None else network(x, step)

    model = algorithm(LPTPrior(recording))
    calls = np.arange(0, model.max_iter, model._settings.network_every)
    room = store.room(example.truth.shape[-2:], 2 * context + 2)
    # The early iterates differ most from one another. The first is always kept.
    odds = 1 / np.sqrt(1 + calls / 20)
    counts = rng.multinomial(
        min(room, _MOST_PER_SLICE * len(collector.truth)) - 1, odds / odds.sum()
    )
    counts[0] += 1
    planned = dict(zip(calls.tolist(), counts.tolist(), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DivergenceWarning)  # expected of a half-trained network
        model(example.y, example.physics)
    return collector.pairs()
