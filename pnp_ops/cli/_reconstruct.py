from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pnp_ops.cli import _methods
from pnp_ops.cli._console import say
from pnp_ops.cli._methods import Method


def reconstruct(
    scan: Annotated[Path, Argument(help="A scan.toml, or the folder that holds it.")],
    output: Annotated[
        Path, Option("--output", "-o", help="The volume to write: .nii.gz, .nii, .tif or .npy.")
    ],
    method: Annotated[Method, Option(help="fdk and fbp are the same method.")] = Method.LPT,
    views: Annotated[int | None, Option(min=1, help="Use only this many, evenly spread.")] = None,
    binning: Annotated[
        int, Option("--bin", min=1, help="Merge this many pixels, and voxels, along each axis.")
    ] = 1,
    weights: Annotated[
        Path | None, Option(help="From pnp-ops train, in place of the shipped weights.")
    ] = None,
    strength: Annotated[
        float | None, Option(help="Of the prior, relative to its default of 1. Higher is smoother.")
    ] = None,
    iterations: Annotated[int | None, Option(min=1, help="The most iterations to run.")] = None,
    window: Annotated[
        str | None, Option(help="FDK's filter: ram-lak, shepp-logan, cosine, hamming or hann.")
    ] = None,
) -> None:
    """Reconstruct a scan, and draw a preview of three slices beside the volume."""
    from pnp_ops.evaluation import save_slices
    from pnp_ops.io import read_scan, write_volume
    from pnp_ops.io._volumes import require_volume_path, volume_ending

    require_volume_path(output)
    algorithm = _methods.build(
        method, weights=weights, strength=strength, iterations=iterations, window=window
    )
    data = read_scan(scan)
    if any(output.resolve() == source.resolve() for source in data.sources):
        raise ValueError(f"{output} is one of the scan's own files. Choose another name.")
    data = data.subset(views) if views else data
    data = data.binned(binning) if binning > 1 else data
    title = f"{method.upper()} from {data.geometry.n_views} views"
    result = _methods.run(algorithm, data, title)
    write_volume(output, result.x, data.grid)
    preview = output.with_name(output.name[: -len(volume_ending(output))] + ".preview.png")
    save_slices(preview, {title: result.x}, data.grid)
    if result.history:
        ending = "Converged" if result.converged else "Stopped"
        steps, misfit = len(result.history["misfit"]), result.history["misfit"][-1]
        say(f"{ending} after {steps} iterations, with a data misfit of {misfit:.2%}.")
    say(f"Wrote {output} ({' × '.join(map(str, data.grid.shape))} voxels) and {preview}")
