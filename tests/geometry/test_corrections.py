import pytest
import torch

from pnp_ops.geometry import ConeGeometry, FanGeometry, ParallelGeometry, corrected
from tests.helpers import turn


def cone(angles=0.0, source_to_axis=100, source_to_detector=250, **options):
    return ConeGeometry.circular(
        turn(7) + angles, source_to_axis, source_to_detector, (9, 11), (2.0, 1.5), **options
    )


@pytest.mark.parametrize(
    ("name", "built"),
    [
        ("angles_deg", {"angles": 3}),
        ("axis_offset", {"axis_offset": 3}),
        ("detector_offset_u", {"detector_offset": (0, 3)}),
        ("shifts_u", {"detector_offset": (0, 3)}),
        ("detector_offset_v", {"detector_offset": (3, 0)}),
        ("shifts_v", {"detector_offset": (3, 0)}),
        ("detector_roll_deg", {"detector_roll_deg": 3}),
        ("detector_tilt_deg", {"detector_tilt_deg": 3}),
        ("detector_slant_deg", {"detector_slant_deg": 3}),
        ("source_to_axis", {"source_to_axis": 103}),
        ("source_to_detector", {"source_to_detector": 253}),
    ],
)
def test_a_change_means_what_the_constructors_argument_means(name, built):
    assert torch.allclose(corrected(cone(), {name: 3}).vectors, cone(**built).vectors, atol=1e-9)


def test_parallel_beams_too():
    found = corrected(
        ParallelGeometry.circular(turn(5), 9, 1.0), {"axis_offset": 2, "angles_deg": 1}
    )
    wanted = ParallelGeometry.circular(turn(5) + 1, 9, 1.0, axis_offset=2)
    assert torch.allclose(found.vectors, wanted.vectors, atol=1e-9)


def test_a_parameter_that_the_beam_lacks_is_named():
    with pytest.raises(ValueError, match=r"has no detector_roll_deg\. Choose among: angles_deg"):
        corrected(FanGeometry.circular(turn(5), 50, 90, 9, 1.0), {"detector_roll_deg": 1})
