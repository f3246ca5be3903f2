from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from deepinv.models import Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor

from pnp_ops._checks import require_count, require_finite, require_non_negative
from pnp_ops.algorithms._calibration_report import Calibration
from pnp_ops.algorithms._long_object import Extension
from pnp_ops.algorithms._scales import first_estimate

Callback = Callable[[int, Tensor, Mapping[str, float]], object]
# Before an iteration: from its index, its starting point and the physics, to a new physics.
Adjustment = Callable[[int, Tensor, LinearPhysics], LinearPhysics]


@dataclass(frozen=True)
class Result:
    """What ``solve`` returns.

    Attributes:
        x: The reconstruction, (B, C, ...) in the physics' image units.
        physics: The physics that ``x`` belongs to.
        history: One list for each tracked quantity, with an entry for each iteration. Iterative
            methods track ``"misfit"``, ``|A x - y| / |y|``, and ``"change"``, the step's size
            over that of the first estimate; of a batch, the worst item's.
        converged: Whether the stopping rule was met. Always true for a direct method.
        calibration: What a calibrating algorithm changed in the geometry.
    """

    x: Tensor
    physics: LinearPhysics
    history: dict[str, list[float]] = field(default_factory=dict)
    converged: bool = True
    calibration: Calibration | None = None


class Algorithm(Reconstructor):
    """A deepinv reconstructor, ``x = model(y, physics)``, that can also report how it went."""

    def forward(self, y: Tensor, physics: LinearPhysics, **options: Any) -> Tensor:
        # deepinv's Trainer passes keywords of its own to every model.
        ours = {name: options[name] for name in ("init", "callback") if name in options}
        return self.solve(y, physics, **ours).x

    def solve(
        self,
        y: Tensor,
        physics: LinearPhysics,
        *,
        init: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Reconstructs without changing any input.

        Args:
            y: Measurements, (B, C, ...).
            physics: Any linear deepinv physics.
            init: Where to start; by default, and in place of zeros, filtered back-projection, or a
                scaled ``Aᵀy`` for a physics that has none.
            callback: Called after each iteration with its index, the estimate (to be read, not
                kept or changed) and that iteration's entries of the history.
        """
        if not isinstance(y, Tensor):
            raise TypeError(
                f"y must be a torch tensor, not {type(y).__name__}. Use torch.as_tensor."
            )
        require_finite(y, "y")
        if init is not None:
            require_finite(init, "init")
        with torch.no_grad():
            return self._solve(y, physics, init, callback or (lambda *_: None))

    def _solve(
        self, y: Tensor, physics: LinearPhysics, init: Tensor | None, callback: Callback
    ) -> Result:
        raise NotImplementedError

    def _most_iterations(self, physics: LinearPhysics) -> int:
        """How often the callback is called if the stopping rule is not met, for a progress bar."""
        return 0


class Run(Protocol):
    """The state of one reconstruction."""

    x: Tensor
    window: int  # iterations in a row that must meet the stopping rule
    gave_up: bool

    @property
    def ahead(self) -> Tensor:
        """The extrapolated point, at which the next step looks at the data."""

    def step(self, physics: LinearPhysics) -> dict[str, float]:
        """One iteration; returns at least its ``"misfit"`` and ``"change"``."""


class Iterative(Algorithm):
    """The loop, stopping rule and long-object handling that iterative methods share."""

    def __init__(self, max_iter: int, tol: float, long_object: bool | None) -> None:
        super().__init__()
        self.max_iter = require_count(max_iter, "max_iter")
        self.tol = require_non_negative(tol, "tol")
        self.long_object = long_object

    def _begin(self, y: Tensor, physics: LinearPhysics, start: Tensor) -> Run:
        raise NotImplementedError

    def _solve(
        self, y: Tensor, physics: LinearPhysics, init: Tensor | None, callback: Callback
    ) -> Result:
        return self._iterate(y, physics, init, callback, lambda iteration, x, same: same)

    def _most_iterations(self, physics: LinearPhysics) -> int:
        return self.max_iter

    def _iterate(
        self,
        y: Tensor,
        physics: LinearPhysics,
        init: Tensor | None,
        callback: Callback,
        adjust: Adjustment,
    ) -> Result:
        extension = Extension.needed(y, physics, self.long_object)
        working = extension.physics(physics)
        # Steps are scaled by the start, and zeros have no scale.
        start = extension.padded(init) if init is not None and init.any() else None
        run = self._begin(y, working, first_estimate(y, working) if start is None else start)
        del start
        history: dict[str, list[float]] = defaultdict(list)
        converged = False
        for iteration in range(self.max_iter):
            working = adjust(iteration, run.ahead, working)
            record = run.step(working)
            for name, value in record.items():
                history[name].append(value)
            callback(iteration, extension.cropped(run.x), record)
            recent = history["change"][-run.window :]
            converged = len(recent) == run.window and all(change < self.tol for change in recent)
            if converged or run.gave_up:
                break
        x = extension.cropped(run.x).contiguous()
        return Result(x, physics, dict(history), converged and not run.gave_up)
