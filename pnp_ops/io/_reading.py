"""From a path to the reader of its format."""

from pathlib import Path

from pnp_ops._files import PathLike
from pnp_ops.geometry import PETScanner
from pnp_ops.io._description import Description, Emission, PETDescription, read_description
from pnp_ops.io._interfile import Header, is_interfile
from pnp_ops.io._pet_scan import PETScan
from pnp_ops.io._pet_scans import PETReader, scanner_in
from pnp_ops.io._scan import Scan
from pnp_ops.io._toml_scans import XRayReader, description_path


def read_scan(path: PathLike) -> Scan | PETScan:
    """Reads a ``scan.toml``, a folder that holds one, or the header of a PET sinogram or list.

    X-ray intensities get their darks and flats (or the air level of each view), dead pixels filled,
    the logarithm, and ring suppression. ``notes`` says what was done or assumed.
    """
    file, description = _described(Path(path))
    try:
        if isinstance(description, PETDescription):
            return PETReader(description, file.parent).scan()
        return XRayReader(description, file.parent).scan()
    except ValueError as error:
        if str(error).startswith(str(file)):
            raise
        raise ValueError(f"{file}: {error}") from error


def read_ct_scan(path: PathLike) -> Scan:
    scan = read_scan(path)
    if isinstance(scan, PETScan):
        raise ValueError(f"{path} is a PET scan, but a CT scan is needed here.")
    return scan


def read_pet_scanner(path: Path) -> PETScanner:
    """A header needs no data file for this."""
    file, description = _described(path)
    if not isinstance(description, PETDescription):
        raise ValueError(f"{path} is a CT scan, but a PET scan is needed here.")
    return scanner_in(Header(file.parent / description.pet.counts), description.pet.span)


def _described(path: Path) -> tuple[Path, Description | PETDescription]:
    if not path.exists():
        raise FileNotFoundError(f"There is no scan {path}.")
    if path.suffix.lower() != ".toml" and is_interfile(path):
        return path, PETDescription(pet=Emission(counts=path.name))
    file = description_path(path)
    if not file.is_file():
        raise FileNotFoundError(
            f"{path} is not a scan.toml, a folder with one, or an Interfile header. "
            "Write a scan.toml for it."
        )
    return file, read_description(file)
