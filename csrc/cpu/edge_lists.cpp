// The last step of the neighbour search on the CPU: one pass over the candidates. Each chunk of
// centres collects its own edges, and the chunks are joined once their sizes are known.
#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <stdexcept>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "cpu/simd.h"

namespace torchsnap {
namespace {

constexpr int64_t kCentresPerChunk = 64;

using Doubles = double __attribute__((vector_size(TS_SIMD_BYTES)));
using Keys = std::uint64_t __attribute__((vector_size(TS_SIMD_BYTES)));
using Indices = std::uint32_t __attribute__((vector_size(TS_SIMD_BYTES / 2)));
using Quad = int __attribute__((vector_size(16)));
constexpr int kWidth = kLanes<Doubles>;

#if TS_SIMD_BYTES == 64
// One bit for each lane of a comparison.
template <class Mask> unsigned to_bits(const Mask &mask) {
  return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask));
}

// The lanes whose bits are set, first.
Indices set_lanes(unsigned bits) {
  return reinterpret_cast<Indices>(
      _mm256_maskz_compress_epi32(bits, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7)));
}
#else
template <class Mask> unsigned to_bits(const Mask &mask) {
#if TS_SIMD_BYTES == 32
  return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask));
#else
  return (mask[0] & 1U) | (mask[1] & 2U);
#endif
}

Indices set_lanes(unsigned bits) {
  static constexpr auto table = [] {
    std::array<std::array<std::uint32_t, kWidth>, 1U << kWidth> lanes{};
    for (unsigned pattern = 0; pattern < lanes.size(); ++pattern) {
      for (unsigned lane = 0, count = 0; lane < kWidth; ++lane) {
        if ((pattern >> lane & 1U) != 0) {
          lanes[pattern][count++] = lane;
        }
      }
    }
    return lanes;
  }();
  return load_lanes<Indices>(table[bits].data());
}
#endif

struct Chunk {
  std::vector<int64_t> neighbors;
  std::vector<std::int32_t> shifts;
};

// Memory that a thread reuses from centre to centre.
class Collector {
public:
  // Appends the edges of a centre, and returns their number.
  int64_t collect(const CellList &cells, int64_t centre) {
    // The ranges are listed first: each of the two loops then has the registers to itself.
    std::size_t count = 0;
    std::size_t candidates = kWidth;
    cells.for_each_range(centre, [&](const CandidateRange &range) {
      if (count == ranges_.size()) {
        ranges_.resize(2 * count + 32);
      }
      ranges_[count] = range;
      count += range.end > range.begin ? 1 : 0;
      candidates += range.end - range.begin;
    });
    if (candidates > positions_.size()) {
      positions_.resize(2 * candidates);
      owners_.resize(2 * candidates);
    }
    return append(cells, find_hits(cells, count));
  }

  Chunk take() {
    const auto count = static_cast<std::ptrdiff_t>(std::exchange(used_, 0));
    return {{edges_.neighbors.begin(), edges_.neighbors.begin() + count},
            {edges_.shifts.begin(), edges_.shifts.begin() + 3 * count}};
  }

private:
  __attribute__((noinline)) std::size_t find_hits(const CellList &shared, std::size_t count) {
    const CellList cells = shared; // local copies cannot be overwritten by the stores below
    std::uint32_t *positions = positions_.data();
    std::uint32_t *owners = owners_.data();
    const CandidateRange *ranges = ranges_.data();
    std::size_t found = 0;
    for (std::uint32_t index = 0; index < count; ++index) {
      const CandidateRange range = ranges[index];
      // A whole vector is written and only its hits are kept: a branch would be unpredictable.
      for (int64_t first = range.begin; first < range.end; first += kWidth) {
        const auto same_row = load_lanes<Keys>(&cells.candidates.rows[first]) == range.row;
        const unsigned inside = (1U << std::min<int64_t>(range.end - first, kWidth)) - 1;
        const unsigned hits = to_bits(cells.is_near<Doubles>(range, first) & same_row) & inside;
        store_lanes<Indices>(positions + found,
                             set_lanes(hits) + static_cast<std::uint32_t>(first));
        store_lanes<Indices>(owners + found, Indices{} + index);
        found += std::popcount(hits);
      }
    }
    return found;
  }

  int64_t append(const CellList &cells, std::size_t found) {
    if (used_ + found >= edges_.neighbors.size()) {
      edges_.neighbors.resize(2 * (used_ + found + 1));
      edges_.shifts.resize(6 * (used_ + found + 1));
    }
    int64_t *neighbors = edges_.neighbors.data() + used_;
    std::int32_t *shifts = edges_.shifts.data() + 3 * used_;
    const std::uint32_t *positions = positions_.data();
    const std::uint32_t *owners = owners_.data();
    const CandidateRange *ranges = ranges_.data();
    const int *origins = cells.candidates.origins.address();
    int64_t count = 0;
    for (std::size_t i = 0; i < found; ++i) {
      const int *origin = origins + 4 * std::size_t{positions[i]};
      const int *image = ranges[owners[i]].image;
      const Quad shift = load_lanes<Quad>(image) - load_lanes<Quad>(origin);
      neighbors[count] = origin[3];
      store_lanes(shifts + 3 * count, shift); // the next edge overwrites the fourth
      if (origin[3] != image[3] || (shift[0] | shift[1] | shift[2]) != 0) [[likely]] {
        ++count;
      }
    }
    used_ += count;
    return count;
  }

  // The position and the range of each hit, and the ranges.
  std::vector<std::uint32_t> positions_, owners_;
  std::vector<CandidateRange> ranges_;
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
  std::atomic<int64_t> total{0};
  context.parallel(chunk_count, [&](int64_t chunk, int thread) {
    const CellList local = cells;
    const int64_t end = std::min(search.centres, (chunk + 1) * kCentresPerChunk);
    for (int64_t centre = chunk * kCentresPerChunk; centre < end; ++centre) {
      search.offsets[centre + 1] = collectors[thread].collect(local, centre);
    }
    chunks[chunk] = collectors[thread].take();
    // The estimate from the centres so far is trusted once a sixteenth of the room is used.
    const int64_t so_far = total += static_cast<int64_t>(chunks[chunk].neighbors.size());
    if (so_far > search.most_edges / 16 && so_far / (chunk + 1) > search.most_edges / chunk_count) {
      throw std::length_error("positions: there are more than the " +
                              std::to_string(search.most_edges) +
                              " pairs within the cutoff that fit in memory; are they in Angstrom?");
    }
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
