// Joseph's projector, its transpose and its derivative. The volume is packed one chunk of slabs at
// a time, so the working memory is about one copy of the projections.
#include <cmath>

#include "drivers.hpp"
#include "team.hpp"

namespace pnp {
namespace {

constexpr int kLinesPerJob = 32;
constexpr Index kRaysPerJob = 8192;
constexpr double kSamplesPerThread = 1e6; // below this, starting a thread costs more than it saves

Box volume_box(const Scan &scan, float *data) {
    return {data, scan.shape, {Index(scan.shape[1]) * scan.shape[2], scan.shape[2], 1}};
}

// Millimetres that each ray of a strip travels from one slab to the next.
class StepLength {
  public:
    StepLength(const Scan &scan, const Sweep &sweep, const Strip &strip) {
        for (int a = 0; a < 3; ++a) {
            const double spacing = scan.spacing[sweep.axes[a]];
            at_[a] = float(strip.direction[a] * spacing);
            step_[a] = float(strip.direction_step[a] * spacing);
        }
        thickness_ = float(scan.spacing[sweep.axes[0]]);
    }

    void scale(float *rays, int count) const {
        const StepLength self = *this;
        for (int r = 0; r < count; ++r) {
            const float a = self.at_[0] + float(r) * self.step_[0];
            const float b = self.at_[1] + float(r) * self.step_[1];
            const float c = self.at_[2] + float(r) * self.step_[2];
            rays[r] *= self.thickness_ * std::sqrt(1 + (b * b + c * c) / (a * a));
        }
    }

  private:
    float at_[3], step_[3], thickness_;
};

// The buffers that one thread needs to sweep a chunk.
struct Workspace {
    Workspace(const Scan &scan, const Sweep &sweep)
        : chunk(kChunkSlabs, scan.shape[sweep.axes[1]], scan.shape[sweep.axes[2]], scan.flat),
          order(2 * sweep.strips.size()) {}

    SlabBuffer chunk;
    std::vector<int> order;
};

class Projector {
  public:
    Projector(const Kernels &kernels, const Scan &scan, const Plan &plan, int threads)
        : kernels_(kernels), scan_(scan), plan_(plan), rays_(plan.ray_buffer_size), team_(threads) {
    }

    void project(float *volume, float *projections) {
        for (const Sweep &sweep : plan_.sweeps) {
            if (sweep.strips.empty())
                continue;
            read_along_rays(
                sweep, volume_box(scan_, volume).ordered(sweep.axes),
                [&](const PlacedStrip &strip, const Slabs &chunk, int first, float *scratch) {
                    kernels_.project(strip, chunk, first, rays_.data() + strip.offset, scratch);
                });
            for_each_strip(sweep, [&](Index n, int) {
                const PlacedStrip &strip = sweep.strips[n];
                float *rays = rays_.data() + strip.offset;
                StepLength(scan_, sweep, strip).scale(rays, strip.count);
                for (int r = 0; r < strip.count; ++r)
                    projections[strip.pixel + r * strip.pixel_step] = rays[r];
                std::fill_n(rays, strip.count, 0.0f);
            });
        }
    }

    void backproject(float *volume, float *projections) {
        const Box box = volume_box(scan_, volume);
        team_.for_each(box.size[0], [&](Index z, int) {
            std::fill_n(volume + z * box.stride[0], box.stride[0], 0.0f);
        });
        for (const Sweep &sweep : plan_.sweeps) {
            if (sweep.strips.empty())
                continue;
            load_rays(sweep, projections);
            spread_along_rays(sweep, box.ordered(sweep.axes));
        }
    }

    void differentiate(float *volume, const float *projections, double *gradient) {
        for (const Sweep &sweep : plan_.sweeps) {
            if (sweep.strips.empty())
                continue;
            load_rays(sweep, projections);
            float spacing[3];
            for (int a = 0; a < 3; ++a)
                spacing[a] = float(scan_.spacing[sweep.axes[a]]);
            std::vector<StripGradient> sums(sweep.strips.size());
            read_along_rays(sweep, volume_box(scan_, volume).ordered(sweep.axes),
                            [&](const PlacedStrip &strip, const Slabs &chunk, int first, float *) {
                                kernels_.differentiate(strip, chunk, first,
                                                       rays_.data() + strip.offset, spacing,
                                                       sums[&strip - sweep.strips.data()]);
                            });
            for (std::size_t n = 0; n < sums.size(); ++n)
                add_to_view(sweep, sweep.strips[n], sums[n], gradient);
        }
    }

  private:
    void load_rays(const Sweep &sweep, const float *projections) {
        for_each_strip(sweep, [&](Index n, int) {
            const PlacedStrip &strip = sweep.strips[n];
            float *rays = rays_.data() + strip.offset;
            for (int r = 0; r < strip.count; ++r)
                rays[r] = projections[strip.pixel + r * strip.pixel_step];
            StepLength(scan_, sweep, strip).scale(rays, strip.count);
        });
    }

    void add_to_view(const Sweep &sweep, const PlacedStrip &strip, const StripGradient &sum,
                     double *gradient) const {
        const Index line = strip.pixel / scan_.columns, view = line / scan_.rows;
        const double row = double(line % scan_.rows), column = double(strip.pixel % scan_.columns);
        const double row_step = double(strip.pixel_step / scan_.columns);
        for (int n = 0; n < 6; ++n) {
            double *entry = gradient + 18 * view + 9 * (n / 3) + sweep.axes[n % 3];
            entry[0] += sum.plain[n];
            entry[3] += row * sum.plain[n] + row_step * sum.by_ray[n];
            entry[6] += column * sum.plain[n];
        }
    }

    template <class Job> void for_each_strip(const Sweep &sweep, Job job) {
        const Index count = Index(sweep.strips.size()), block = blocks_of(kRaysPerJob, scan_.rows);
        team_.for_each(blocks_of(count, block), [&](Index item, int member) {
            for (Index n = item * block; n < std::min(count, (item + 1) * block); ++n)
                job(n, member);
        });
    }

    // Strips are visited out of memory order, so fetch the next while this one is worked on.
    const PlacedStrip &strip_in_turn(const Sweep &sweep, const Workspace &space, Index n) const {
        if (n + 2 < Index(sweep.strips.size())) {
            const auto *later = reinterpret_cast<const char *>(&sweep.strips[space.order[n + 2]]);
            for (std::size_t byte = 0; byte < sizeof(PlacedStrip) + 63; byte += 64)
                __builtin_prefetch(later + byte);
            const PlacedStrip &next = sweep.strips[space.order[n + 1]];
            for (int r = 0; r < next.count; r += 2 * kWidest)
                __builtin_prefetch(rays_.data() + next.offset + r);
        }
        return sweep.strips[space.order[n]];
    }

    // The team shares a chunk and splits the strips.
    template <class Visit>
    void read_along_rays(const Sweep &sweep, const Box &volume, Visit visit) {
        Workspace space(scan_, sweep);
        std::vector<Buffer> scratch;
        for (int member = 0; member < team_.size(); ++member)
            scratch.push_back(space.chunk.make_scratch());
        for (int first = 0; first < volume.size[0]; first += kChunkSlabs) {
            const Box box = volume.part(0, first, kChunkSlabs);
            const Slabs chunk = space.chunk.holding(box);
            team_.for_each(1 + blocks_of(chunk.lines, kLinesPerJob), [&](Index item, int) {
                if (item == 0)
                    return sweep.sort_by_crossing(first + 0.5 * chunk.slabs, chunk.lines,
                                                  space.order);
                const Index line = (item - 1) * kLinesPerJob;
                Slabs part = chunk;
                part.data += line * chunk.line_stride;
                pack(kernels_, box.part(1, line, kLinesPerJob), part);
            });
            for_each_strip(sweep, [&](Index n, int member) {
                visit(strip_in_turn(sweep, space, n), chunk, first, scratch[member].data());
            });
        }
    }

    // Each member takes whole chunks, which no other writes to.
    void spread_along_rays(const Sweep &sweep, const Box &volume) {
        const Index chunks = blocks_of(volume.size[0], kChunkSlabs);
        const Index shares = std::min<Index>(chunks, team_.size());
        std::vector<Workspace> spaces;
        for (Index share = 0; share < shares; ++share)
            spaces.emplace_back(scan_, sweep);
        std::atomic<Index> next_chunk{0};
        team_.for_each(shares, [&](Index share, int) {
            Workspace &space = spaces[share];
            for (Index item; (item = next_chunk++) < chunks;) {
                const int first = int(item) * kChunkSlabs;
                const Box box = volume.part(0, first, kChunkSlabs);
                const Slabs chunk = space.chunk.holding(box);
                space.chunk.clear();
                sweep.sort_by_crossing(first + 0.5 * chunk.slabs, chunk.lines, space.order);
                for (Index n = 0; n < Index(sweep.strips.size()); ++n) {
                    const PlacedStrip &strip = strip_in_turn(sweep, space, n);
                    kernels_.backproject(strip, chunk, first, rays_.data() + strip.offset, nullptr);
                }
                add_unpacked(kernels_, chunk, box);
            }
        });
    }

    const Kernels &kernels_;
    const Scan &scan_;
    const Plan &plan_;
    Buffer rays_;
    Team team_;
};

Index voxel_count(const Scan &scan) { return Index(scan.shape[0]) * scan.shape[1] * scan.shape[2]; }
Index pixel_count(const Scan &scan) { return Index(scan.views) * scan.rows * scan.columns; }

int useful_threads(const Scan &scan, Index batch, int threads) {
    const double samples = double(batch) * double(pixel_count(scan)) * scan.shape[2];
    return int(std::clamp(samples / kSamplesPerThread, 1.0, double(std::max(threads, 1))));
}

void run_batch(void (Projector::*direction)(float *, float *), const Kernels &kernels,
               const Scan &scan, Arrays arrays, int threads) {
    const Plan plan(scan);
    const Index voxels = voxel_count(scan), pixels = pixel_count(scan);
    threads = useful_threads(scan, arrays.batch, threads);

    // A batch of 2D slices gives each thread slices of its own; a volume is shared.
    const int shares = scan.flat && arrays.batch >= 2 * threads ? threads : 1;
    std::atomic<Index> next_item{0};
    std::vector<std::exception_ptr> failures(shares);
    Team(shares).for_each(shares, [&](Index share, int) {
        try {
            Projector projector(kernels, scan, plan, threads / shares);
            for (Index item; (item = next_item++) < arrays.batch;)
                (projector.*direction)(arrays.volumes + item * voxels,
                                       arrays.projections + item * pixels);
        } catch (...) {
            failures[share] = std::current_exception();
        }
    });
    for (const auto &failure : failures)
        if (failure)
            std::rethrow_exception(failure);
}

template <class Driver>
void run_aligned(Driver driver, const Kernels &kernels, const Scan &scan, Arrays arrays,
                 int threads) {
    for (Index item = 0; item < arrays.batch; ++item)
        driver(kernels, scan, arrays.volumes + item * voxel_count(scan),
               arrays.projections + item * pixel_count(scan), useful_threads(scan, 1, threads));
}

} // namespace

void project(const Kernels &kernels, const Scan &scan, Arrays arrays, int threads) {
    prefer_large_pages(arrays.projections, arrays.batch * pixel_count(scan));
    if (has_aligned_planes(scan))
        return run_aligned(project_aligned_planes, kernels, scan, arrays, threads);
    if (!scan.runs.empty()) // lines that miss the volume get no strip
        std::fill_n(arrays.projections, arrays.batch * pixel_count(scan), 0.0f);
    run_batch(&Projector::project, kernels, scan, arrays, threads);
}

void backproject(const Kernels &kernels, const Scan &scan, Arrays arrays, int threads) {
    prefer_large_pages(arrays.volumes, arrays.batch * voxel_count(scan));
    if (has_aligned_planes(scan))
        return run_aligned(backproject_aligned_planes, kernels, scan, arrays, threads);
    run_batch(&Projector::backproject, kernels, scan, arrays, threads);
}

void add_ray_gradient(const Kernels &kernels, const Scan &scan, Arrays arrays, double *gradient,
                      int threads) {
    const Plan plan(scan);
    Projector projector(kernels, scan, plan, useful_threads(scan, arrays.batch, threads));
    for (Index item = 0; item < arrays.batch; ++item)
        projector.differentiate(arrays.volumes + item * voxel_count(scan),
                                arrays.projections + item * pixel_count(scan), gradient);
}

} // namespace pnp
