import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pnp_ops.cli import _methods
from pnp_ops.cli._console import say
from pnp_ops.cli._methods import Method

if TYPE_CHECKING:
    from torch import Tensor

    from pnp_ops.algorithms import Calibration
    from pnp_ops.geometry import Geometry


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
    calibrate: Annotated[
        bool,
        Option("--calibrate", help="Correct the geometry too, and write it beside the volume."),
    ] = False,
    parameters: Annotated[
        str | None,
        Option(help="What to calibrate. By default axis_offset,detector_roll_deg,angles_deg."),
    ] = None,
) -> None:
    """Reconstruct a scan, and draw a preview of three slices beside the volume."""
    from pnp_ops.evaluation import save_slices
    from pnp_ops.io import read_scan, write_volume
    from pnp_ops.io._volumes import require_volume_path, volume_ending

    require_volume_path(output)
    stem = output.name[: -len(volume_ending(output))]
    preview, vectors = (output.with_name(stem + end) for end in (".preview.png", ".geometry.txt"))
    algorithm = _methods.build(
        method, weights=weights, strength=strength, iterations=iterations, window=window
    )
    if calibrate:
        algorithm = _methods.calibrating(algorithm, parameters)
    elif parameters is not None:
        raise ValueError("--parameters says what to calibrate. Add --calibrate, or leave it out.")
    data = read_scan(scan)
    for path in [output, preview, *[vectors] * calibrate]:
        if any(path.resolve() == source.resolve() for source in data.sources):
            raise ValueError(f"{path} is one of the scan's own files. Choose another name.")
    nominal, used = data.geometry, data._evenly_spread(views or data.geometry.n_views)
    data = data.subset(used) if views else data
    data = data.binned(binning) if binning > 1 else data
    title = f"{method.upper()} from {data.geometry.n_views} views"
    result = _methods.run(algorithm, data, title)
    write_volume(output, result.x, data.grid)
    save_slices(preview, {title: result.x}, data.grid)
    if result.history and method not in _methods.WITHOUT_STOPPING_RULE:
        ending = "Converged" if result.converged else "Stopped"
        steps, misfit = len(result.history["misfit"]), result.history["misfit"][-1]
        say(f"{ending} after {steps} iterations, with a data misfit of {misfit:.2%}.")
    say(f"Wrote {output} ({' × '.join(map(str, data.grid.shape))} voxels) and {preview}")
    if result.calibration is not None:
        _write_geometry(vectors, nominal, used, result.calibration)


def _write_geometry(path: Path, nominal: "Geometry", used: "Tensor", found: "Calibration") -> None:
    """For the scan as it is stored. A view that was not used gets only the shared corrections."""
    from pnp_ops.geometry import corrected
    from pnp_ops.io import write_vectors

    found = replace(found, _pixel_at_axis=float(nominal._pixel_at_axis()[0]))  # not as binned
    changes = {
        name: change.new_zeros(nominal.n_views).index_copy(0, used, change)
        if change.ndim
        else change
        for name, change in found.changes.items()
    }
    write_vectors(path, corrected(nominal, changes), f"Changes to the nominal geometry:\n{found}")
    say("Changes to the geometry:\n" + textwrap.indent(str(found), "  "))
    say(
        f"Wrote {path}. To use it, copy it beside scan.toml, and under [geometry] keep only beam "
        f'and add: vectors = "{path.name}"'
    )
