import shlex
import shutil
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pnp_ops.cli._console import progress_bar, say


class Prior(StrEnum):
    LPT = "lpt"
    UNET = "unet"
    INDI = "indi"
    PNP = "pnp"
    LPT_JACOBIAN = "lpt-jacobian"
    PNP_JACOBIAN = "pnp-jacobian"
    DNCNN = "dncnn"
    URED = "ured"
    CAL_URED = "cal-ured"


def train(
    prior: Annotated[Prior, Argument(help="The method to train a network for.")],
    data: Annotated[
        Path, Argument(help="A folder of volumes, or of fully sampled scans with a scan.toml each.")
    ],
    output: Annotated[Path, Option("--output", "-o", help="The .safetensors file to write.")],
    scan: Annotated[
        Path | None, Option(help="A scan from your scanner: volumes are simulated in its geometry.")
    ] = None,
    views: Annotated[
        str, Option(help="The view count to train for, or a range such as 12-64.")
    ] = "12-64",
    binning: Annotated[int, Option("--bin", min=1, help="Bin scans as reconstruct will.")] = 1,
    validation: Annotated[
        Path | None, Option(help="Like DATA, of other subjects. By default a tenth of DATA.")
    ] = None,
    steps: Annotated[int, Option(min=1, help="Of the optimiser.")] = 12000,
    scans: Annotated[int, Option(min=1, help="How many sparse scans to draw in all.")] = 160,
    rounds: Annotated[int, Option(min=1, help="LPT's rounds; 1 is the paper's recipe.")] = 11,
    network: Annotated[
        str, Option(help="compact or paper; or weights to start from: ct, or a file.")
    ] = "compact",
    learning_rate: Annotated[float, Option(help="At its peak.")] = 3e-3,
    procedural: Annotated[
        float, Option(min=0, max=1, help="The share of generated objects mixed in with volumes.")
    ] = 0.4,
    disk_budget: Annotated[float, Option(help="GB of training pairs to keep on disk.")] = 4.0,
    credit: Annotated[str, Option(help="Whose data these are; kept in the weights' file.")] = "",
    seed: Annotated[int, Option(min=0)] = 0,
) -> None:
    """Train a method's network on your own data. Repeat the command to resume after a stop."""
    given = {name: value for name, value in locals().items() if value not in (None, "")}
    from pnp_ops import training
    from pnp_ops._files import require_writable
    from pnp_ops.networks import save_weights
    from pnp_ops.training._folders import examples_in

    if output.suffix != ".safetensors":
        raise ValueError(
            f"Weights are written as safetensors. Name them {output.stem}.safetensors."
        )
    require_writable(output)
    schedule = training.Schedule(steps=steps, learning_rate=learning_rate, seed=seed)
    start = _start(prior, network)
    examples, held_out, names = examples_in(
        data, validation, scan, views=_view_range(views), binning=binning, procedural=procedural
    )
    folder = output.with_name(output.name + ".training")
    with progress_bar(f"Training {prior}", steps) as advance:
        trained = training.train(
            prior.value,
            examples,
            folder,
            schedule,
            validation=held_out,
            network=start,
            scans=scans,
            rounds=rounds,
            disk_budget_gb=disk_budget,
            progress=lambda done, scores: advance(
                done, ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
            ),
        )
    trained.card |= {"data": names, "credit": credit, "command": _command(given)}
    save_weights(trained, output)
    shutil.rmtree(folder)
    use = f"pnp-ops reconstruct --method {prior.replace('dncnn', 'red')} --weights {output}"
    if prior == Prior.CAL_URED:
        use = f"CalURED(tolerant_network=load_weights({str(output)!r}))"
    say(f"Wrote {output}. Use it with: {use}")


def _start(prior: Prior, network: str) -> Any:
    from pnp_ops.networks import load_weights
    from pnp_ops.networks._weights import trained_for

    if network in ("compact", "paper"):
        return network
    if prior in (Prior.URED, Prior.CAL_URED) and Path(network).is_file():
        stored = load_weights(network)
        if stored.conditioning == "noise":
            return stored  # a Gaussian denoiser is the best place to begin
    return trained_for(prior, network)


def _view_range(text: str) -> tuple[int, int]:
    parts = text.split("-")
    if len(parts) > 2 or not all(part.strip().isdecimal() for part in parts):
        raise ValueError(f"--views is a count such as 30 or a range such as 12-64, not {text!r}.")
    return int(parts[0]), int(parts[-1])


def _command(given: dict[str, object]) -> str:
    """With file names only, since weights get shared and a path can say who made them."""
    words = ["pnp-ops", "train"]
    for name, value in given.items():
        if name not in ("prior", "data", "credit"):
            words.append("--bin" if name == "binning" else "--" + name.replace("_", "-"))
        if name != "credit":
            words.append(Path(str(value)).name)
    return shlex.join(words)
