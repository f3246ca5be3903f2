"""Threads, memory, chunks, and life without the extension."""

import gc
import subprocess
import sys
import threading

import pytest
import torch

from benchmarks.measure import measured
from pnp_ops.backends._interface import Layout
from pnp_ops.backends._torch import TorchBackend
from pnp_ops.geometry import ConeGeometry, FanGeometry, Grid
from pnp_ops.physics import ConeBeam, FanBeam
from tests.helpers import noise_for, relative_error, small, turn


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def medium(views=16, backend="auto", **options):
    geometry = ConeGeometry.circular(turn(views), 200, 400, (64, 80), 2.0, **options)
    return ConeBeam(Grid((48, 64, 64)), geometry, backend)


@pytest.mark.parametrize(
    ("physics", "batch"),
    [
        (medium(), 1),
        (medium(detector_roll_deg=2), 1),
        (FanBeam(Grid((128, 128)), FanGeometry.circular(turn(40), 300, 600, 200, 2.0)), 11),
    ],
)
def test_results_do_not_depend_on_the_thread_count(set_threads, physics, batch):
    x, y = noise_for(physics, batch)
    results = []
    for threads in (1, 2, 5):
        set_threads(threads)
        results.append((physics.A(x), physics.A_adjoint(y)))
    for projection, volume in results[1:]:
        assert torch.equal(projection, results[0][0])
        assert torch.equal(volume, results[0][1])


def test_python_runs_during_a_projection(monkeypatch):
    from pnp_ops.backends import native

    physics = medium(400, "native", detector_roll_deg=2)
    x, y = noise_for(physics)
    layout = Layout.of(physics.grid, physics.geometry)
    arguments = native.NativeBackend("portable")._arguments(
        x[0], y[0], physics.geometry._frames, layout
    )
    interval, finished = sys.getswitchinterval(), []
    worker = threading.Thread(
        target=lambda: finished.append(native._extension().project(*arguments))
    )
    sys.setswitchinterval(100)  # so this thread gets the GIL back only if the kernel lets go of it
    try:
        worker.start()
        ran_meanwhile = not finished
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert ran_meanwhile


@pytest.mark.parametrize("chunk", [1, 7, 7 * 64])
def test_chunk_size_changes_nothing(chunk):
    grid, geometry = Grid((3, 5, 4)), ConeGeometry.circular(turn(3) + 7, 20, 40, (3, 5), 2.0, 0.3)
    x, y = torch.randn(1, *grid.shape), torch.randn(1, *geometry.shape)
    scan = geometry._frames, Layout.of(grid, geometry)
    whole, parts = TorchBackend(), TorchBackend(chunk)
    assert relative_error(parts.project(x, *scan), whole.project(x, *scan)) < 1e-6
    assert relative_error(parts.backproject(y, *scan), whole.backproject(y, *scan)) < 1e-6
    assert (
        relative_error(parts.frame_gradient(x, y, *scan), whole.frame_gradient(x, y, *scan)) < 1e-5
    )


@pytest.mark.parametrize("roll", [0, 3])
def test_a_cropped_detector_sees_the_cropped_projection(backend, roll):
    physics = medium(5, backend, detector_roll_deg=roll)
    x, rows, columns = torch.rand(1, 1, *physics.grid.shape), slice(7, 40), slice(31, 77)
    cropped = physics.replace(geometry=physics.geometry.cropped(rows, columns))
    assert relative_error(cropped.A(x), physics.A(x)[..., rows, columns]) < 1e-5


def test_memory_does_not_grow_with_views_beyond_the_data(backend):
    def peak_mb(views):
        physics = medium(views, backend)
        x = noise_for(physics)[0].requires_grad_()
        with measured() as usage:
            physics.A(x).square().sum().backward()  # forward, then the transpose as its backward
        return usage.peak_mb

    peak_mb(24)
    few, many = peak_mb(24), peak_mb(120)
    if few is None:
        pytest.skip("peak memory is read from Linux's /proc")
    # Keeping the samples of the 96 added views would take 250 MB; their projections take 2.
    assert many - few < 50


def test_training_leaks_no_tensors(backend):
    physics, gain = small("cone", backend=backend), torch.ones(1, requires_grad=True)
    x = noise_for(physics)[0]

    def live_after(steps):
        for _ in range(steps):
            physics.A_adjoint(physics.A(gain * x)).sum().backward()
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    assert live_after(5) == live_after(45)


def test_without_the_extension_torch_takes_over_with_one_warning():
    script = """
import sys, warnings
sys.modules["pnp_ops.backends.native._kernels"] = None
import torch
from pnp_ops.geometry import Grid
from pnp_ops.physics import Radon
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        y = Radon(Grid((4, 4)), [0.0], 1).A(torch.ones(1, 1, 4, 4))
print(float(y), len(caught))
Radon(Grid((4, 4)), [0.0], backend="native")
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["4.0", "1"]
    assert "Install GCC or Clang" in run.stderr.splitlines()[-1]
