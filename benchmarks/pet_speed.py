"""The PET projector's speed and OSEM's memory: ``python -m benchmarks.pet_speed``."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

from benchmarks.measure import RESULTS, best_of, publish, resident_mb, table
from pnp_ops.algorithms import OSEM
from pnp_ops.data import fdg_phantom, procedural_head, shepp_logan
from pnp_ops.geometry import Grid, PETScanner
from pnp_ops.physics import PET

SCANNER = PETScanner.biograph_truev()


def grid_of(thickness: float) -> Grid:
    return Grid((109, 128, 128), (thickness, 2.086, 2.086))


def rtk_seconds() -> float:
    # Imported here, to keep ITK out of the process whose memory is measured.
    from benchmarks.peers import RTK
    from benchmarks.speed import workload_c

    physics = workload_c(0)
    x = shepp_logan(256).render(physics.grid, supersampling=1)[0, 0].numpy()
    rtk = RTK(physics.grid, physics.geometry, torch.get_num_threads())
    return best_of(2, partial(rtk.forward, x))[0].seconds


def subsets(peer: float) -> Iterator[dict]:
    for thickness in (2.027, 2.03):
        whole = PET(grid_of(thickness), SCANNER, normalization=SCANNER.crystal_pairs())
        physics, x = whole.subset(slice(0, None, 14)), torch.rand(1, *whole.img_size)
        ways = {
            "forward": partial(physics.A, x),
            "transpose": partial(physics.A_adjoint, physics.A(x)),
        }
        for way, call in ways.items():
            seconds = best_of(5, partial(partial, call))[0].seconds
            yield {
                "case": f"Slices of {thickness} mm: {way}",
                "seconds": seconds,
                "ratio": peer / seconds,
            }


def whole_osem() -> dict:
    phantom = fdg_phantom(procedural_head(), grid_of(2.027))
    background = torch.full(SCANNER.shape, 0.3)
    physics = PET(phantom.grid, SCANNER, 4.0, phantom.mu, SCANNER.crystal_pairs(), background)
    y = physics(0.1 * phantom.activity)
    start = time.perf_counter()
    OSEM(8, 14)(y, physics)
    return {"case": "OSEM", "seconds": time.perf_counter() - start, "peak_mb": resident_mb("VmHWM")}


def main() -> None:
    peer = rtk_seconds()
    rows = list(subsets(peer))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        osem = pool.submit(whole_osem).result()
    body = (
        "The Biograph at 109×128×128, with its resolution and normalisation. Slices of 2.027 mm "
        f"are half a ring. RTK's forward projection of workload C took {peer:.2f} s.\n\n"
        + table(
            ["One of 14 subsets", "Seconds", "Times faster than RTK (target: 20)"],
            [(row["case"], f"{row['seconds']:.3f}", f"{row['ratio']:.1f}") for row in rows],
        )
        + f"\nOSEM with 8 × 14 subsets takes {osem['seconds']:.0f} s. Its process peaks at "
        f"{osem['peak_mb'] / 1e3:.2f} GB (target: 3), with Python, torch, the simulation, and "
        "attenuation, normalisation and background as whole sinograms.\n"
    )
    publish(RESULTS, "pet-speed", "PET speed", body, [*rows, osem])


if __name__ == "__main__":
    main()
