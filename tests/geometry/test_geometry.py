import math

import pytest
import torch

from pnp_ops.data import Ellipsoid, Phantom
from pnp_ops.geometry import ConeGeometry, FanGeometry, Grid, ParallelGeometry
from pnp_ops.physics import ConeBeam
from tests.helpers import LOPSIDED, relative_error, turn

NOMINAL = {
    "source_to_axis": 100,
    "source_to_detector": 250,
    "detector_shape": (6, 8),
    "pixel_size": 2.0,
}


def cone(angles=(0.0, 50.0, 200.0), **changes):
    return ConeGeometry.circular(angles, **(NOMINAL | changes))


def test_grid_coordinates_are_centred():
    grid = Grid((2, 3, 4), (3, 2, 1), center=(10, 0, -1))
    z, y, x = (axis.tolist() for axis in grid.coordinates())
    assert (z, y, x) == ([8.5, 11.5], [-2, 0, 2], [-2.5, -1.5, -0.5, 0.5])
    assert grid.refined(2).size == grid.size == (6, 6, 4)


def test_ninety_degrees_is_a_quarter_turn():
    vectors = cone([90.0], pixel_size=(3, 2), detector_offset=(5, 7)).vectors
    wanted = torch.tensor([[100, 0, 0, -150, 7, 5, 0, 2, 0, 0, 0, 3.0]], dtype=torch.float64)
    torch.testing.assert_close(vectors, wanted)


def test_vectors_are_astras():
    astra = pytest.importorskip("astra")
    angles = turn(7)
    theirs = astra.create_proj_geom("cone", 2.0, 3.0, 6, 8, angles.deg2rad().numpy(), 100, 150)
    ours = cone(angles, pixel_size=(3, 2)).vectors
    assert relative_error(ours, astra.geom_2vec(theirs)["Vectors"]) < 1e-7


def test_roll_moves_a_spot_from_u_towards_minus_v():
    spot, roll = Grid((5, 5, 5), 0.5, center=(0, 0, 10)), math.radians(20)
    geometry = cone([0.0], detector_shape=(161, 161), pixel_size=0.5, detector_roll_deg=20)
    image = ConeBeam(spot, geometry).A(torch.ones(1, 1, 5, 5, 5))[0, 0, 0]
    position = (torch.arange(161) - 80) * 0.5
    u, v = (float(image.sum(axis) @ position / image.sum()) for axis in (0, 1))
    assert (u, v) == pytest.approx((25 * math.cos(roll), -25 * math.sin(roll)), abs=0.02)


def test_tilt_slant_and_axis_offset_go_the_documented_way():
    assert cone([0.0], detector_tilt_deg=10).vectors[0, 10] < 0  # v leans towards the source
    assert cone([0.0], detector_slant_deg=10).vectors[0, 7] > 0  # u leans away from it
    on_axis = Phantom([Ellipsoid(1, (1, 1, 1))])
    row = on_axis.project(cone([0.0], detector_shape=(1, 21), pixel_size=1, axis_offset=2))
    assert int(row.argmax()) == 10 + 5


def test_helix_rises_by_the_feed():
    geometry = ConeGeometry.helical([0, 180, 360, 540, 720], **NOMINAL, feed_per_turn=12)
    assert geometry.vectors[:, 2].tolist() == geometry.vectors[:, 5].tolist() == [-12, -6, 0, 6, 12]


@pytest.mark.parametrize(
    "geometry",
    [
        cone(detector_roll_deg=3),
        FanGeometry.circular([0, 70], 100, 200, 9, 1.0),
        ParallelGeometry.circular([10, 70], 9, 1.0),
    ],
)
def test_vectors_round_trip_and_are_copies(geometry):
    vectors = geometry.vectors
    again = type(geometry).from_vectors(vectors, geometry.detector_shape)
    vectors += 1
    assert again == geometry


def test_binning_gives_the_centres_of_the_merged_pixels():
    geometry = cone(detector_shape=(31, 38), pixel_size=4, detector_roll_deg=5)
    middles = LOPSIDED.project(geometry)[..., 1:30:3, 1:36:3]
    assert relative_error(LOPSIDED.project(geometry.binned(3)), middles) < 1e-6


def test_subset_picks_views():
    geometry = cone(turn(10))
    assert geometry.subset(slice(1, None, 3)).angles_deg.tolist() == pytest.approx([36, 144, 252])


def test_default_grid_spans_the_detector_at_the_axis():
    grid = cone(turn(8), detector_offset=(5, 0)).default_grid()
    assert grid.shape == (6, 8, 8)
    assert (*grid.spacing, grid.center[0]) == pytest.approx((0.8, 0.8, 0.8, 2))
    assert cone(turn(8), detector_offset=(0, 4)).default_grid().shape == (6, 12, 12)


def test_angles_in_the_wrong_unit_warn():
    with pytest.warns(UserWarning, match="radians"):
        cone(turn(30, 2 * math.pi))
    with pytest.warns(UserWarning, match="radians"):
        cone(turn(360).rad2deg())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid((4,)), r"\(z, y, x\)"),
        (lambda: Grid((4, 0)), "at least 1"),
        (lambda: Grid((4, 4), (1, 2, 3)), "one number, or 2"),
        (lambda: Grid((4, 4), -1), "positive"),
        (lambda: cone(90), "one angle for each view"),
        (lambda: cone([0, math.nan]), "NaN"),
        (lambda: cone(source_to_detector=50), "less than source_to_axis"),
        (lambda: cone(source_to_axis=[1, 2]), "each of the 3 views"),
        (lambda: cone(pixel_size=0), "must be positive"),
        (lambda: cone(detector_shape=8), r"\(rows, columns\)"),
        (lambda: cone().binned(9), "smaller factor"),
        (lambda: cone().subset([]), "at least one view"),
        (lambda: ConeGeometry.from_vectors(torch.ones(3, 9), (4, 4)), r"\(views, 12\)"),
        (lambda: ConeGeometry.from_vectors(torch.ones(3, 12), (4, 4)), "View 0 has no rays"),
        (lambda: ParallelGeometry.circular([0], 4, 1, detector_roll_deg=1), "no roll"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
