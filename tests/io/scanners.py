"""Small scans of the lopsided phantom, written as each scanner writes them."""

import numpy as np
import tifffile
from scipy.spatial.transform import Rotation

from pnp_ops.geometry import ConeGeometry
from tests.helpers import LOPSIDED

SHAPE = (26, 48)


def seen_from_behind(object_angles_deg, aside=0.0, roll_deg=0.0, centre=(0.0, 0.0)):
    """Line integrals whose first pixel is at the top right, as the source sees it.

    The bench stands still with its source on -y, and the object turns counter-clockwise about an
    axis at x = ``aside`` that leans towards +x. ``centre`` is the detector's (x, z).
    """
    bench = np.array(
        [[-aside, -150, 0], [centre[0] - aside, 150, centre[1]], [-3.5, 0, 0], [0, 0, -3.5]]
    )
    lean = Rotation.from_euler("y", roll_deg, degrees=True)
    poses = (lean * Rotation.from_euler("z", a, degrees=True) for a in object_angles_deg)
    vectors = [pose.inv().apply(bench).ravel() for pose in poses]
    return LOPSIDED.project(ConeGeometry.from_vectors(np.array(vectors), SHAPE))[0, 0].numpy()


def write_counts(folder, name, integrals, air, first=0):
    for view, image in enumerate(air * np.exp(-integrals), first):
        tifffile.imwrite(folder / name.format(view), image.round().astype(np.uint16))


def nikon(folder, angles=None, more="", views=12, **pose):
    angles = np.arange(views) * 360 / views if angles is None else angles
    write_counts(
        folder, "part 1_{:04d}.tif", seen_from_behind(180 - 5.5 - angles, **pose), 60000, 1
    )
    (folder / "part 1.xtekct").write_text(
        "[XTekCT]\nName=part 1\nInputSeparator=_\nInputFolderName=\nSrcToObject=150.0\n"
        "SrcToDetector=300.0\nDetectorPixelsX=48\nDetectorPixelsY=26\nDetectorPixelSizeX=3.5\n"
        f"DetectorPixelSizeY=3.5\nWhiteLevel=60000.0\nProjections={len(angles)}\nInitialAngle=5.5\n"
        f"AngularStep={360 / len(angles)}\nUnits=mm\n{more}[Xrays]\nXraykV=160\n"
    )
    return folder / "part 1.xtekct"


def skyscan(folder):
    # The source's plane is 11 lines above the lower edge, or two pixels below the middle.
    integrals = seen_from_behind(np.arange(13) * 30, centre=(0, 7.0))
    write_counts(folder, "bone2{:04d}.tif", integrals, 58000)
    tifffile.imwrite(folder / "bone2_arc.tif", np.zeros((3, 3), np.uint16))
    log = (
        "[System]\nScanner=SkyScan1272\nCamera Pixel Size (um)=875\n[Acquisition]\n"
        "Filename Prefix=bone2\nNumber Of Files=   14\nNumber Of Rows=   26\n"
        "Number Of Columns=   48\nOptical Axis (line)=  11\nCamera binning=4x4\n"
        "Object to Source (mm)=150.000\nCamera to Source (mm)=300.000\n"
        "Image Pixel Size (um)=1750.00\nReference Intensity=58000\nRotation Step (deg)=30.000\n"
        "Flat Field Correction=ON\nRotation Direction=CC\nScanning Trajectory=ROUND\n"
    )
    (folder / "bone2_rec.log").write_text(log + "[Reconstruction]\nPostalignment=0.00\n")
    (folder / "bone2.log").write_text(log)
    return folder / "bone2.log"
