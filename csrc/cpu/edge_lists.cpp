// The last step of the neighbour search on the CPU: one pass over the candidates. Each chunk of
// centres collects its own edges, and the chunks are joined once their sizes are known.
#include <algorithm>
#include <array>
#include <bit>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "cpu/simd.h"

namespace torchsnap {
namespace {

constexpr int64_t kCentresPerChunk = 128;

using Doubles = double __attribute__((vector_size(TS_SIMD_BYTES)));
using Keys = std::uint64_t __attribute__((vector_size(TS_SIMD_BYTES)));
using Indices = std::uint32_t __attribute__((vector_size(TS_SIMD_BYTES / 2)));
constexpr int kWidth = kLanes<Doubles>;

// One bit for each lane of a comparison.
template <class Mask> unsigned to_bits(const Mask &mask) {
#if TS_SIMD_BYTES == 64
  return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask));
#elif TS_SIMD_BYTES == 32
  return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask));
#else
  return (mask[0] & 1U) | (mask[1] & 2U);
#endif
}

// For each pattern of bits, the lanes that are set.
constexpr auto kSetLanes = [] {
  std::array<std::array<std::uint32_t, kWidth>, 1U << kWidth> table{};
  for (unsigned bits = 0; bits < table.size(); ++bits) {
    for (unsigned lane = 0, count = 0; lane < kWidth; ++lane) {
      if ((bits >> lane & 1U) != 0) {
        table[bits][count++] = lane;
      }
    }
  }
  return table;
}();

struct Chunk {
  std::vector<int64_t> neighbors;
  std::vector<std::int32_t> shifts;
};

// Memory that a thread reuses from centre to centre.
class Collector {
public:
  // Appends the edges of a centre, and returns their number.
  int64_t collect(const CellList &cells, int64_t centre) {
    std::size_t found = 0;
    std::uint32_t ranges = 0;
    cells.for_each_range(centre, [&](const CandidateRange &range) __attribute__((always_inline)) {
      const std::size_t needed =
          std::max<std::size_t>(found + (range.end - range.begin) + kWidth, ranges + 1);
      if (needed > positions_.size()) {
        grow(2 * needed);
      }
      std::uint32_t *positions = positions_.data();
      std::uint32_t *owners = owners_.data();
      const Indices owner = Indices{} + ranges;
      images_[ranges++] = {range.image[0], range.image[1], range.image[2]};
      // A whole vector is written and only its hits are kept: a branch would be unpredictable.
      for (int64_t first = range.begin; first < range.end; first += kWidth) {
        const auto same_row = load_lanes<Keys>(&cells.candidates.rows[first]) == range.row;
        const unsigned inside = (1U << std::min<int64_t>(range.end - first, kWidth)) - 1;
        const unsigned hits = to_bits(cells.is_near<Doubles>(range, first) & same_row) & inside;
        const Indices lanes = load_lanes<Indices>(kSetLanes[hits].data());
        store_lanes<Indices>(positions + found, lanes + static_cast<std::uint32_t>(first));
        store_lanes(owners + found, owner);
        found += std::popcount(hits);
      }
    });
    return append(cells, centre, found);
  }

  Chunk take() {
    const auto count = static_cast<std::ptrdiff_t>(std::exchange(used_, 0));
    return {{edges_.neighbors.begin(), edges_.neighbors.begin() + count},
            {edges_.shifts.begin(), edges_.shifts.begin() + 3 * count}};
  }

private:
  __attribute__((noinline)) void grow(std::size_t size) {
    positions_.resize(size);
    owners_.resize(size);
    images_.resize(size);
  }

  int64_t append(const CellList &cells, int64_t centre, std::size_t found) {
    if (used_ + found > edges_.neighbors.size()) {
      edges_.neighbors.resize(2 * (used_ + found));
      edges_.shifts.resize(6 * (used_ + found));
    }
    int64_t *neighbors = edges_.neighbors.data() + used_;
    std::int32_t *shifts = edges_.shifts.data() + 3 * used_;
    const Site own = cells.centres[centre];
    int64_t count = 0;
    for (std::size_t i = 0; i < found; ++i) {
      const int64_t atom = cells.order[positions_[i]];
      const std::array<int, 3> image = images_[owners_[i]];
      neighbors[count] = atom;
      cells.set_shift(own, atom, image.data(), shifts + 3 * count);
      count += cells.is_self(centre, atom, image.data()) ? 0 : 1;
    }
    used_ += count;
    return count;
  }

  // The position and the range of each hit, and the image of each range.
  std::vector<std::uint32_t> positions_, owners_;
  std::vector<std::array<int, 3>> images_;
  Chunk edges_;
  std::size_t used_ = 0;
};

struct alignas(128) PaddedCollector : Collector {};

} // namespace

template <>
void list_edges_with_simd<TS_SIMD_BYTES>(Context &context, const Search &search,
                                         const CellList &cells, const EdgeAllocator &allocate) {
  if (search.status[0] != 0) {
    allocate(0, search.status[0]);
  }
  const int64_t chunk_count = (search.centres + kCentresPerChunk - 1) / kCentresPerChunk;
  std::vector<Chunk> chunks(chunk_count);
  std::vector<PaddedCollector> collectors(context.threads());
  context.parallel(chunk_count, [&](int64_t chunk, int thread) {
    const CellList local = cells;
    const int64_t end = std::min(search.centres, (chunk + 1) * kCentresPerChunk);
    for (int64_t centre = chunk * kCentresPerChunk; centre < end; ++centre) {
      search.offsets[centre + 1] = collectors[thread].collect(local, centre);
    }
    chunks[chunk] = collectors[thread].take();
  });

  search.offsets[0] = 0;
  for (int64_t centre = 0; centre < search.centres; ++centre) {
    search.offsets[centre + 1] += search.offsets[centre];
  }
  const EdgeArrays out = allocate(search.offsets[search.centres], 0);
  context.parallel(chunk_count, [&](int64_t chunk, int /*thread*/) {
    const Chunk edges = std::move(chunks[chunk]);
    const int64_t first = search.offsets[chunk * kCentresPerChunk];
    std::ranges::copy(edges.neighbors, out.neighbors.address() + first);
    std::ranges::copy(edges.shifts, out.shifts.address() + 3 * first);
  });
}

} // namespace torchsnap
