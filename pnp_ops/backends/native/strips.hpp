// Splits the rays of a scan into strips, grouped by the axis along which they advance fastest.
#pragma once

#include <array>
#include <vector>

#include "kernels.hpp"

namespace pnp {

struct Scan {
    // (views, 6, 3) in (z, y, x) voxel indices: a point on the ray of pixel (0, 0), its change
    // per row and per column, then the same three for the ray's direction.
    const double *rays;
    int views, rows, columns;
    std::array<int, 3> shape;      // voxels along (z, y, x)
    std::array<double, 3> spacing; // mm
    bool flat;                     // 2D: one slice, and one column whose rows are the bins
};

struct PlacedStrip : Strip {
    Index pixel, pixel_step; // of its first ray in the projections, and from ray to ray
    Index offset;            // of its first ray in the ray buffer
};

struct Sweep {
    std::array<int, 3> axes; // the volume's axes in (slab, line, k) order
    std::vector<PlacedStrip> strips;

    // Fills `order` so that strips that cross a slab near one another are neighbours, whichever
    // view they belong to: each part of a chunk is then read from memory once.
    // `order` has room for twice the number of strips.
    void sort_by_crossing(double slab, int lines, std::vector<int> &order) const;
};

struct Plan {
    explicit Plan(const Scan &scan);

    std::array<Sweep, 3> sweeps;
    Index ray_buffer_size = 0;
};

} // namespace pnp
