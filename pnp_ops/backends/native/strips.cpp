#include "strips.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "packing.hpp"

namespace pnp {
namespace {

// Ties, as at 45 degrees, go to x and then y whatever the rounding. Same rule as the torch back
// end.
constexpr double kAxisPreference[3] = {1 - 2e-6, 1 - 1e-6, 1};

struct Heading {
    int axis;
    bool forwards;
    bool operator==(const Heading &other) const {
        return axis == other.axis && forwards == other.forwards;
    }
};

struct Column {
    const double *view;
    int column;

    double point(int row, int a) const {
        return view[a] + row * view[3 + a] + column * view[6 + a];
    }
    double direction(int row, int a) const {
        return view[9 + a] + row * view[12 + a] + column * view[15 + a];
    }
    Heading heading(int row) const {
        auto speed = [&](int a) { return std::abs(direction(row, a)) * kAxisPreference[a]; };
        int axis = 0;
        for (int a = 1; a < 3; ++a)
            axis = speed(a) > speed(axis) ? a : axis;
        return {axis, direction(row, axis) > 0};
    }
};

Strip make_strip(const Column &column, int first_row, int row_step, int count,
                 std::array<int, 3> axes) {
    Strip strip{};
    for (int a = 0; a < 3; ++a) {
        strip.point[a] = column.point(first_row, axes[a]);
        strip.direction[a] = column.direction(first_row, axes[a]);
        strip.point_step[a] = row_step * column.view[3 + axes[a]];
        strip.direction_step[a] = row_step * column.view[12 + axes[a]];
    }
    strip.count = count;
    return strip;
}

bool is_upright(const Strip &s, int slabs) {
    const bool one_line =
        s.point_step[1] == 0 && s.direction_step[0] == 0 && s.direction_step[1] == 0 &&
        (s.point_step[0] == 0 || (s.direction[1] == 0 && s.direction_step[2] == 0));
    auto spaced = [&](int slab) {
        const double drift = (slab - s.point[0]) * s.direction_step[2];
        const double step =
            s.point_step[2] + (drift - s.point_step[0] * s.direction[2]) / s.direction[0];
        return step > 2.0 / (kMaxTaps - 1) && step < 1e4;
    };
    return one_line && spaced(0) && spaced(slabs - 1);
}

} // namespace

Plan::Plan(const Scan &scan) {
    if (scan.flat)
        sweeps = {Sweep{{0, 1, 2}, {}}, Sweep{{1, 0, 2}, {}}, Sweep{{2, 0, 1}, {}}};
    else
        sweeps = {Sweep{{0, 1, 2}, {}}, Sweep{{1, 2, 0}, {}}, Sweep{{2, 1, 0}, {}}};

    auto add = [&](int view, const Column &column, int begin, int end, int axis) {
        Sweep &sweep = sweeps[axis];
        int first_row = begin, row_step = 1;
        Strip strip = make_strip(column, end - 1, -1, end - begin, sweep.axes);
        if ((strip.upright = is_upright(strip, scan.shape[axis]))) {
            first_row = end - 1;
            row_step = -1;
        } else {
            strip = make_strip(column, begin, 1, end - begin, sweep.axes);
            strip.upright = is_upright(strip, scan.shape[axis]);
        }
        const Index pixel = (Index(view) * scan.rows + first_row) * scan.columns + column.column;
        sweep.strips.push_back({strip, pixel, Index(row_step) * scan.columns, ray_buffer_size});
        ray_buffer_size += (blocks_of(strip.count, kWidest) + 1) * kWidest;
    };

    for (int view = 0; view < scan.views; ++view)
        for (int c = 0; c < scan.columns; ++c) {
            const Column column{scan.rays + 18 * Index(view), c};
            // The rays with one heading are an interval, so equal ends settle all between them.
            const Heading last = column.heading(scan.rows - 1);
            for (int begin = 0, end; begin < scan.rows; begin = end) {
                const Heading heading = column.heading(begin);
                end = heading == last ? scan.rows : begin + 1;
                while (end < scan.rows && column.heading(end) == heading)
                    ++end;
                add(view, column, begin, end, heading.axis);
            }
        }
}

void Sweep::sort_by_crossing(double slab, int lines, std::vector<int> &order) const {
    constexpr int kBuckets = 256;
    const double scale = double(kBuckets) / lines;
    auto bucket = [&](const Strip &s) {
        auto middle = [&](const double *at, const double *step, int a) {
            return at[a] + 0.5 * s.count * step[a];
        };
        const double slope =
            middle(s.direction, s.direction_step, 1) / middle(s.direction, s.direction_step, 0);
        const double line =
            middle(s.point, s.point_step, 1) + (slab - middle(s.point, s.point_step, 0)) * slope;
        return line > 0 ? int(std::min(line * scale, kBuckets - 1.0)) : 0;
    };
    // The second half of `order` keeps the buckets between the two passes of a counting sort.
    int *const buckets = order.data() + strips.size();
    std::array<int, kBuckets + 1> next{};
    for (std::size_t n = 0; n < strips.size(); ++n)
        ++next[(buckets[n] = bucket(strips[n])) + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (std::size_t n = 0; n < strips.size(); ++n)
        order[next[buckets[n]]++] = int(n);
}

} // namespace pnp
