// Whole projections. Every sum is taken in an order that does not depend on the thread count.
#pragma once

#include "packing.hpp"
#include "strips.hpp"

namespace pnp {

// Volumes are contiguous (batch, z, y, x) and projections (batch, views, rows, columns).
struct Arrays {
    float *volumes, *projections;
    Index batch;
};

// Overwrites the projections.
void project(const Kernels &kernels, const Scan &scan, Arrays arrays, int threads);

// Overwrites the volumes with the exact transpose of project().
void backproject(const Kernels &kernels, const Scan &scan, Arrays arrays, int threads);

// The same two for one volume, where free lines have their planes one voxel apart.
bool has_aligned_planes(const Scan &scan);
void project_aligned_planes(const Kernels &kernels, const Scan &scan, const float *volume,
                            float *projections, int threads);
void backproject_aligned_planes(const Kernels &kernels, const Scan &scan, float *volume,
                                const float *projections, int threads);

// Adds the gradient of <project(volumes), projections> with respect to scan.rays to `gradient`,
// which has their shape.
void add_ray_gradient(const Kernels &kernels, const Scan &scan, Arrays arrays, double *gradient,
                      int threads);

// Adds to `volume` (z, y, x) each of `images` (views, rows, columns), sampled where the voxels
// land. `matrices` (views, 3, 4) map (z, y, x, 1) to (row * w, column * w, w). In 2D there is one
// slice and one row.
void add_voxel_driven(const Kernels &kernels, const Box &images, const double *matrices, bool flat,
                      bool distance_weighted, const Box &volume, int threads);

} // namespace pnp
