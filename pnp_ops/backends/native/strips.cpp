#include "strips.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "packing.hpp"

namespace pnp {
namespace {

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
        const double along[3] = {direction(row, 0), direction(row, 1), direction(row, 2)};
        const int axis = fastest_axis(along);
        return {axis, along[axis] > 0};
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

// Whether a line stays clear of the volume as seen along z, and so does at every height.
bool passes_by(const double *point, const double *direction, std::array<int, 3> shape) {
    const double y = point[1] - (shape[1] - 1) / 2.0, x = point[2] - (shape[2] - 1) / 2.0;
    const double reach =
        std::abs(direction[2]) * (shape[1] + 1) + std::abs(direction[1]) * (shape[2] + 1);
    return 2 * std::abs(y * direction[2] - x * direction[1]) > reach;
}

} // namespace

Plan::Plan(const Scan &scan) {
    if (scan.flat)
        sweeps = {Sweep{{0, 1, 2}, {}}, Sweep{{1, 0, 2}, {}}, Sweep{{2, 0, 1}, {}}};
    else
        sweeps = {Sweep{{0, 1, 2}, {}}, Sweep{{1, 2, 0}, {}}, Sweep{{2, 1, 0}, {}}};

    scan.runs.empty() ? add_detector_columns(scan) : add_free_lines(scan);
}

void Plan::add(int axis, const Strip &strip, Index pixel, Index pixel_step) {
    sweeps[axis].strips.push_back({strip, pixel, pixel_step, ray_buffer_size});
    ray_buffer_size += (blocks_of(strip.count, kWidest) + 1) * kWidest;
}

void Plan::add_free_lines(const Scan &scan) {
    for (Index line = 0; line < scan.views; ++line) {
        const double *point = scan.rays + 6 * line, *direction = point + 3;
        if (passes_by(point, direction, scan.shape))
            continue;
        Index pixel = line * scan.rows;
        for (const PlaneRun &run : scan.runs) {
            double view[18] = {};
            std::copy_n(point, 3, view);
            std::copy_n(direction, 3, view + 9);
            view[0] += (run.first_end + run.second_end) / 2;
            view[3] = run.step;
            view[9] += run.second_end - run.first_end;
            const Column column{view, 0};
            const int axis = column.heading(0).axis;
            Strip strip = make_strip(column, 0, 1, run.planes, sweeps[axis].axes);
            strip.upright = is_upright(strip, scan.shape[axis]);
            add(axis, strip, pixel, 1);
            pixel += run.planes;
        }
    }
}

void Plan::add_detector_columns(const Scan &scan) {
    auto add_rows = [&](int view, const Column &column, int begin, int end, int axis) {
        const Sweep &sweep = sweeps[axis];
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
        add(axis, strip, pixel, Index(row_step) * scan.columns);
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
                add_rows(view, column, begin, end, heading.axis);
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
