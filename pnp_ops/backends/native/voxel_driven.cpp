// The back-projector of FBP and FDK. Each thread sums all views into one small tile at a time.
#include "drivers.hpp"
#include "team.hpp"

namespace pnp {

void add_voxel_driven(const Kernels &kernels, const Box &images, const double *matrices, bool flat,
                      bool distance_weighted, const Box &volume, int threads) {
    constexpr int kTileSlabs = 8, kTileLines = 16;
    // Vectors run along z and the rows in 3D, and along y and the bins in 2D.
    const std::array<int, 3> volume_axes = flat ? std::array{0, 2, 1} : std::array{1, 2, 0};
    const std::array<int, 3> image_axes = flat ? std::array{0, 1, 2} : std::array{0, 2, 1};
    const Box voxels = volume.ordered(volume_axes), pixels = images.ordered(image_axes);
    Team team(threads);

    std::vector<SlabBuffer> packed, tiles;
    std::vector<Buffer> scratch;
    for (int view = 0; view < pixels.size[0]; ++view)
        packed.emplace_back(1, pixels.size[1], pixels.size[2], flat);
    for (int member = 0; member < team.size(); ++member) {
        tiles.emplace_back(kTileSlabs, kTileLines, voxels.size[2], false);
        scratch.push_back(packed[0].make_scratch());
    }
    team.for_each(pixels.size[0], [&](Index view, int) {
        const Box image = pixels.part(0, view, 1);
        pack(kernels, image, packed[view].holding(image));
    });

    const Index across = blocks_of(voxels.size[1], kTileLines);
    team.for_each(blocks_of(voxels.size[0], kTileSlabs) * across, [&](Index item, int member) {
        const Index slab = item / across * kTileSlabs, line = item % across * kTileLines;
        const Box box = voxels.part(0, slab, kTileSlabs).part(1, line, kTileLines);
        const Slabs tile = tiles[member].holding(box);
        tiles[member].clear();
        for (int view = 0; view < pixels.size[0]; ++view) {
            double matrix[12];
            for (int c = 0; c < 3; ++c) {
                const double *from = matrices + 12 * view + 4 * (c < 2 ? image_axes[c + 1] - 1 : 2);
                double *to = matrix + 4 * c;
                for (int a = 0; a < 3; ++a)
                    to[a] = from[volume_axes[a]];
                to[3] = from[3] + to[0] * double(slab) + to[1] * double(line);
            }
            kernels.accumulate_tile(packed[view].holding(pixels.part(0, view, 1)), matrix,
                                    distance_weighted, tile, scratch[member].data());
        }
        add_unpacked(kernels, tile, box);
    });
}

} // namespace pnp
