import math

import pytest
import torch

from pnp_ops.geometry import PETScanner


@pytest.mark.parametrize(
    ("scanner", "shape", "segments"),
    [
        (PETScanner.biograph_truev(), (336, 336, 559), [109, 97, 97, 75, 75, 53, 53]),
        (
            PETScanner.siemens_mmr(),
            (252, 344, 837),
            [127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27],
        ),
        (
            PETScanner.siemens_mmr(1),
            (252, 344, 4084),
            [64, *(n for n in range(63, 3, -1) for _ in "-+")],
        ),
    ],
)
def test_presets_have_the_makers_segment_tables(scanner, shape, segments):
    assert scanner.shape == shape
    assert [run.planes for run in scanner._runs()] == segments


def test_lines_join_the_documented_crystals():
    scanner = PETScanner(2, 16, 100.0, 5.0, 7)
    for view, index in ((0, 3), (5, 0), (7, 6), (2, 4)):
        t = index - 3
        crystals = view + math.floor(t / 2), view - math.ceil(t / 2) + 8
        wanted = [
            [100 * math.sin(d * math.pi / 8), -100 * math.cos(d * math.pi / 8), 0] for d in crystals
        ]
        torch.testing.assert_close(scanner._ends()[view, index], torch.tensor(wanted).double())


def test_crystal_pairs_are_counted_once_and_gaps_never():
    scanner = PETScanner(7, 24, 100.0, 5.0, 23, span=3, mashing=2, block=(4, 6))
    live_rings, live_positions = 6, 20
    assert scanner.crystal_pairs().sum() == live_rings**2 * math.comb(live_positions, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"span": 2}, "span must be odd"),
        ({"detectors": 95}, "multiple of 2"),
        ({"n_radial": 96}, "beyond the ring"),
        ({"max_ring_difference": 8}, "within ±7"),
        ({"radius": -1}, "radius"),
    ],
)
def test_an_impossible_scanner_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PETScanner.small().replace(**changes)
