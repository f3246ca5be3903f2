"""The conversion against a model of TIGRE's source, and the calls against a stand-in.

TIGRE cannot be installed without a GPU. The model takes the steps of ``computeDeltas_Siddon`` in
its ``Common/CUDA/Siddon_projection.cu``, in their order. The stand-in shows how TIGRE is called,
and nothing of its numbers.
"""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pnp_ops.backends import from_tigre, to_tigre
from pnp_ops.geometry import ConeGeometry, Grid
from pnp_ops.physics import ConeBeam
from tests.helpers import small, turn

GRID = Grid((10, 12, 300), (1.2, 1.1, 0.3), (2, -1, 3))
SCAN = (turn(7) + 5, 150, 300, (6, 9), (1.1, 0.9))
TILTS = {"detector_roll_deg": 4, "detector_tilt_deg": 6, "detector_slant_deg": -8}
GEOMETRIES = {
    "plain": ConeGeometry.circular(*SCAN),
    "offsets": ConeGeometry.circular(*SCAN, (2, -3), axis_offset=1.5),
    "tilts": ConeGeometry.circular(*SCAN, (2, -3), **TILTS),
    "on its side": ConeGeometry.circular(*SCAN, detector_roll_deg=90),
    "helix": ConeGeometry.helical(*SCAN, (2, -3), feed_per_turn=30, axis_offset=1.5, **TILTS),
    "mirrored": ConeGeometry.circular(*SCAN, (2, -3)).cropped(*[slice(None, None, -1)] * 2),
}


def about(axis, angle, point):
    a, b = (axis + 1) % 3, (axis + 2) % 3
    result, cos, sin = list(point), np.cos(angle), np.sin(angle)
    result[a], result[b] = cos * point[a] - sin * point[b], sin * point[a] + cos * point[b]
    return np.array(result)


def as_tigre_traces(geo, angles, view, row, column):
    """The source and a pixel, in (x, y, z) voxels from the volume's corner."""
    alpha, theta, psi = angles[view] if np.ndim(angles) == 2 else (angles[view], 0, 0)
    across = (np.array([row, column]) + 0.5 - geo.nDetector / 2) * geo.dDetector
    pixel = [0, across[1], across[0]]
    for axis in range(3):
        pixel = about(axis, geo.rotDetector[view, axis], pixel)
    pixel += [geo.DSO[view] - geo.DSD[view], geo.offDetector[view, 1], geo.offDetector[view, 0]]
    traced = []
    for point in ([geo.DSO[view], 0, 0], pixel):
        point = about(2, alpha, about(1, theta, about(2, psi, point)))
        point += geo.sVoxel[::-1] / 2 - geo.offOrigin[view, ::-1]
        point += geo.COR[view] * np.array([-np.sin(alpha), np.cos(alpha), 0])
        traced.append(point / geo.dVoxel[::-1])
    return np.array(traced)


def as_we_trace(grid, geometry, view, row, column):
    source, centre, u, v = geometry.vectors[view].reshape(4, 3).numpy()
    rows, columns = geometry.detector_shape
    pixel = centre + (row - (rows - 1) / 2) * v + (column - (columns - 1) / 2) * u
    return (np.array([source, pixel]) - grid.origin[::-1]) / grid.spacing[::-1] + 0.5


def assert_same_rays(geo, angles, grid, geometry):
    for where in [(view, *pixel) for view in range(7) for pixel in ((0, 0), (5, 1), (2, 8))]:
        theirs, ours = as_tigre_traces(geo, angles, *where), as_we_trace(grid, geometry, *where)
        assert theirs == pytest.approx(ours, abs=1e-3)


@pytest.fixture
def tigre(monkeypatch):
    calls, gpus = [], [0]

    def call(name, shape):
        def answer(array, geo, angles, gpuids, **kind):
            calls.append(SimpleNamespace(name=name, array=array, geo=geo, angles=angles, kind=kind))
            size = shape(geo, angles)
            return np.arange(np.prod(size), dtype=np.float32).reshape(size)

        return answer

    class GpuIds:
        devices = gpus

        def __len__(self):
            return len(gpus)

    module = SimpleNamespace(
        geometry=SimpleNamespace,
        Ax=call("Ax", lambda geo, angles: (len(angles), *geo.nDetector)),
        Atb=call("Atb", lambda geo, angles: geo.nVoxel),
    )
    monkeypatch.setitem(sys.modules, "tigre", module)
    monkeypatch.setitem(sys.modules, "tigre.utilities.gpu", SimpleNamespace(GpuIds=GpuIds))
    return SimpleNamespace(calls=calls, gpus=gpus)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_our_rays_are_tigres_and_come_back(tigre, name):
    geo, angles = to_tigre(GRID, GEOMETRIES[name])
    assert_same_rays(geo, angles, GRID, GEOMETRIES[name])
    assert np.abs(geo.nVoxel * geo.dVoxel - geo.sVoxel).sum() < 1e-6
    assert angles.dtype == np.float32
    assert_same_rays(geo, angles, *from_tigre(geo, angles))
    if name != "helix":  # there the grid and the views rise together
        grid, geometry = from_tigre(geo, angles)
        assert grid.center == pytest.approx(GRID.center)
        assert geometry.vectors == pytest.approx(GEOMETRIES[name].vectors, abs=1e-3)


def test_every_field_of_tigres_reaches_our_rays():
    rng = np.random.default_rng(0)
    geo = SimpleNamespace(
        nVoxel=np.array(GRID.shape),
        dVoxel=np.array(GRID.spacing),
        sVoxel=np.array(GRID.size),
        nDetector=np.array([6, 9]),
        dDetector=np.array([1.1, 0.9]),
        DSO=rng.uniform(140, 160, 7),
        DSD=rng.uniform(280, 320, 7),
        offOrigin=rng.normal(0, 5, (7, 3)),
        offDetector=rng.normal(0, 5, (7, 2)),
        rotDetector=rng.normal(0, 0.2, (7, 3)),
        COR=rng.normal(0, 2, 7),
    )
    angles = rng.uniform(-3, 3, (7, 3))
    assert_same_rays(geo, angles, *from_tigre(geo, angles))
    geo.DSO = geo.DSO[:5]
    with pytest.raises(ValueError, match=r"geo\.DSO has shape \(5,\)"):
        from_tigre(geo, angles)


@pytest.mark.parametrize("mode", ["cone", "parallel"])
def test_tigres_angle_is_ours_less_a_quarter_turn(mode):
    sizes = {"nVoxel": [4, 5, 6], "dVoxel": [1, 1, 1], "nDetector": [6, 9], "dDetector": [1.1, 0.9]}
    geo = SimpleNamespace(mode=mode, DSO=150, DSD=300, **sizes)
    geometry = from_tigre(geo, np.deg2rad(SCAN[0].numpy() - 90))[1]
    assert geometry.angles_deg.tolist() == pytest.approx(SCAN[0].tolist())
    assert geometry.vectors[:, 3:] == pytest.approx(GEOMETRIES["plain"].vectors[:, 3:], abs=1e-9)


def test_skewed_pixels_are_refused(tigre):
    vectors = GEOMETRIES["plain"].vectors
    vectors[:, 8] = 0.2
    with pytest.raises(ValueError, match="rectangular pixels"):
        to_tigre(GRID, ConeGeometry.from_vectors(vectors, (6, 9)))


def test_the_gradient_uses_the_matched_back_projector(tigre):
    physics, x = small("cone", backend="tigre"), torch.rand(2, 1, 5, 8, 9, requires_grad=True)
    physics.A(x).sum().backward()
    assert [call.name for call in tigre.calls] == ["Ax", "Ax", "Atb", "Atb"]
    assert tigre.calls[-1].kind == {"backprojection_type": "matched"}
    assert all(call.array.dtype == np.float32 for call in tigre.calls)
    assert np.array_equal(tigre.calls[1].array, x[1, 0].detach())


def test_a_mirrored_detector_inside_the_volume_is_turned_and_moved_behind_it(tigre):
    geometry = ConeGeometry.circular(turn(7), 150, 150, (6, 9), 1.0, (2, -3))
    physics = ConeBeam(GRID, geometry.cropped(*[slice(None, None, -1)] * 2), "tigre")
    y = physics.A(torch.zeros(1, 1, *GRID.shape))
    (call,) = tigre.calls
    assert np.abs(call.geo.rotDetector).max() < 1e-9
    assert (call.geo.DSD - call.geo.DSO).min() > 45
    assert y[0, 0, 0, -1, -1] == 0  # TIGRE's first pixel
    source, pixel = as_tigre_traces(call.geo, call.angles, 3, 0, 0)
    ours = as_we_trace(GRID, physics.geometry, 3, 5, 8)
    assert pixel - source == pytest.approx((ours[1] - ours[0]) * call.geo.DSD[3] / 150, abs=1e-3)


def test_a_half_full_gpu_is_refused_before_tigre_ends_the_process(tigre, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda index: (3e9, 8e9))
    with pytest.raises(MemoryError, match="half of GPU 0"):
        small("cone", backend="tigre").A(torch.rand(1, 1, 5, 8, 9))
    assert tigre.calls == []


def test_what_is_missing_is_named(tigre, monkeypatch):
    with pytest.raises(ValueError, match="for cone beams"):
        small("fan", backend="tigre")
    tigre.gpus.clear()
    with pytest.raises(RuntimeError, match="no NVIDIA GPU"):
        small("cone", backend="tigre")
    for module, message in ((SimpleNamespace(), "genomics.*uninstall"), (None, "not on PyPI")):
        monkeypatch.setitem(sys.modules, "tigre", module)
        with pytest.raises(RuntimeError, match=message + ".*github.com/CERN/TIGRE"):
            small("cone", backend="tigre")
