"""Draws docs/images/frame.png from the vectors of a real ConeGeometry."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pnp_ops.geometry import ConeGeometry

ROWS, COLUMNS = 6, 9
X, Y, Z = np.eye(3)
geometry = ConeGeometry.circular([35], 100, 180, (ROWS, COLUMNS), 10)
source, centre, u, v = geometry.vectors[0].reshape(4, 3).numpy()
figure = Figure((8, 4.2), layout="constrained")
axes = figure.subplots()
axes.set(aspect="equal")
axes.axis("off")


def seen(point):
    """From above, and from between +x and -y."""
    right, nearer = np.array([0.17, 0.98, 0]), np.array([0.98, -0.17, 0])
    return point @ right, 0.93 * point[2] - 0.37 * point @ nearer


def line(*points, **style):
    axes.plot(
        *np.transpose([seen(point) for point in points]), **({"color": "0.55", "lw": 0.8} | style)
    )


def label(point, text, shift=(0, 0), color="black"):
    axes.annotate(
        text,
        seen(point),
        shift,
        textcoords="offset points",
        annotation_clip=False,
        ha="center",
        va="center",
        color=color,
    )


def arrow(start, step, text, color):
    axes.annotate(
        "", seen(start + step), seen(start), arrowprops={"arrowstyle": "-|>", "color": color}
    )
    label(start + step * (1 + 7 / np.linalg.norm(step)), text, color=color)


corner = centre - COLUMNS / 2 * u - ROWS / 2 * v
for row in range(ROWS + 1):
    line(corner + row * v, corner + row * v + COLUMNS * u, lw=0.5)
for column in range(COLUMNS + 1):
    line(corner + column * u, corner + column * u + ROWS * v, lw=0.5)
for end in (0 * u, COLUMNS * u, ROWS * v, COLUMNS * u + ROWS * v):
    line(source, corner + end, color="orange", lw=0.5)
line(source, centre, color="orange", lw=1.4)
line(0 * X, -100 * Y, ls=":")
turn = np.radians(np.linspace(0, 35, 20))
line(*(100 * np.stack([np.sin(turn), -np.cos(turn), 0 * turn], 1)), color="black")
for direction, name in zip((X, Y, Z), "xyz", strict=True):
    arrow(0 * X, 36 * direction, name, "black")
arrow(centre, 3 * u, "u", "tab:blue")
arrow(centre, 2.2 * v, "v", "tab:blue")
axes.plot(*seen(source), "o", color="orange")
axes.plot(*seen(corner + (u + v) / 2), "s", color="tab:blue", ms=4)
label(source, "source at angle t", (0, -14))
label(-100 * Y, "t = 0", (-18, 4))
label(0.55 * source, "source_to_axis", (34, -14), "darkorange")
label(corner, "row 0, column 0", (62, 16), "tab:blue")
label(corner + ROWS * v + COLUMNS * u / 2, "detector", (18, 12))
figure.savefig(Path(__file__).parents[1] / "docs/images/frame.png", dpi=100, bbox_inches="tight")
