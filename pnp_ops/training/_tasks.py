"""What the training loop is given to do: draw scans in rounds, store pairs, score the network."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pnp_ops._annealing import HORIZON
from pnp_ops.algorithms import LPT
from pnp_ops.networks import ResidualUNet
from pnp_ops.training import _losses
from pnp_ops.training._data_steps import DataSteps
from pnp_ops.training._examples import Example, Examples
from pnp_ops.training._loop import Schedule
from pnp_ops.training._store import Pairs, SliceStore, Symmetry
from pnp_ops.training._trajectories import first_estimates, trajectory

_JACOBIAN_WEIGHT = 0.05
_PLAIN_WEIGHT = 0.25  # of the estimate's own error beside the next iterate's, to keep it bounded
_VALIDATION_BATCHES, _VALIDATION_SHARE = 16, 16


@dataclass(frozen=True)
class Attempt:
    """The network's input stacks and levels, and its loss on them."""

    stacks: Tensor
    levels: Tensor
    loss: Tensor


@dataclass(frozen=True)
class PatchLesson:
    """Patches of first estimates, or of ideal trajectories, are to be mapped to the truth."""

    question: _losses.Question
    distance: Callable[[Tensor], Tensor] = _losses.root_mean_square
    algorithm: Callable[..., LPT] | None = None

    def pairs(
        self, example: Example, network: ResidualUNet, store: SliceStore, rng: np.random.Generator
    ) -> Pairs:
        if self.algorithm is None:
            return first_estimates(example, network.context, store, rng)
        return trajectory(example, self.algorithm, network, store, rng, ideal=True)

    def attempt(
        self,
        network: ResidualUNet,
        store: SliceStore,
        scans: np.ndarray,
        patch: int,
        rng: np.random.Generator,
    ) -> Attempt:
        pairs, device = store.patches(scans, patch, rng), network.head.weight.device
        stacks, levels = (part.to(device) for part in self.question(pairs, rng))
        truth = pairs.targets[:, pairs.targets.shape[1] // 2, None].to(device)
        return Attempt(stacks, levels, self.distance(network._restore(stacks, levels) - truth))


class OwnTrajectoryLesson:
    """Whole slices of the network's own runs are to give the best *next iterate*."""

    def __init__(self) -> None:
        self._data_steps: dict[int, DataSteps] = {}

    def pairs(
        self, example: Example, network: ResidualUNet, store: SliceStore, rng: np.random.Generator
    ) -> Pairs:
        # Some runs pass the horizon, so that the network also learns to stay where it is.
        iterations = HORIZON + (100 if rng.random() < 0.25 else 0)
        # Varied settings leave a margin of stability around the defaults.
        algorithm = partial(
            LPT,
            strength=math.exp(rng.uniform(-0.6, 0.4)),
            max_inertia=rng.uniform(0.82, 0.92),
            overshoot=rng.uniform(1.5, 1.95),
            max_iter=iterations,
            tol=0,
            long_object=False,
        )
        return trajectory(example, algorithm, network, store, rng, ideal=False)

    def attempt(
        self,
        network: ResidualUNet,
        store: SliceStore,
        scans: np.ndarray,
        patch: int,
        rng: np.random.Generator,
    ) -> Attempt:
        """A slice takes the place of four patches."""
        tries = [self._slice(network, store, int(scan), rng) for scan in scans[::4]]
        return Attempt(
            tries[0].stacks, tries[0].levels, torch.stack([t.loss for t in tries]).mean()
        )

    def _slice(
        self, network: ResidualUNet, store: SliceStore, scan: int, rng: np.random.Generator
    ) -> Attempt:
        if scan not in self._data_steps:
            described = (store.extra(scan, name) for name in ("plane", "vectors"))
            self._data_steps[scan] = DataSteps.described(*described)
        (index, pair), turn = store.whole(scan, rng), Symmetry.random(rng)
        device, gamma = network.head.weight.device, float(store.extra(scan, "gammas")[index])
        stacks, levels = turn(pair.inputs).to(device), pair.steps.to(device)
        answered, truth, led_to = pair.targets.to(device).split(1, 1)
        answer = turn.undo(network._restore(stacks, levels))
        next_error = led_to + self._data_steps[scan](answer - answered, gamma)
        errors = torch.cat([next_error, _PLAIN_WEIGHT * (answer - truth)], 1)
        return Attempt(stacks, levels, _losses.root_mean_square(errors * math.sqrt(2)))


Lesson = PatchLesson | OwnTrajectoryLesson


@dataclass(frozen=True)
class Round:
    lesson: Lesson
    share: float  # of the steps, and of the scans


class RoundsTask:
    """Each round draws its scans with the network as it then is, and replays earlier ones too."""

    def __init__(
        self,
        rounds: list[Round],
        schedule: Schedule,
        sources: tuple[Examples, Examples | None],
        folder: Path,
        *,
        scans: int,
        budget: float,
        penalty: Callable[[ResidualUNet, Tensor, Tensor, int], Tensor] | None,
    ) -> None:
        self.lessons, self.schedule = [r.lesson for r in rounds], schedule
        self.sources, self.penalty = sources, penalty
        ends = np.cumsum([0, *(r.share for r in rounds)])

        def divided(total: int) -> np.ndarray:
            """Bounds that give every round at least one."""
            spare = max(0, total - len(rounds))
            return np.arange(len(ends)) + np.rint(spare * ends / ends[-1]).astype(int)

        self.steps, training = divided(schedule.steps), divided(scans)
        held_out = divided(scans // _VALIDATION_SHARE) * (sources[1] is not None)
        self.bounds = training, training[-1] + held_out
        self.store = SliceStore(folder / "pairs", self.bounds[1][-1], budget)

    def starts_round(self, step: int) -> bool:
        return step in self.steps

    def prepare(self, step: int, averaged: ResidualUNet) -> None:
        current = self._round(step)
        for source, bounds in zip(self.sources, self.bounds, strict=True):
            for scan in range(bounds[current], bounds[current + 1]):
                if source is not None and scan not in self.store:
                    rng = np.random.default_rng([self.schedule.seed, 1, scan])
                    pairs = self.lessons[current].pairs(source(rng), averaged, self.store, rng)
                    self.store.write(scan, pairs)

    def loss(self, network: ResidualUNet, step: int, rng: np.random.Generator) -> Tensor:
        # Half of the pairs are recent, to mend today's errors; half are of all rounds, since a
        # network that forgets its old errors makes them again.
        pools = [self._pool(self.bounds[0], step, rounds) for rounds in (3, len(self.lessons))]
        scans = np.array([rng.choice(pools[(step + i) % 2]) for i in range(self.schedule.batch)])
        attempt = self._attempt(network, step, scans, rng)
        if self.penalty is None:
            return attempt.loss
        excess = self.penalty(network, attempt.stacks, attempt.levels, step)
        return attempt.loss + _JACOBIAN_WEIGHT * excess

    def validate(self, averaged: ResidualUNet, step: int) -> dict[str, float]:
        scans = self._pool(self.bounds[1], step, len(self.lessons))
        if len(scans) == 0:
            return {}
        rng = np.random.default_rng([self.schedule.seed, 2])
        losses = [
            float(self._attempt(averaged, step, rng.choice(scans, 4), rng).loss)
            for _ in range(_VALIDATION_BATCHES)
        ]
        return {"validation": float(np.mean(losses))}

    def _round(self, step: int) -> int:
        return int(np.searchsorted(self.steps, step, side="right")) - 1

    def _pool(self, bounds: np.ndarray, step: int, rounds: int) -> np.ndarray:
        """The scans of up to so many of the latest rounds that have this step's lesson."""
        current = self._round(step)
        first = max(current + 1 - rounds, self.lessons.index(self.lessons[current]))
        return np.arange(bounds[first], bounds[current + 1])

    def _attempt(
        self, network: ResidualUNet, step: int, scans: np.ndarray, rng: np.random.Generator
    ) -> Attempt:
        lesson = self.lessons[self._round(step)]
        return lesson.attempt(network, self.store, scans, self.schedule.patch, rng)
