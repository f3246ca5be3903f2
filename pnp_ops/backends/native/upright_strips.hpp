// The fast path. An upright strip meets each slab on one line, at evenly spaced points, so the
// bilinear interpolation separates into a blend of two lines and an affine resampling.
#pragma once

#include "sampling.hpp"

namespace pnp {
namespace {

// Where a strip meets the slabs of a chunk: in slab s of [begin, end), ray r lands between lines
// line[s] and line[s] + 1, at bordered position start[s] + r * step[s].
struct Crossings {
    int begin = kChunkSlabs, end = 0;
    float *line[kChunkSlabs];
    float fraction[kChunkSlabs], start[kChunkSlabs], step[kChunkSlabs];

    PNP_INLINE Crossings(const Strip &strip, const Slabs &chunk, int first_slab) {
        const double inverse = 1 / strip.direction[0], distance = first_slab - strip.point[0];
        const double line_slope = strip.direction[1] * inverse;
        const double start_slope = strip.direction[2] * inverse;
        const double step_slope = strip.direction_step[2] * inverse;
        const double first_step = strip.point_step[2] - strip.point_step[0] * start_slope;
        for (int s = 0; s < chunk.slabs; ++s) {
            const double t = distance + s;
            const double j = chunk.flat ? 1 : strip.point[1] + 1 + t * line_slope;
            if (!(j > 0 && j < chunk.lines + 1))
                continue;
            begin = lesser(begin, s);
            end = s + 1;
            line[s] = chunk.data + s * chunk.slab_stride + (int(j) - 1) * chunk.line_stride;
            fraction[s] = float(j - int(j));
            start[s] = float(strip.point[2] + 1 + t * start_slope);
            step[s] = float(first_step + t * step_slope);
        }
    }

    PNP_INLINE Span elements(int s, int rays, int length) const {
        return covering(start[s], start[s] + double(rays - 1) * step[s], length);
    }

    PNP_INLINE bool narrow() const {
        return kHasWindow && greater(step[begin], step[end - 1]) < kWindowStep;
    }

    // Rays that touch the volume. Both limits are monotonic in s, so the end slabs decide.
    PNP_INLINE Span rays(int count, int length) const {
        const int a = begin, b = end - 1;
        return covering(
            1 + lesser(-start[a] / step[a], -start[b] / step[b]),
            greater((length + 1 - start[a]) / step[a], (length + 1 - start[b]) / step[b]), count);
    }
};

template <bool Narrow>
void resample_lines(const Crossings &at, const float *const *lines, int length, Span span,
                    float *rays) {
    for (int r = span.begin; r < span.end; r += W) {
        const Floats ray = iota() + float(r);
        Floats sum = load(rays + r);
        for (int s = at.begin; s < at.end; ++s) {
            Floats k = bordered(fused(splat(at.step[s]), ray, splat(at.start[s])), length);
            sum += sample_rising<Narrow>(lines[s] - 1, k).value;
        }
        store(rays + r, sum);
    }
}

void project_upright(const Strip &strip, const Slabs &chunk, int first_slab, float *rays,
                     float *scratch) {
    const Crossings at(strip, chunk, first_slab);
    if (at.begin >= at.end)
        return;
    const float *lines[kChunkSlabs];
    for (int s = at.begin; s < at.end; ++s) {
        float *blended = scratch + s * chunk.line_stride;
        lines[s] = chunk.flat ? at.line[s] : blended;
        if (!chunk.flat)
            blend_lines(at.line[s], chunk.line_stride, at.fraction[s],
                        at.elements(s, strip.count, chunk.length), blended);
    }
    const Span span = at.rays(strip.count, chunk.length);
    if (at.narrow())
        resample_lines<true>(at, lines, chunk.length, span, rays);
    else
        resample_lines<false>(at, lines, chunk.length, span, rays);
}

// The transpose as a gather: each voxel sums the rays that land within one voxel of it, with the
// very weights of the forward direction. Taps == 0 stands for any number.
template <bool Narrow, int Taps>
PNP_INLINE void collect_rays(const Crossings &at, int s, const Slabs &chunk, const float *rays,
                             int count, int taps) {
    const Floats start = splat(at.start[s]), step = splat(at.step[s]), inverse = 1 / step;
    const Floats upper = splat(at.fraction[s]), lower = 1 - upper;
    const Floats ray_at_zero = 1 - (start + 1) * inverse, beyond = splat(count);
    const Span span = at.elements(s, count, chunk.length);
    float *const line = at.line[s], *const next_line = line + chunk.line_stride;
    const bool flat = chunk.flat;
    Floats k = iota() + float(span.begin + 1);
    for (int element = span.begin; element < span.end; element += W, k += float(W)) {
        const Ints first = truncate(clamp(fused(k, inverse, ray_at_zero), Floats{}, beyond));
        const Ints offset = first - first_lane(first);
        const float *window = rays + first[0];
        Floats ray = to_floats(first), sum{};
        for (int tap = 0; tap < (Taps ? Taps : taps); ++tap, ray += 1) {
            Floats value = Narrow ? pick(load(window + tap), load(window + tap + W), offset)
                                  : gather(rays + tap, first);
            sum = fused(value, greater(1 - absolute(fused(step, ray, start) - k), Floats{}), sum);
        }
        store(line + element, fused(sum, lower, load(line + element)));
        if (!flat)
            store(next_line + element, fused(sum, upper, load(next_line + element)));
    }
}

void backproject_upright(const Strip &strip, const Slabs &chunk, int first_slab,
                         const float *rays) {
    const Crossings at(strip, chunk, first_slab);
    for (int s = at.begin; s < at.end; ++s) {
        const int taps = int(1.99999f / at.step[s]) + 1;
        if (!kHasWindow || at.step[s] * kWindowStep <= 1)
            collect_rays<false, 0>(at, s, chunk, rays, strip.count, taps);
        else if (taps == 2)
            collect_rays<true, 2>(at, s, chunk, rays, strip.count, taps);
        else if (taps == 3)
            collect_rays<true, 3>(at, s, chunk, rays, strip.count, taps);
        else
            collect_rays<true, 0>(at, s, chunk, rays, strip.count, taps);
    }
}

} // namespace
} // namespace pnp
