// The last step of the neighbour search on the CPU: one pass over the candidates. Each chunk of
// centres collects its own edges, and the chunks are joined once their sizes are known.
#include "cpu/edge_lists.h"

#include <algorithm>
#include <array>

namespace torchsnap {
namespace {

constexpr int64_t kCentresPerChunk = 128;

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
    images_.clear();
    cells.for_each_range(centre, [&](const CandidateRange &range) {
      const std::size_t needed = found + static_cast<std::size_t>(range.end - range.begin);
      if (needed > hits_.size()) {
        hits_.resize(2 * needed);
      }
      // Every candidate is written, and only a hit is kept: a branch here would be unpredictable.
      Hit *next = hits_.data() + found;
      const auto image = static_cast<int64_t>(images_.size());
      for (int64_t position = range.begin; position < range.end; ++position) {
        *next = {position, image};
        next += cells.is_near(range, position) ? 1 : 0;
      }
      found = next - hits_.data();
      images_.push_back({range.image[0], range.image[1], range.image[2]});
    });

    const std::size_t first = used_;
    if (used_ + found > edges_.neighbors.size()) {
      edges_.neighbors.resize(2 * (used_ + found));
      edges_.shifts.resize(6 * (used_ + found));
    }
    for (std::size_t i = 0; i < found; ++i) {
      const int64_t atom = cells.order[hits_[i].position];
      const int *image = images_[hits_[i].image].data();
      edges_.neighbors[used_] = atom;
      cells.set_shift(centre, atom, image, &edges_.shifts[3 * used_]);
      used_ += cells.is_self(centre, atom, image) ? 0 : 1;
    }
    return static_cast<int64_t>(used_ - first);
  }

  Chunk take() {
    const auto count = static_cast<std::ptrdiff_t>(std::exchange(used_, 0));
    return {{edges_.neighbors.begin(), edges_.neighbors.begin() + count},
            {edges_.shifts.begin(), edges_.shifts.begin() + 3 * count}};
  }

private:
  struct Hit {
    int64_t position, image;
  };

  std::vector<Hit> hits_;
  std::vector<std::array<int, 3>> images_;
  Chunk edges_;
  std::size_t used_ = 0;
};

struct alignas(128) PaddedCollector : Collector {};

} // namespace

void list_edges_on_cpu(Context &context, const Search &search, const CellList &cells,
                       const EdgeAllocator &allocate) {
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
