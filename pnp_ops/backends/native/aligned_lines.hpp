// The fast path of PET. Where the planes are one voxel apart, all rays of a run share their weights
// in a slab, so interpolation along z is two shifted loads. All runs share the blend of two
// columns.
#pragma once

#include "kernels.hpp"
#include "simd.hpp"

namespace pnp {
namespace {

// Positions in kChunkSlabs slabs, split into cells and fractions.
struct Cells {
    int cell[kChunkSlabs];
    float fraction[kChunkSlabs];

    // Position `at + slab * slope` is clamped to [low, high].
    PNP_INLINE Cells(int first_slab, float at, float slope, int low, int high) {
        for (int s = 0; s < kChunkSlabs; s += W) {
            const Floats slab = iota() + float(first_slab + s);
            const Floats position =
                clamp(fused(slab, splat(slope), splat(at)), splat(low), splat(high));
            const Ints towards_zero = truncate(position);
            const Ints floor = towards_zero + (position < to_floats(towards_zero));
            store(cell + s, floor);
            store(fraction + s, position - to_floats(floor));
        }
    }
};

PNP_INLINE Cells across(const AlignedLine &line, int first) {
    return Cells(first, line.at, line.slope, -1, line.lines);
}

PNP_INLINE Cells along(const AlignedLine &line, const AlignedRun &run, int first) {
    return Cells(first, run.at, run.slope, -run.planes - 1, line.length);
}

PNP_INLINE float *column(const AlignedLine &line, int slab, int cell) {
    return line.origin + slab * line.slab_stride + cell * line.line_stride;
}

void project_aligned(const AlignedLine &shared, float *scratch) {
    const AlignedLine line = shared;
    const int pitch = line.length + line.margin;
    for (int first = line.begin; first < line.end; first += kChunkSlabs) {
        const int slabs = lesser(kChunkSlabs, line.end - first);
        const Cells j = across(line, first);
        for (int s = 0; s < slabs; ++s) {
            const float *near = column(line, first + s, j.cell[s]), *far = near + line.line_stride;
            const Floats fraction = splat(j.fraction[s]);
            for (int k = 0; k < line.length; k += W)
                store(scratch + s * pitch + k, mix(load(near + k), load(far + k), fraction));
        }
        for (int n = 0; n < line.run_count; ++n) {
            const AlignedRun run = line.runs[n];
            const Cells k = along(line, run, first);
            for (int r = 0; r < run.planes; r += W) {
                Floats sum = load(run.rays + r);
                for (int s = 0; s < slabs; ++s) {
                    const float *blended = scratch + s * pitch + k.cell[s] + r;
                    sum += mix(load(blended), load(blended + 1), splat(k.fraction[s]));
                }
                store(run.rays + r, sum);
            }
        }
    }
}

void backproject_aligned(const AlignedLine &shared, float *scratch) {
    const AlignedLine line = shared;
    for (int first = line.begin; first < line.end; first += kChunkSlabs) {
        const int slabs = lesser(kChunkSlabs, line.end - first);
        for (int n = 0; n < line.run_count; ++n) {
            const AlignedRun run = line.runs[n];
            const Cells k = along(line, run, first);
            for (int voxel = 0; voxel < line.length; voxel += W)
                for (int s = 0; s < slabs; ++s) {
                    const float *rays = run.rays + voxel - k.cell[s];
                    float *sum = scratch + s * line.length + voxel;
                    const Floats value = mix(load(rays), load(rays - 1), splat(k.fraction[s]));
                    store(sum, n ? load(sum) + value : value);
                }
        }
        const Cells j = across(line, first);
        for (int s = 0; s < slabs; ++s) {
            float *near = column(line, first + s, j.cell[s]), *far = near + line.line_stride;
            const Floats upper = splat(j.fraction[s]), lower = 1 - upper;
            for (int k = 0; k < line.length; k += W) {
                const Floats value = load(scratch + s * line.length + k);
                store(near + k, fused(value, lower, load(near + k)));
                store(far + k, fused(value, upper, load(far + k)));
            }
        }
    }
}

} // namespace
} // namespace pnp
