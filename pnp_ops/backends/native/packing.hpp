// Buffers in the kernels' layout, and copies between them and the caller's arrays.
#pragma once

#include <algorithm>
#include <array>
#include <climits>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <stdexcept>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "kernels.hpp"

namespace pnp {

inline Index blocks_of(Index count, Index block) { return (count + block - 1) / block; }

// Page faults on fresh memory cost as much as a projection's arithmetic; large pages avoid most.
inline void prefer_large_pages([[maybe_unused]] float *data, [[maybe_unused]] Index count) {
#if defined(MADV_HUGEPAGE)
    constexpr std::uintptr_t page = 2 << 20;
    const auto begin = (std::uintptr_t(data) + page - 1) / page * page;
    const auto end = std::uintptr_t(data + count) / page * page;
    if (begin < end)
        madvise(reinterpret_cast<void *>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// Aligned zeros, with room before and after for reads of whole vectors.
class Buffer {
  public:
    explicit Buffer(Index count)
        : memory_(static_cast<float *>(std::calloc(count + 6 * kWidest, sizeof(float))),
                  std::free) {
        if (!memory_)
            throw std::bad_alloc();
        data_ = memory_.get() + 2 * kWidest - std::uintptr_t(memory_.get()) % 64 / sizeof(float);
        prefer_large_pages(data_, count);
    }
    float *data() const { return data_; }

  private:
    std::unique_ptr<float, void (*)(void *)> memory_;
    float *data_;
};

// Part of a caller's array with its axes in (slab, line, k) order. One of the strides is 1.
struct Box {
    float *data;
    std::array<int, 3> size;
    std::array<Index, 3> stride;

    Box part(int axis, Index begin, int most) const {
        Box box = *this;
        box.data += begin * stride[axis];
        box.size[axis] = int(std::min<Index>(most, size[axis] - begin));
        return box;
    }
    Box ordered(std::array<int, 3> axes) const {
        return {data,
                {size[axes[0]], size[axes[1]], size[axes[2]]},
                {stride[axes[0]], stride[axes[1]], stride[axes[2]]}};
    }
};

class SlabBuffer {
  public:
    SlabBuffer(int slabs, int lines, int length, bool flat)
        : line_stride_(odd_vectors(Index(length) + kWidest)),
          slab_stride_(odd_vectors(line_stride_ * (flat ? 1 : lines + 4))),
          count_(checked(slab_stride_ * slabs)), flat_(flat), buffer_(count_) {}

    Slabs holding(const Box &box) const {
        float *data = buffer_.data() + (flat_ ? 0 : line_stride_);
        return {data, box.size[0], box.size[1], box.size[2], int(slab_stride_), int(line_stride_),
                flat_};
    }
    void clear() { std::fill_n(buffer_.data() - kWidest, count_ + kWidest, 0.0f); }
    Buffer make_scratch() const { return Buffer((kChunkSlabs + 1) * line_stride_); }

  private:
    // An odd number of cache lines spreads neighbouring lines and slabs over all cache sets.
    static Index odd_vectors(Index count) { return (blocks_of(count, kWidest) | 1) * kWidest; }
    static Index checked(Index count) {
        if (count > INT_MAX)
            throw std::length_error("a slice is too large for the native back end; bin the scan");
        return count;
    }

    Index line_stride_, slab_stride_, count_;
    bool flat_;
    Buffer buffer_;
};

// Calls visit(array, packed, packed_stride, count, length) for each part of a set of `count` lines
// whose elements are neighbours in the caller's array, so that a transposition copies them.
// That array is walked in a few streams at a time, since a jump to each slice would wait on memory.
template <class Visit> void for_each_sheet(const Box &box, const Slabs &stack, Visit visit) {
    constexpr int kAhead = 2; // sheets
    const int outer = box.stride[1] != 1 ? 1 : 0, inner = 1 - outer;
    const Index strides[2] = {stack.slab_stride, stack.line_stride};
    for (int k = 0; k < box.size[2]; k += kWidest) {
        const Box part = box.part(2, k, kWidest);
        for (int sheet = 0; sheet < box.size[outer]; ++sheet) {
            float *array = part.data + sheet * box.stride[outer];
            if (sheet + kAhead < box.size[outer])
                for (int row = 0; row < part.size[2]; ++row)
                    for (int n = 0; n < box.size[inner]; n += kWidest)
                        __builtin_prefetch(
                            array + kAhead * box.stride[outer] + row * box.stride[2] + n, 0, 2);
            visit(array, stack.data + sheet * strides[outer] + k, strides[inner], box.size[inner],
                  part.size[2]);
        }
    }
}

template <class Visit> void for_each_line(const Box &box, const Slabs &stack, Visit visit) {
    for (int slab = 0; slab < box.size[0]; ++slab)
        for (int line = 0; line < box.size[1]; ++line)
            visit(box.data + slab * box.stride[0] + line * box.stride[1],
                  stack.data + slab * stack.slab_stride + line * stack.line_stride);
}

inline void pack(const Kernels &kernels, const Box &box, const Slabs &stack) {
    if (box.stride[2] == 1)
        for_each_line(box, stack, [&](float *array, float *packed) {
            std::copy_n(array, box.size[2], packed);
        });
    else
        for_each_sheet(box, stack,
                       [&](float *array, float *packed, Index stride, int count, int length) {
                           kernels.transpose(array, box.stride[2], packed, stride, length, count);
                       });
}

inline void add_unpacked(const Kernels &kernels, const Slabs &stack, const Box &box) {
    if (box.stride[2] == 1)
        for_each_line(box, stack, [&](float *array, float *packed) {
            for (int k = 0; k < box.size[2]; ++k)
                array[k] += packed[k];
        });
    else
        for_each_sheet(
            box, stack, [&](float *array, float *packed, Index stride, int count, int length) {
                kernels.transpose_add(packed, stride, array, box.stride[2], count, length);
            });
}

} // namespace pnp
