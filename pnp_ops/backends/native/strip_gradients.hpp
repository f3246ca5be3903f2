// The derivative of a strip's weighted line integrals with respect to its point and direction.
// It is reduced at once, so nothing is stored for each ray.
#pragma once

#include "general_strips.hpp"
#include "upright_strips.hpp"

namespace pnp {
namespace {

// Sums over the slabs of a chunk, for W rays. `late` is weighted by the slab's number in the chunk.
struct RaySums {
    Floats value{}, by_j{}, by_k{}, late_by_j{}, late_by_k{};

    PNP_INLINE void add(PlaneSample sample, Floats slab) {
        value += sample.value;
        by_j += sample.by_j;
        by_k += sample.by_k;
        late_by_j = fused(slab, sample.by_j, late_by_j);
        late_by_k = fused(slab, sample.by_k, late_by_k);
    }
};

// A position that was clamped does not move with the ray.
PNP_INLINE Floats unless_clamped(Floats slope, Floats position, int size) {
    return (position > 0) & (position < float(size + 1)) ? slope : Floats{};
}

// A ray meets slab s at p[a] + (s - p[0]) * d[a] / d[0], and its step length is proportional to
// |d * spacing| / |d[0]|. This applies the chain rule to both.
class ChainRule {
  public:
    PNP_INLINE ChainRule(const Strip &strip, const Slabs &chunk, int first_slab,
                         const float *spacing)
        : packets_(strip, chunk, first_slab), count_(strip.count), spacing_(spacing) {}

    PNP_INLINE void add(int first_ray, const RaySums &sums, const float *weights) {
        const Floats ray = packets_.from_middle(first_ray);
        const Floats weight =
            iota() + float(first_ray) < float(count_) ? load(weights + first_ray) : Floats{};
        Floats along[3], in_mm[3], squared{};
        for (int a = 0; a < 3; ++a) {
            along[a] = packets_.along(ray, a);
            in_mm[a] = along[a] * (spacing_[a] * spacing_[a]);
            squared = fused(in_mm[a], along[a], squared);
        }
        const Floats inverse = 1 / along[0], distance = -packets_.point(ray, 0);
        const Floats stretch = sums.value / squared;
        const Floats turn_j = fused(distance, sums.by_j, sums.late_by_j) * inverse;
        const Floats turn_k = fused(distance, sums.by_k, sums.late_by_k) * inverse;
        const Floats gradient[6] = {
            -(sums.by_j * along[1] + sums.by_k * along[2]) * inverse,
            sums.by_j,
            sums.by_k,
            stretch * in_mm[0] - (turn_j * along[1] + turn_k * along[2] + sums.value) * inverse,
            fused(stretch, in_mm[1], turn_j),
            fused(stretch, in_mm[2], turn_k),
        };
        for (int n = 0; n < 6; ++n) {
            plain_[n] = fused(gradient[n], weight, plain_[n]);
            by_ray_[n] = fused(gradient[n], weight * ray, by_ray_[n]);
        }
    }

    PNP_INLINE void add_to(StripGradient &total) const {
        for (int n = 0; n < 6; ++n) {
            const double plain = lane_sum(plain_[n]);
            total.plain[n] += plain;
            total.by_ray[n] += lane_sum(by_ray_[n]) + count_ / 2 * plain;
        }
    }

  private:
    PacketMaker<false> packets_;
    int count_;
    const float *spacing_;
    Floats plain_[6]{}, by_ray_[6]{};
};

template <bool Flat>
void differentiate_general(const Strip &strip, const Slabs &chunk, int first_slab,
                           const float *weights, ChainRule &chain) {
    const PacketMaker<Flat> packet_at(strip, chunk, first_slab);
    for (int r = 0; r < strip.count; r += W) {
        const Packet packet = packet_at(r);
        if (!packet.hits)
            continue;
        RaySums sums;
        Floats slab{};
        const float *plane = corner(chunk, 0);
        for (int s = 0; s < chunk.slabs; ++s, slab += 1, plane += chunk.slab_stride) {
            const Floats j = bordered(fused(slab, packet.dj, packet.j), chunk.lines);
            const Floats k = bordered(fused(slab, packet.dk, packet.k), chunk.length);
            const PlaneSample sample = sample_plane<Flat>(plane, chunk.line_stride, j, k);
            sums.add({sample.value, unless_clamped(sample.by_j, j, chunk.lines),
                      unless_clamped(sample.by_k, k, chunk.length)},
                     slab);
        }
        chain.add(r, sums, weights);
    }
}

template <bool Narrow, bool Flat>
void differentiate_lines(const Crossings &at, const Slabs &chunk, Span span, const float *weights,
                         ChainRule &chain) {
    for (int r = span.begin; r < span.end; r += W) {
        const Floats ray = iota() + float(r);
        RaySums sums;
        Floats slab = splat(at.begin);
        for (int s = at.begin; s < at.end; ++s, slab += 1) {
            const Floats k =
                bordered(fused(splat(at.step[s]), ray, splat(at.start[s])), chunk.length);
            const LineSample near = sample_rising<Narrow>(at.line[s] - 1, k);
            PlaneSample sample = flat(near);
            if constexpr (!Flat)
                sample = between(near, sample_rising<Narrow>(at.line[s] + chunk.line_stride - 1, k),
                                 splat(at.fraction[s]));
            sample.by_k = k > 0 ? sample.by_k : Floats{}; // past the other end all is zero
            sums.add(sample, slab);
        }
        chain.add(r, sums, weights);
    }
}

template <bool Flat>
void differentiate_upright(const Strip &strip, const Slabs &chunk, int first_slab,
                           const float *weights, ChainRule &chain) {
    const Crossings at(strip, chunk, first_slab);
    if (at.begin >= at.end)
        return;
    const Span span = at.rays(strip.count, chunk.length);
    if (at.narrow())
        differentiate_lines<true, Flat>(at, chunk, span, weights, chain);
    else
        differentiate_lines<false, Flat>(at, chunk, span, weights, chain);
}

} // namespace
} // namespace pnp
