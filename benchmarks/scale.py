"""Large volumes and several ranks: ``python -m benchmarks.scale``. Needs an idle machine and 6 GB.

Each measurement runs in a process of its own, so that its peak memory is the whole process's.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.measure import RESULTS, best_of, publish, resident_mb, table
from pnp_ops import algorithms, distributed
from pnp_ops.data import shepp_logan
from pnp_ops.geometry import ConeGeometry, Grid
from pnp_ops.physics import ConeBeam

SIZES, VIEWS, FEW_VIEWS = (128, 256, 501), 50, 10
STEPS = ("Forward", "Transpose", "FDK", "LPT iteration")
LARGE = {"voxels": 1024**3, "samples": 128 * 1536**2 * 1024, "readings": 128 * 1536**2}


def walnut(size: int, views: int) -> ConeBeam:
    """The FleX-ray's distances, with its 972 × 768 pixels and 501³ voxels scaled to ``size``."""
    scale = size / 501
    detector = round(972 * scale), round(768 * scale)
    geometry = ConeGeometry.circular(
        torch.arange(views) * 360 / views, 66, 199, detector, 0.1496 / scale
    )
    return ConeBeam(Grid((size,) * 3, 0.1 / scale), geometry)


def scan_of(physics: ConeBeam) -> torch.Tensor:
    phantom = shepp_logan(0.7 * physics.grid.size[0])
    y = physics.A(phantom.render(physics.grid, supersampling=1))
    return y + 0.002 * y.max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))


def at_size(size: int, views: int) -> dict:
    physics, repeats = walnut(size, views), 2 if size > 300 else 5
    y = scan_of(physics)
    x = physics.fbp(y)
    calls = (partial(physics.A, x), partial(physics.A_adjoint, y), partial(physics.fbp, y))
    seconds = {
        n: best_of(repeats, lambda c=c: c)[0].seconds for n, c in zip(STEPS, calls, strict=False)
    }
    del x, calls
    Path("/proc/self/clear_refs").write_text("5")
    ends, peaks, start = [], [], time.perf_counter()

    def note(*_: object) -> None:
        ends.append(time.perf_counter() - start)
        peaks.append(resident_mb("VmHWM") / 1e3)

    # The network runs in iterations 0, 10 and 20, and from the third on needs the most memory.
    algorithms.LPT(max_iter=21 if views == VIEWS else 10, tol=0)(y, physics, callback=note)
    each = np.diff(ends)
    seconds["LPT iteration"] = float(each.mean())
    return {
        "size": size,
        "views": views,
        "samples": y.numel() * size,
        "seconds": seconds,
        "data_step": float(np.median(each)),
        "network": float(each[9::10].mean() - np.median(each)) if len(each) > 9 else None,
        "ten_iterations": {"seconds": ends[9], "peak_gb": peaks[9]},
        "peak_gb": peaks[-1],
        "estimate_gb": (algorithms.LPT().memory_needed(physics) + y.nbytes) / 1e9,
    }


def on_ranks() -> dict | None:
    seconds = {}
    with distributed.join("cpu") as ranks:
        for method, views in (("LPT", 50), ("LPT", 150), ("TV", 50), ("TV", 150)):
            geometry = ConeGeometry.circular(
                torch.arange(views) * 360 / views, 1024, 2048, (384, 384), 2.0
            )
            whole, ends = ConeBeam(Grid((256, 256, 256)), geometry), []
            y = scan_of(whole)[:, :, ranks.share].clone()
            model = getattr(algorithms, method)(max_iter=21, tol=0)
            ranks._wait()
            start = time.perf_counter()
            model(
                y,
                whole.shard(ranks),
                callback=lambda *_, ends=ends: ends.append(time.perf_counter()),
            )
            # The faster of two periods, each with one call of LPT's network.
            period = min(ends[10] - ends[0], ends[20] - ends[10])
            seconds[f"{method}, {views} views"] = {"ten": period, "whole": ends[20] - start}
    return {"ranks": ranks.size, "seconds": seconds} if ranks.leads else None


def in_a_process(*arguments: object, ranks: int | None = None) -> dict:
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--master-addr=127.0.0.1",
    ]
    command = [sys.executable, *launcher * (ranks is not None), "-m", "benchmarks.scale"]
    environment = os.environ | ({"OMP_NUM_THREADS": "1"} if ranks else {})
    done = subprocess.run(
        [*command, *map(str, arguments)], env=environment, stdout=subprocess.PIPE, check=True
    )
    print(figures := json.loads(done.stdout), flush=True)
    return figures


def estimates(full: dict, sparse: dict) -> str:
    """Two view counts tell the cost that ranks share from the cost that each one repeats."""
    voxels, volume_gb = full["size"] ** 3, 4e-9 * LARGE["voxels"]
    per_sample = (full["data_step"] - sparse["data_step"]) / (full["samples"] - sparse["samples"])
    repeated = (full["data_step"] - per_sample * full["samples"]) / voxels * LARGE["voxels"]
    shared = per_sample * LARGE["samples"] + full["network"] / voxels * LARGE["voxels"] / 10
    volumes, measurements = algorithms.LPT._footprint
    rows = []
    for ranks in (1, 8, 64):
        # A ring sends each value twice for a sum, and once to gather the network's slices.
        sent = 2.1 * volume_gb * (ranks - 1) / ranks
        memory = volumes * volume_gb + (measurements + 1) * 4e-9 * LARGE["readings"] / ranks
        totals = [f"{shared / ranks + repeated + 8 * sent / link:.1f}" for link in (10, 100)]
        rows.append(
            (
                ranks,
                f"{shared / ranks:.1f}",
                f"{repeated:.1f}",
                f"{sent:.1f}",
                *totals,
                f"{memory:.0f}",
            )
        )
    header = ["Ranks", "Shared work (s)", "Repeated work (s)", "Sent by each (GB)"]
    return table(
        [*header, "In all at 10 Gbit/s (s)", "At 100 Gbit/s (s)", "Memory of each (GB)"], rows
    )


def report(sizes: list[dict], sparse: dict, teams: list[dict]) -> str:
    def per_sample(row: dict, step: str) -> float:
        return 1e9 * row["seconds"][step] / row["samples"]

    full, (one, two) = sizes[-1], (team["seconds"] for team in teams)
    growth = [
        (
            step,
            *(f"{per_sample(row, step):.3f} ({row['seconds'][step]:.3g} s)" for row in sizes),
            f"{per_sample(full, step) / per_sample(sizes[0], step):.2f}",
        )
        for step in STEPS
    ]
    ten = full["ten_iterations"]
    return "\n".join(
        [
            "## Nanoseconds for each sample\n",
            "A sample is one ray in one slab of voxels. LPT's mean includes its network.\n",
            table(["Step", *(f"{n}³" for n in SIZES), "Growth (target: 1.5 at most)"], growth),
            f"## Memory at {full['size']}³, with 50 views of 972 × 768\n",
            table(
                ["Run", "Peak of the whole process (GB; target: 6 at most)"],
                [
                    (
                        f"FDK and ten LPT iterations, in {ten['seconds']:.0f} s",
                        f"{ten['peak_gb']:.2f}",
                    ),
                    ("21 iterations", f"{full['peak_gb']:.2f}"),
                    (
                        "Estimated beforehand, without Python and torch",
                        f"{full['estimate_gb']:.2f}",
                    ),
                ],
            ),
            "## Two ranks of one thread each\n",
            "Workload C's volume and detector, over loopback. A whole run is set-up and 21 "
            "iterations.\n",
            table(
                [
                    "Case",
                    "Ten iterations on one (s)",
                    "On two (s)",
                    "Speed-up (target: 1.6)",
                    "Of a whole run",
                ],
                [
                    (
                        case,
                        *(f"{team[case]['ten']:.1f}" for team in (one, two)),
                        *(f"{one[case][part] / two[case][part]:.2f}" for part in ("ten", "whole")),
                    )
                    for case in one
                ],
            ),
            "## Estimates for one LPT iteration at 1024³, with 128 views of 1536²\n",
            f"**Worked out from the costs at {full['size']}³, not measured.** Each rank is one "
            "machine like this.\n",
            estimates(full, sparse),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=RESULTS)
    parser.add_argument("--size", nargs=2, type=int, help="one measurement: voxels across, views")
    parser.add_argument("--team", action="store_true", help="one measurement, under torchrun")
    given = parser.parse_args()
    if given.size or given.team:
        if figures := at_size(*given.size) if given.size else on_ranks():
            print(json.dumps(figures))
        return
    teams = [in_a_process("--team", ranks=ranks) for ranks in (1, 2)]
    sizes = [in_a_process("--size", size, VIEWS) for size in SIZES]
    sparse = in_a_process("--size", SIZES[-1], FEW_VIEWS)
    publish(given.output, "scale", "Scale", report(sizes, sparse, teams), [*sizes, sparse, *teams])


if __name__ == "__main__":
    main()
