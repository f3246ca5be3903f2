// Interpolation at W positions at once. Neighbouring lanes read neighbouring elements, so two
// loads and a permute usually replace a gather.
//
// Positions here are *bordered*: voxel index + 1, clamped to [0, size + 1]. Both ends lie on the
// zero border, and truncation is then the floor.
#pragma once

#include "kernels.hpp"
#include "simd.hpp"

namespace pnp {
namespace {

// Lanes that are less than this far apart fit, with their right neighbours, in two vectors.
constexpr float kWindowStep = float(2 * W - 3) / (W - 1);

PNP_INLINE Floats bordered(Floats position, int size) {
    return clamp(position, Floats{}, splat(size + 1));
}

// The element at bordered position (0, 0) of a slab.
PNP_INLINE float *corner(const Slabs &stack, int slab) {
    return stack.data + Index(slab) * stack.slab_stride - (stack.flat ? 0 : stack.line_stride) - 1;
}

// Values with their slopes. Everything is inlined, so a slope that is not read is not computed.
struct LineSample {
    Floats value, by_k;
};

struct PlaneSample {
    Floats value, by_j, by_k;
};

PNP_INLINE LineSample between(Floats left, Floats right, Floats fraction) {
    return {mix(left, right, fraction), right - left};
}

PNP_INLINE PlaneSample between(LineSample near, LineSample far, Floats fraction) {
    return {mix(near.value, far.value, fraction), far.value - near.value,
            mix(near.by_k, far.by_k, fraction)};
}

PNP_INLINE LineSample mix_window(const float *p, Ints offset, Floats fraction) {
    Floats low = load(p), high = load(p + W);
    return between(pick(low, high, offset), pick(low, high, offset + 1), fraction);
}

PNP_INLINE LineSample mix_gathered(const float *p, Ints offset, Floats fraction) {
    return between(gather(p, offset), gather(p + 1, offset), fraction);
}

PNP_INLINE PlaneSample flat(LineSample sample) { return {sample.value, Floats{}, sample.by_k}; }

// Linear interpolation at rising positions; Narrow promises steps below kWindowStep.
template <bool Narrow> PNP_INLINE LineSample sample_rising(const float *line, Floats k) {
    Ints cell = truncate(k);
    Floats fraction = k - to_floats(cell);
    if constexpr (Narrow)
        return mix_window(line + cell[0], cell - first_lane(cell), fraction);
    else
        return mix_gathered(line, cell, fraction);
}

// Bilinear interpolation at positions that run monotonically along a straight line.
template <bool Flat>
PNP_INLINE PlaneSample sample_plane(const float *plane, int line_stride, Floats j, Floats k) {
    Ints cell = truncate(k), line = truncate(j);
    Floats fraction = k - to_floats(cell);
    if constexpr (kHasWindow) {
        Ints first_cell = lesser(first_lane(cell), last_lane(cell)), offset = cell - first_cell;
        unsigned too_far = below(splat(2 * W - 2), to_floats(offset));
        const float *p = plane + first_cell[0];
        if constexpr (Flat) {
            if (!too_far)
                return flat(mix_window(p, offset, fraction));
        } else {
            Ints first_line = lesser(first_lane(line), last_lane(line));
            Floats t = j - to_floats(first_line + 1);
            if (!(too_far | below(splat(1), t))) {
                p += first_line[0] * line_stride;
                LineSample before = mix_window(p, offset, fraction);
                LineSample middle = mix_window(p + line_stride, offset, fraction);
                LineSample after = mix_window(p + 2 * line_stride, offset, fraction);
                LineSample other{t < 0 ? before.value : after.value,
                                 t < 0 ? before.by_k : after.by_k};
                PlaneSample sample = between(middle, other, absolute(t));
                sample.by_j = t < 0 ? -sample.by_j : sample.by_j;
                return sample;
            }
        }
    }
    if constexpr (Flat)
        return flat(mix_gathered(plane, cell, fraction));
    Ints offset = line * line_stride + cell;
    return between(mix_gathered(plane, offset, fraction),
                   mix_gathered(plane + line_stride, offset, fraction), j - to_floats(line));
}

// Whole vectors of elements, [begin, end), that cover bordered positions low to high.
struct Span {
    int begin, end;
};

PNP_INLINE Span covering(double low, double high, int size) {
    return {int(clamp(low - 2, 0.0, double(size))) / W * W,
            int(clamp(high + 2, 0.0, double(size)))};
}

// Blends a line with the next one into `target`, whose border is kept at zero.
PNP_INLINE void blend_lines(const float *line, int line_stride, float fraction, Span span,
                            float *target) {
    for (int k = span.begin; k < span.end; k += W)
        store(target + k, mix(load(line + k), load(line + line_stride + k), splat(fraction)));
}

} // namespace
} // namespace pnp
