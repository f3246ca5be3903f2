import math

import pytest
import torch

from pnp_ops.data import Ellipsoid, Phantom, random_part, random_phantom, shepp_logan
from pnp_ops.data._simulation import enclosing_cone, enclosing_cone_settings, project_finely
from pnp_ops.geometry import ConeGeometry, Grid, ParallelGeometry
from pnp_ops.physics import ConeBeam
from tests.helpers import LOPSIDED, relative_error, turn


def test_a_turned_ellipsoid_has_its_chords_and_volume():
    phantom = Phantom([Ellipsoid(0.5, (4, 6, 10), angles_deg=(30, 0, 0))])
    # The rays of angle t run along (-sin t, cos t), so those of 120° follow the long axis.
    chords = phantom.project(ParallelGeometry.circular([120, 30], 1, 1.0))
    assert chords.flatten().tolist() == pytest.approx([10, 6])
    mass = phantom.render(Grid((12, 24, 24)), supersampling=6).sum()
    assert float(mass) == pytest.approx(0.5 * 4 / 3 * math.pi * 240, rel=2e-3)


def test_shepp_logan_has_its_known_levels():
    x = shepp_logan(64, attenuation=1).render(Grid((64, 64)), supersampling=1)[0, 0]
    assert [float(x[32, 32]), float(x[43, 32]), float(x.max())] == pytest.approx([0.2, 0.3, 1])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(8, 48, 48), (48, 48)])
def test_random_objects_are_seeded_and_never_negative(seed, shape):
    grid = Grid(shape)
    for make in (lambda s: random_part(grid, s), lambda s: random_phantom(48, s).render(grid, 1)):
        x = make(seed)
        assert torch.equal(x, make(seed))
        assert not torch.equal(x, make(seed + 1))
        assert x.min() >= -1e-8
        assert x.max() > 0.005


def test_a_fine_simulation_is_close_to_the_exact_scan_but_not_the_model():
    grid = Grid((24, 28, 32), 2.0, (1, -1, 2))
    geometry = enclosing_cone(grid, turn(5))
    y = project_finely(LOPSIDED.render(grid.refined(2), 2), grid, geometry)
    settings = enclosing_cone_settings(grid)
    settings["detector_shape"] = [4 * n for n in settings["detector_shape"]]
    settings["pixel_size"] = [size / 4 for size in settings["pixel_size"]]
    exact = LOPSIDED.project(ConeGeometry.circular(turn(5), **settings))
    assert relative_error(y[0], torch.nn.functional.avg_pool2d(exact[0], 4)) < 0.015
    physics = ConeBeam(grid, geometry)
    assert relative_error(y, physics.A(LOPSIDED.render(grid))) > 1e-3
    shadow = physics.A(torch.ones(1, 1, *grid.shape))
    assert shadow[..., [0, -1]].max() + shadow[..., [0, -1], :].max() < 0.05 * shadow.max()
