import pytest
import torch

from pnp_ops.algorithms import OSEM
from pnp_ops.data import Head, expose, fdg_phantom, procedural_head
from pnp_ops.geometry import Grid, PETScanner
from pnp_ops.io import read_head
from tests.helpers import relative_error

GRID = Grid((15, 52, 44), (5.0, 4.0, 4.0))


@pytest.fixture(scope="module")
def head():
    return procedural_head()


def test_uptake_is_like_fdg_and_varies_with_the_seed(head):
    phantom, other = (fdg_phantom(head, GRID, seed) for seed in (0, 1))
    grey, white = (
        phantom.activity[phantom.region(name)].mean() for name in ("thalamus", "white matter")
    )
    assert 1.8 < grey / white < 5
    assert 0.05 < relative_error(other.activity, phantom.activity) < 0.4
    assert phantom.mu[phantom.region("white matter")].median() == pytest.approx(0.0096)
    assert phantom.mu.max() == pytest.approx(0.0143) and phantom.mu[..., 0, 0].max() == 0


def test_a_real_head_faces_forwards_and_stands_upright(real_data):
    phantom = fdg_phantom(
        read_head(real_data / "brain_labels" / "subject_01.nii.gz"), Grid((50, 60, 50), 4.0)
    )
    caudate, cerebellum = (
        phantom.region(name)[0, 0].nonzero().float().mean(0) for name in ("caudate", "cerebellum")
    )
    assert (caudate[:2] > cerebellum[:2] + 5).all()


def test_a_lesion_has_its_size_and_four_times_the_activity(head):
    plain = fdg_phantom(head, GRID)
    hot, mask = plain.with_lesion((0, 40, -20), 24)
    assert float(mask.sum()) * 80 == pytest.approx(torch.pi / 6 * 24**3, rel=0.15)
    added = (hot.activity - plain.activity).sum()
    assert float(added / plain.activity[mask].sum()) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("grid", [GRID, Grid((52, 44), 4.0)], ids=["3D", "2D"])
def test_the_scan_has_its_counts_and_reconstructs_in_the_phantoms_units(head, grid):
    phantom = fdg_phantom(head, grid)
    scan = expose(phantom, PETScanner.small(), 2e6, scatter=0.3, randoms=0.1)
    assert float(scan.mean.sum()) == pytest.approx(2e6, rel=1e-4)
    assert float(scan.physics.background.sum()) == pytest.approx(0.8e6, rel=1e-4)
    low = scan.at_dose(0.2)
    x = OSEM()(low.replicate(), low.physics)
    assert float(x.sum() / phantom.activity.sum()) == pytest.approx(1, abs=0.03)


def test_paired_doses_share_their_events_and_replicates_do_not(head):
    scan = expose(fdg_phantom(head, GRID), PETScanner.small(), 2e6)
    full, low = scan.paired(0.2)
    assert (low <= full).all()
    for counts, mean in ((full, scan.mean), (low, 0.2 * scan.mean)):
        assert float(((counts - mean) ** 2 / mean).mean()) == pytest.approx(1, abs=0.03)
    assert torch.equal(scan.replicate(1), scan.replicate(1))
    assert not torch.equal(scan.replicate(1), scan.replicate(2))


def test_a_volume_that_is_no_label_map_is_refused():
    with pytest.raises(ValueError, match="not a FreeSurfer label map"):
        Head(torch.ones(4, 4, 4, dtype=torch.int16), (1.0, 1.0, 1.0))
