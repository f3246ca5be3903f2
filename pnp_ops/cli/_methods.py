"""The methods that ``--method`` names."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pnp_ops.cli._console import progress_bar

if TYPE_CHECKING:
    from pnp_ops.algorithms import Algorithm, Result
    from pnp_ops.io import Scan


class Method(StrEnum):
    LPT = "lpt"
    TV = "tv"
    FDK = "fdk"
    FBP = "fbp"
    UNET = "unet"
    INDI = "indi"
    PNP = "pnp"
    LPT_JACOBIAN = "lpt-jacobian"
    PNP_JACOBIAN = "pnp-jacobian"
    RED = "red"
    URED = "ured"
    LEAST_SQUARES = "least-squares"


WITHOUT_STOPPING_RULE = (Method.FDK, Method.FBP, Method.UNET, Method.INDI, Method.URED)
_FLAGS = {
    "fdk": {"window"},
    "fbp": {"window"},
    "tv": {"strength", "iterations"},
    "unet": {"weights"},
    "indi": {"weights", "iterations"},
    "lpt": {"weights", "strength", "iterations"},
    "pnp": {"weights", "strength", "iterations"},
    "red": {"weights", "strength", "iterations"},
    "ured": {"weights"},
    "least-squares": {"iterations"},
}


def build(method: Method, **flags: Path | str | float | None) -> "Algorithm":
    """The algorithm for a method and those of the command's flags that were given."""
    from pnp_ops import algorithms, priors
    from pnp_ops.networks._weights import trained_for

    family = method.removesuffix("-jacobian")
    options: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if unused := sorted(set(options) - _FLAGS[family]):
        raise ValueError(f"--method {method} takes no --{unused[0]}. Leave it out.")
    if "iterations" in options:
        options["steps" if family == "indi" else "max_iter"] = options.pop("iterations")
    if "weights" not in _FLAGS[family]:
        classical = {"tv": algorithms.TV, "least-squares": algorithms.LeastSquares}
        return classical.get(family, algorithms.FBP)(**options)
    network = trained_for("pnp" if family == "red" else method, options.pop("weights", "ct"))
    if family == "lpt":
        return algorithms.LPT(priors.LPTPrior(network), **options)
    if family in ("pnp", "red"):
        iteration = algorithms.PnP if family == "pnp" else algorithms.RED
        return iteration(priors.DenoiserPrior(network), **options)
    others = {"indi": algorithms.InDI, "unet": algorithms.FBPUNet, "ured": algorithms.URED}
    return others[family](network, **options)


def calibrating(algorithm: "Algorithm", parameters: str | None) -> "Algorithm":
    from pnp_ops import algorithms

    names = None if parameters is None else parameters.replace(",", " ").split()
    if isinstance(algorithm, algorithms.URED):
        return algorithms.CalURED(algorithm.network, parameters=names)
    return algorithms.Calibrated(algorithm, names)


def run(algorithm: "Algorithm", scan: "Scan", title: str) -> "Result":
    physics = scan.physics()
    with progress_bar(title, algorithm._most_iterations(physics) or None) as advance:
        return algorithm.solve(
            scan.y,
            physics,
            callback=lambda step, _, record: advance(
                step + 1, f"misfit {record['misfit']:.2%}" if record else ""
            ),
        )
