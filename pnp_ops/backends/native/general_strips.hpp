// The general path, for tilted detectors, free trajectories and 2D fans. Both directions take
// their positions from the same Packet, so they are transposes down to rounding.
#pragma once

#include "sampling.hpp"

namespace pnp {
namespace {

// W rays of a strip: in slab s of the chunk they are at bordered (j + s * dj, k + s * dk).
struct Packet {
    Floats j, dj, k, dk;
    unsigned hits; // one bit for each ray that may touch the chunk
};

template <bool Flat> class PacketMaker {
  public:
    PNP_INLINE PacketMaker(const Strip &strip, const Slabs &chunk, int first_slab)
        : count_(strip.count), chunk_(chunk) {
        for (int axis = 0; axis < 3; ++axis) {
            // Rays are counted from the middle of the strip to keep float32 errors small.
            const double middle = count_ / 2, shift = axis ? 1 : -first_slab;
            point_[axis] = float(strip.point[axis] + middle * strip.point_step[axis] + shift);
            direction_[axis] = float(strip.direction[axis] + middle * strip.direction_step[axis]);
            point_step_[axis] = float(strip.point_step[axis]);
            direction_step_[axis] = float(strip.direction_step[axis]);
        }
    }

    PNP_INLINE Floats from_middle(int first_ray) const {
        return lesser(iota() + float(first_ray), splat(count_ - 1)) - float(count_ / 2);
    }
    PNP_INLINE Floats point(Floats ray, int axis) const {
        return fused(ray, splat(point_step_[axis]), splat(point_[axis]));
    }
    PNP_INLINE Floats along(Floats ray, int axis) const {
        return fused(ray, splat(direction_step_[axis]), splat(direction_[axis]));
    }

    PNP_INLINE Packet operator()(int first_ray) const {
        const Floats index = iota() + float(first_ray), ray = from_middle(first_ray);
        const Floats inverse = 1 / along(ray, 0), distance = -point(ray, 0);
        Packet packet{};
        packet.dk = along(ray, 2) * inverse;
        packet.k = fused(distance, packet.dk, point(ray, 2));
        packet.hits = below(index, splat(count_)) & overlaps(packet.k, packet.dk, chunk_.length);
        if constexpr (!Flat) {
            packet.dj = along(ray, 1) * inverse;
            packet.j = fused(distance, packet.dj, point(ray, 1));
            packet.hits &= overlaps(packet.j, packet.dj, chunk_.lines);
        }
        return packet;
    }

  private:
    PNP_INLINE unsigned overlaps(Floats entry, Floats slope, int size) const {
        const Floats exit = fused(splat(chunk_.slabs - 1), slope, entry);
        return below(Floats{}, greater(entry, exit)) & below(lesser(entry, exit), splat(size + 1));
    }

    int count_;
    const Slabs &chunk_;
    float point_[3], point_step_[3], direction_[3], direction_step_[3];
};

// Lanes are rays.
template <bool Flat>
void project_general(const Strip &strip, const Slabs &chunk, int first_slab, float *rays) {
    const PacketMaker<Flat> packet_at(strip, chunk, first_slab);
    for (int r = 0; r < strip.count; r += W) {
        const Packet packet = packet_at(r);
        if (!packet.hits)
            continue;
        Floats sum = load(rays + r), slab{};
        const float *plane = corner(chunk, 0);
        for (int s = 0; s < chunk.slabs; ++s, slab += 1, plane += chunk.slab_stride)
            sum += sample_plane<Flat>(plane, chunk.line_stride,
                                      bordered(fused(slab, packet.dj, packet.j), chunk.lines),
                                      bordered(fused(slab, packet.dk, packet.k), chunk.length))
                       .value;
        store(rays + r, sum);
    }
}

// What one ray adds to each slab of a chunk: a pair of neighbours on each of two lines.
struct Footprint {
    alignas(64) int offset[kChunkSlabs];
    alignas(64) float near[2 * kChunkSlabs], far[2 * kChunkSlabs];
};

PNP_INLINE void store_pairs(float *pairs, Floats value, Floats fraction) {
    const Floats right = value * fraction, left = value - right;
    store(pairs, zip_low(left, right));
    store(pairs + W, zip_high(left, right));
}

PNP_INLINE void add_pair(float *target, const float *pair) {
    using Pair = float __attribute__((vector_size(8)));
    Pair a, b;
    __builtin_memcpy(&a, target, sizeof a);
    __builtin_memcpy(&b, pair, sizeof b);
    store(target, a + b);
}

// Lanes are slabs, so that no two lanes write to the same voxel. The buffer always has room for
// kChunkSlabs slabs; what lands in those beyond the volume is never read.
template <bool Flat>
void backproject_general(const Strip &strip, const Slabs &chunk, int first_slab,
                         const float *rays) {
    const PacketMaker<Flat> packet_at(strip, chunk, first_slab);
    float *const near = corner(chunk, 0), *const far = near + chunk.line_stride;
    Footprint footprints[W];
    for (int r = 0; r < strip.count; r += W) {
        const Packet packet = packet_at(r);
        int found = 0;
        for (int turn = 0; turn < W && packet.hits; ++turn) {
            // Neighbouring rays write overlapping pairs, which stalls the loads: keep them apart.
            const int lane = turn * 5 % W;
            if (!(packet.hits >> lane & 1))
                continue;
            Footprint &footprint = footprints[found++];
            for (int s = 0; s < kChunkSlabs; s += W) {
                const Floats slab = iota() + float(s);
                const Floats k = bordered(
                    fused(slab, splat(packet.dk[lane]), splat(packet.k[lane])), chunk.length);
                const Floats fraction = k - to_floats(truncate(k));
                Ints offset = truncate(slab) * chunk.slab_stride + truncate(k);
                Floats value = splat(rays[r + lane]);
                if constexpr (!Flat) {
                    const Floats j = bordered(
                        fused(slab, splat(packet.dj[lane]), splat(packet.j[lane])), chunk.lines);
                    const Floats far_value = value * (j - to_floats(truncate(j)));
                    store_pairs(footprint.far + 2 * s, far_value, fraction);
                    offset += truncate(j) * chunk.line_stride;
                    value -= far_value;
                }
                store_pairs(footprint.near + 2 * s, value, fraction);
                store(footprint.offset + s, offset);
            }
        }
        for (int n = 0; n < found; ++n) {
#pragma GCC unroll 16
            for (int s = 0; s < kChunkSlabs; ++s) {
                const Index offset = footprints[n].offset[s];
                add_pair(near + offset, footprints[n].near + 2 * s);
                if constexpr (!Flat)
                    add_pair(far + offset, footprints[n].far + 2 * s);
            }
        }
    }
}

} // namespace
} // namespace pnp
