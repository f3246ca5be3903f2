// Voxel-driven back-projection of one detector image into a tile of the volume.
#pragma once

#include "sampling.hpp"

namespace pnp {
namespace {

// Homogeneous image coordinates (line * w, k * w, w) of a run of voxels: at + voxel * step.
struct VoxelRun {
    double at[3], step[3];
    int count;
    float *voxels;
};

template <bool Narrow>
PNP_INLINE void add_resampled(const float *line, int length, float start, float step, float weight,
                              const VoxelRun &run) {
    Floats voxel = iota();
    for (int v = 0; v < run.count; v += W, voxel += float(W)) {
        Floats k = bordered(fused(voxel, splat(step), splat(start)), length);
        store(run.voxels + v,
              fused(sample_rising<Narrow>(line - 1, k).value, splat(weight), load(run.voxels + v)));
    }
}

// The run lands on one line of the image, evenly spaced and in rising order.
PNP_INLINE void accumulate_upright(const Slabs &image, const VoxelRun &run, bool distance_weighted,
                                   float *scratch) {
    const double inverse = 1 / run.at[2];
    const double j = image.flat ? 1 : run.at[0] * inverse + 1;
    if (!(j > 0 && j < image.lines + 1 && inverse > 0))
        return;
    const float start = float(run.at[1] * inverse + 1), step = float(run.step[1] * inverse);
    const float weight = distance_weighted ? float(inverse * inverse) : 1;
    const float *line = image.data + (int(j) - 1) * image.line_stride;
    if (!image.flat) {
        blend_lines(line, image.line_stride, float(j - int(j)),
                    covering(start, start + double(run.count - 1) * step, image.length), scratch);
        line = scratch;
    }
    if (kHasWindow && step < kWindowStep)
        add_resampled<true>(line, image.length, start, step, weight, run);
    else
        add_resampled<false>(line, image.length, start, step, weight, run);
}

template <bool Flat>
PNP_INLINE void accumulate_general(const Slabs &image, const VoxelRun &run,
                                   bool distance_weighted) {
    Floats at[3], step[3], voxel = iota();
    for (int c = 0; c < 3; ++c) {
        at[c] = splat(float(run.at[c]));
        step[c] = splat(float(run.step[c]));
    }
    const float *plane = corner(image, 0);
    for (int v = 0; v < run.count; v += W, voxel += float(W)) {
        const Floats depth = fused(voxel, step[2], at[2]);
        const Floats inverse = 1 / greater(depth, splat(1e-6f));
        const Floats j = fused(fused(voxel, step[0], at[0]), inverse, splat(1));
        const Floats k = fused(fused(voxel, step[1], at[1]), inverse, splat(1));
        const Floats value = sample_plane<Flat>(plane, image.line_stride, bordered(j, image.lines),
                                                bordered(k, image.length))
                                 .value;
        const Floats weight = distance_weighted ? inverse * inverse : splat(1);
        store(run.voxels + v, fused(value, weight, load(run.voxels + v)));
    }
}

void accumulate_tile(const Slabs &image_ref, const double *matrix, bool distance_weighted,
                     const Slabs &tile, float *scratch) {
    const Slabs image = image_ref; // a local copy cannot alias the voxels that are written
    const bool upright = matrix[2] == 0 && matrix[10] == 0 && matrix[6] > 0;
    for (int slab = 0; slab < tile.slabs; ++slab)
        for (int line = 0; line < tile.lines; ++line) {
            VoxelRun run;
            for (int c = 0; c < 3; ++c) {
                run.at[c] = matrix[4 * c] * slab + matrix[4 * c + 1] * line + matrix[4 * c + 3];
                run.step[c] = matrix[4 * c + 2];
            }
            run.count = tile.length;
            run.voxels = tile.data + slab * tile.slab_stride + line * tile.line_stride;
            if (upright)
                accumulate_upright(image, run, distance_weighted, scratch);
            else if (image.flat)
                accumulate_general<true>(image, run, distance_weighted);
            else
                accumulate_general<false>(image, run, distance_weighted);
        }
}

} // namespace
} // namespace pnp
