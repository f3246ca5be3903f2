"""The training of each method: which pairs it is shown, and which loss it gets."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pnp_ops import __version__
from pnp_ops._checks import require_choice, require_count, require_positive
from pnp_ops._files import PathLike
from pnp_ops.algorithms import LPT
from pnp_ops.networks import ResidualUNet
from pnp_ops.networks._weights import _checksum
from pnp_ops.training import _losses
from pnp_ops.training._examples import Examples
from pnp_ops.training._loop import Progress, Schedule, fit
from pnp_ops.training._store import Pairs, SliceStore
from pnp_ops.training._trajectories import first_estimates, trajectory

_JACOBIAN_WEIGHT = 0.05
_VALIDATION_BATCHES, _VALIDATION_SHARE = 16, 16


@dataclass(frozen=True)
class _Method:
    conditioning: str
    question: _losses.Question
    distance: Callable[[Tensor], Tensor] = _losses.root_mean_square
    constrained: bool = False

    @property
    def on_trajectories(self) -> bool:
        return self.conditioning == "step"


METHODS = {
    "lpt": _Method("step", _losses.as_stored),
    "unet": _Method("none", _losses.as_stored),
    "indi": _Method("time", _losses.partly_restored, _losses.mean_absolute),
    "pnp": _Method("noise", _losses.with_gaussian_noise),
    "lpt-jacobian": _Method("step", _losses.as_stored, constrained=True),
    "pnp-jacobian": _Method("noise", _losses.with_gaussian_noise, constrained=True),
}


def train(
    method: str,
    examples: Examples,
    folder: PathLike,
    schedule: Schedule | None = None,
    *,
    validation: Examples | None = None,
    network: str | ResidualUNet = "compact",
    scans: int = 160,
    rounds: int = 16,
    disk_budget_gb: float = 4.0,
    progress: Progress | None = None,
) -> ResidualUNet:
    """Trains a method's network and returns it. Called again after a kill, it resumes.

    Args:
        method: ``"lpt"``, ``"unet"``, ``"indi"`` or ``"pnp"``; or ``"lpt-jacobian"`` or
            ``"pnp-jacobian"``, which add a penalty on the Jacobian's norm.
        examples: Draws a scan with its true image from a NumPy generator, as
            :class:`SimulatedScans` and :class:`MeasuredScans` do.
        folder: For the checkpoint and the training pairs. Delete it once the weights are saved.
        schedule: By default that of the shipped weights.
        validation: Draws scans of other subjects, which are scored but never trained on.
        network: ``"compact"`` or ``"paper"``, or a network to start from, which is not changed.
        scans: How many scans to draw in all.
        rounds: For LPT, the scans are spread over so many rounds. Each reconstructs with the
            network as it then is, but for the first of a fresh one, which follows the paper's
            ideal trajectory. 1 is the paper's recipe, which can diverge in use.
        disk_budget_gb: Bound on the training pairs in ``folder``.
        progress: Called after each step with the steps done, and the loss and latest scores.
    """
    recipe, schedule = METHODS[require_choice(method, METHODS, "method")], schedule or Schedule()
    if isinstance(network, str):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(schedule.seed)
            start = ResidualUNet.preset(network, recipe.conditioning)
    else:
        start = copy.deepcopy(network)
    rounds = min(require_count(rounds, "rounds"), require_count(scans, "scans"), schedule.steps)
    task = _Task(
        recipe,
        schedule,
        (examples, validation),
        Path(folder),
        scans=scans,
        rounds=rounds if recipe.on_trajectories else 1,
        budget=require_positive(disk_budget_gb, "disk_budget_gb") * 1e9,
        trained=bool(start.card),
    )
    settings = {"method": method, "scans": scans, "rounds": task.rounds}
    sample = examples(np.random.default_rng([schedule.seed, 1, 0]))
    identity = settings | {
        "network": _checksum(start.state_dict()),
        "disk_budget_gb": disk_budget_gb,
        "data": f"{tuple(sample.y.shape)} {float(sample.y.mean()):.3g}",
    }
    checkpoint = Path(folder) / "checkpoint.safetensors"
    trained, scores = fit(
        start, task, schedule, checkpoint, identity, progress or (lambda *_: None)
    )
    earlier = {"started_from": start.card} if start.card else {}
    trained.card = (
        settings | earlier | scores | {"schedule": asdict(schedule), "pnp_ops": __version__}
    )
    return trained


class _Task:
    def __init__(
        self,
        method: _Method,
        schedule: Schedule,
        sources: tuple[Examples, Examples | None],
        folder: Path,
        *,
        scans: int,
        rounds: int,
        budget: float,
        trained: bool,
    ) -> None:
        self.method, self.schedule, self.sources = method, schedule, sources
        self.scans, self.rounds, self.trained = scans, rounds, trained
        self.held_out = 0 if sources[1] is None else max(rounds, scans // _VALIDATION_SHARE)
        self.store = SliceStore(folder / "pairs", scans + self.held_out, budget)

    def starts_round(self, step: int) -> bool:
        return step == 0 or self._round(step) > self._round(step - 1)

    def prepare(self, step: int, averaged: ResidualUNet) -> None:
        current = self._round(step)
        for source, scans in zip(self.sources, self._scans(0, current), strict=True):
            for scan in scans.tolist():
                if source is not None and scan not in self.store:
                    self.store.write(scan, self._pairs(source, scan, current, averaged))

    def loss(self, network: ResidualUNet, step: int, rng: np.random.Generator) -> Tensor:
        # Half of each batch is recent, to mend today's errors; half is of all rounds, since a
        # network that forgets its old errors makes them again.
        current = self._round(step)
        pools = [self._scans(first, current)[0] for first in (max(0, current - 2), 0)]
        scans = np.array([rng.choice(pools[(step + i) % 2]) for i in range(self.schedule.batch)])
        stacks, levels, error = self._attempt(network, scans, rng)
        loss = self.method.distance(error)
        if self.method.constrained:
            reflected = not self.method.on_trajectories
            excess = _losses.jacobian_excess(network, stacks, levels, step, reflected=reflected)
            loss = loss + _JACOBIAN_WEIGHT * excess
        return loss

    def validate(self, averaged: ResidualUNet, step: int) -> dict[str, float]:
        scans = self._scans(0, self._round(step))[1]
        if len(scans) == 0:
            return {}
        rng = np.random.default_rng([self.schedule.seed, 2])
        errors = [
            self._attempt(averaged, rng.choice(scans, 4), rng)[2]
            for _ in range(_VALIDATION_BATCHES)
        ]
        return {"validation": float(np.mean([float(self.method.distance(e)) for e in errors]))}

    def _round(self, step: int) -> int:
        return step * self.rounds // self.schedule.steps

    def _scans(self, first: int, last: int) -> list[np.ndarray]:
        """The numbers of the training and of the validation scans in these rounds."""
        return [
            offset + np.arange(count * first // self.rounds, count * (last + 1) // self.rounds)
            for offset, count in ((0, self.scans), (self.scans, self.held_out))
        ]

    def _attempt(
        self, network: ResidualUNet, scans: np.ndarray, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        pairs = self.store.patches(scans, self.schedule.patch, rng)
        device = network.head.weight.device
        stacks, levels = (part.to(device) for part in self.method.question(pairs, rng))
        truth = pairs.targets[:, pairs.targets.shape[1] // 2, None].to(device)
        return stacks, levels, network.restore(stacks, levels) - truth

    def _pairs(self, source: Examples, scan: int, current: int, network: ResidualUNet) -> Pairs:
        rng = np.random.default_rng([self.schedule.seed, 1, scan])
        example = source(rng)
        if not self.method.on_trajectories:
            return first_estimates(example, network.context, self.store, rng)
        if self.rounds == 1 and not self.trained:
            algorithm = partial(LPT.as_published, gamma=0.005, max_iter=200, tol=0)
        else:
            # Early networks are soon outdated, so their runs are short. The last run as long as use.
            reach = 1 if self.trained else min(1, (current + 1) / (0.75 * self.rounds))
            iterations = 10 * round(4 + 16 * reach * rng.uniform(0.5, 1.2)) + 1
            strength = math.exp(rng.uniform(-0.7, 0.7))
            algorithm = partial(
                LPT, strength=strength, max_iter=iterations, tol=0, long_object=False
            )
        guide = network if current or self.trained else None
        return trajectory(example, algorithm, guide, network.context, self.store, rng)
