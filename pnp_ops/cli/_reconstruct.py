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
    scan: Annotated[
        Path, Argument(help="A scan.toml or its folder; or the header of a PET sinogram or list.")
    ],
    output: Annotated[
        Path,
        Option("--output", "-o", help="The volume to write: .nii.gz, .nii, .tif, .npy or .hv."),
    ],
    method: Annotated[
        Method | None,
        Option(help="By default lpt for CT and deq for PET. From deq on, they are for PET."),
    ] = None,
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
    from pnp_ops.io import PETScan, read_scan, write_volume
    from pnp_ops.io._volumes import require_volume_path, volume_ending

    require_volume_path(output)
    stem = output.name[: -len(volume_ending(output))]
    preview, vectors = (output.with_name(stem + end) for end in (".preview.png", ".geometry.txt"))
    data = read_scan(scan)
    pet = isinstance(data, PETScan)
    method = method or (Method.DEQ if pet else Method.LPT)
    if pet != (method in _methods.PET_FLAGS):
        raise ValueError(
            f"--method {method} is not for a {'PET' if pet else 'CT'} scan. Choose another."
        )
    if pet and (views or calibrate):
        raise ValueError("--views and --calibrate apply to CT scans. Leave them out.")
    algorithm = _methods.build(
        method, weights=weights, strength=strength, iterations=iterations, window=window
    )
    if calibrate:
        algorithm = _methods.calibrating(algorithm, parameters)
    elif parameters is not None:
        raise ValueError("--parameters says what to calibrate. Add --calibrate, or leave it out.")
    beside = [vectors] * calibrate + [output.with_suffix(".v")] * (volume_ending(output) == ".hv")
    for path in [output, preview, *beside]:
        if any(path.resolve() == source.resolve() for source in data.sources):
            raise ValueError(f"{path} is one of the scan's own files. Choose another name.")
    if isinstance(data, PETScan):
        for note in data.notes:
            say(note)
        title, quantity = f"{method.upper()} from {data.y.double().sum():,.0f} counts", "activity"
    else:
        nominal, used = data.geometry, data._evenly_spread(views or data.geometry.n_views)
        data = data.subset(used) if views else data
        title, quantity = f"{method.upper()} from {len(used)} views", "attenuation (1/mm)"
    data = data.binned(binning) if binning > 1 else data
    result = _methods.run(algorithm, data, title)
    write_volume(output, result.x, data.grid)
    save_slices(preview, {title: result.x}, data.grid, quantity=quantity)
    if result.history and method not in _methods.WITHOUT_STOPPING_RULE:
        ending = "Converged" if result.converged else "Stopped"
        name, values = (
            ("last change", result.history["change"])
            if pet
            else ("data misfit", result.history["misfit"])
        )
        say(f"{ending} after {len(values)} iterations, with a {name} of {values[-1]:.2%}.")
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
