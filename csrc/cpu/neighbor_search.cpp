// The last step of the neighbour search on the CPU.
//
// Atoms are visited in the order of their bins. A cluster of centres that lie close together walks
// the bins once, for a short list of the candidates near any of them; each centre then tests that
// list. Chunks of centres collect their own edges, and are joined once the sizes are known.
#include <algorithm>
#include <atomic>
#include <stdexcept>

#include "cpu/lane_masks.h"

namespace torchsnap {
namespace {

constexpr int64_t kCentresPerChunk = 128;
constexpr double kClusterLength = 1.5; // in cutoffs, along a row of bins

using Quad = int __attribute__((vector_size(16)));

[[noreturn]] void refuse_edges(int64_t most) {
  throw std::length_error("positions: there are more than the " + std::to_string(most) +
                          " pairs within the cutoff that fit in memory; are they in Angstrom?");
}

int64_t centre_at(const CellList &cells, int64_t visit) {
  return cells.order.present() ? cells.order[visit] : visit;
}

template <class T> T *with_room(std::vector<T> &scratch, std::size_t count) {
  if (scratch.size() < count) {
    scratch.resize(2 * count);
  }
  return scratch.data();
}

Box joined(Box box, const Box &other) {
  for (int k = 0; k < 3; ++k) {
    box.low[k] = std::min(box.low[k], other.low[k]);
    box.high[k] = std::max(box.high[k], other.high[k]);
  }
  return box;
}

// Consecutively visited centres of one structure, which span at most a bin across their row.
struct CentreCluster {
  int64_t end;
  int structure;
  Box in_bins{}, in_space{};

  CentreCluster(const CellList &cells, int64_t begin, int64_t limit)
      : end(begin), structure(cells.centres[centre_at(cells, begin)].structure) {
    const Lattice &lattice = cells.lattices[structure];
    for (; end < limit; ++end) {
      const Site &site = cells.centres[centre_at(cells, end)];
      const double *at = site.position;
      const Box site_box = bin_box(lattice, at);
      const Box point{{at[0], at[1], at[2]}, {at[0], at[1], at[2]}};
      const Box wider = end == begin ? site_box : joined(in_bins, site_box);
      if (site.structure != structure || !is_small(lattice, wider)) {
        break;
      }
      in_bins = wider;
      in_space = end == begin ? point : joined(in_space, point);
    }
  }

  static bool is_small(const Lattice &lattice, const Box &box) {
    return box.high[0] - box.low[0] <= kClusterLength * lattice.reach[0] &&
           box.high[1] - box.low[1] <= 1 && box.high[2] - box.low[2] <= 1;
  }
};

struct Chunk {
  std::vector<int> candidates;      // [candidate][4]: the shift from a wrapped centre, and the atom
  std::vector<std::uint32_t> edges; // a candidate each, centre after centre
};

// Where a centre's edges start.
struct FirstEdge {
  int64_t chunk, edge;
};

// Memory that a thread reuses from chunk to chunk.
class alignas(128) Collector {
public:
  // Also sets each centre's place, and leaves the number of its edges at offsets[centre + 1].
  Chunk collect(const Search &search, const CellList &cells, int64_t chunk,
                Span<FirstEdge> first_edges) {
    const int64_t end = std::min(search.centres, (chunk + 1) * kCentresPerChunk);
    candidate_count_ = edge_count_ = 0;
    for (int64_t visit = chunk * kCentresPerChunk; visit < end;) {
      const CentreCluster cluster(cells, visit, end);
      const int64_t near = find_near(cells, cluster, list_ranges(search, cells, cluster));
      copy_near(cells, near);
      for (; visit < cluster.end; ++visit) {
        const int64_t centre = centre_at(cells, visit);
        first_edges[centre] = {chunk, edge_count_};
        search.offsets[centre + 1] = add_edges(cells, visit, near);
      }
      candidate_count_ += near;
    }
    return {{chunk_.candidates.begin(), chunk_.candidates.begin() + 4 * candidate_count_},
            {chunk_.edges.begin(), chunk_.edges.begin() + edge_count_}};
  }

private:
  __attribute__((noinline)) int64_t list_ranges(const Search &search, const CellList &shared,
                                                const CentreCluster &cluster) {
    int64_t count = 0;
    int64_t candidates = 0;
    const CellList cells = shared;
    cells.for_each_range(cluster.structure, cluster.in_bins, [&](const CandidateRange &range) {
      with_room(ranges_, count + 1)[count] = range;
      count += range.end > range.begin ? 1 : 0;
      candidates += range.end - range.begin;
    });
    if (candidate_count_ + candidates > std::min<int64_t>(search.most_edges, UINT32_MAX)) {
      refuse_edges(search.most_edges);
    }
    with_room(positions_, candidates + kWidth);
    with_room(range_indices_, candidates + kWidth);
    return count;
  }

  // Lists the candidates within the cutoff of the cluster's box, and returns their number.
  __attribute__((noinline)) int64_t find_near(const CellList &shared, const CentreCluster &cluster,
                                              int64_t range_count) {
    const CellList cells = shared; // local copies cannot be overwritten by the stores below
    const Box box = cluster.in_space;
    std::uint32_t *positions = positions_.data();
    std::uint32_t *range_indices = range_indices_.data();
    const CandidateRange *ranges = ranges_.data();
    int64_t near_count = 0;
    for (std::uint32_t index = 0; index < range_count; ++index) {
      const CandidateRange range = ranges[index];
      for (int64_t first = range.begin; first < range.end; first += kWidth) {
        Doubles square{};
        TS_UNROLL
        for (int k = 0; k < 3; ++k) {
          const auto x = cells.coordinate<Doubles>(range, first, k);
          const Doubles above_low = x > box.low[k] ? x : box.low[k];
          const Doubles gap = x - (above_low < box.high[k] ? above_low : box.high[k]);
          square += gap * gap;
        }
        const auto same_row = load_lanes<Keys>(&cells.candidates.rows[first]) == range.row;
        const unsigned near = to_bits((square < cells.cutoff_squared * kSearchMargin) & same_row);
        store_lanes<Indices>(range_indices + near_count, Indices{} + index);
        near_count +=
            list_lanes(near & first_lanes(range.end - first), first, positions + near_count);
      }
    }
    return near_count;
  }

  __attribute__((noinline)) void copy_near(const CellList &shared, int64_t count) {
    const CellList cells = shared;
    const int64_t stride = count + kWidth;
    double *near = with_room(near_, 3 * stride);
    std::uint64_t *visits = with_room(visits_, stride);
    int *out = with_room(chunk_.candidates, 4 * (candidate_count_ + count)) + 4 * candidate_count_;
    const std::uint32_t *positions = positions_.data();
    const std::uint32_t *range_indices = range_indices_.data();
    const CandidateRange *ranges = ranges_.data();
    for (int64_t i = 0; i < count; ++i) {
      const int64_t position = positions[i];
      const CandidateRange &range = ranges[range_indices[i]];
      TS_UNROLL
      for (int k = 0; k < 3; ++k) {
        near[k * stride + i] = cells.coordinate<double>(range, position, k);
      }
      const bool is_image = (range.image[0] | range.image[1] | range.image[2]) != 0;
      visits[i] = (is_image ? std::uint64_t{1} << 32U : 0) | position;
      const auto origin = load_lanes<Quad>(&cells.candidates.origins[4 * position]);
      store_lanes(out + 4 * i, load_lanes<Quad>(range.image) + origin);
    }
    store_lanes(near + count, constant<Doubles>(INFINITY)); // so the last vector needs no mask
  }

  __attribute__((noinline)) int64_t add_edges(const CellList &shared, int64_t visit,
                                              int64_t count) {
    const CellList cells = shared;
    const double *at = cells.centres[centre_at(cells, visit)].position;
    const Doubles centre[3] = {constant<Doubles>(at[0]), constant<Doubles>(at[1]),
                               constant<Doubles>(at[2])};
    const Keys this_visit = constant<Keys>(cells.order.present() ? visit : UINT64_MAX);
    const int64_t stride = count + kWidth;
    const int64_t base = candidate_count_;
    const double *near = near_.data();
    const std::uint64_t *visits = visits_.data();
    std::uint32_t *edges = with_room(chunk_.edges, edge_count_ + stride) + edge_count_;
    int64_t added = 0;
    for (int64_t first = 0; first < count; first += kWidth) {
      const Doubles candidate[3] = {load_lanes<Doubles>(near + first),
                                    load_lanes<Doubles>(near + stride + first),
                                    load_lanes<Doubles>(near + 2 * stride + first)};
      const auto other = load_lanes<Keys>(visits + first) != this_visit;
      const unsigned hits = to_bits(cells.is_near(candidate, centre) & other);
      added += list_lanes(hits, base + first, edges + added);
    }
    edge_count_ += added;
    return added;
  }

  std::vector<CandidateRange> ranges_;
  // These have an entry for each candidate near the cluster.
  std::vector<std::uint32_t> positions_;     // in the sorted candidates
  std::vector<std::uint32_t> range_indices_; // into ranges_
  std::vector<double> near_;                 // [x, y, z][candidate]
  // The visit in which the candidate is the centre, and so must be skipped. A periodic image is
  // never the centre, and has bit 32 set so that it matches no visit.
  std::vector<std::uint64_t> visits_;
  Chunk chunk_;
  int64_t candidate_count_ = 0;
  int64_t edge_count_ = 0;
};

void write_edges(const Chunk &chunk, int64_t first, const Site &centre, int64_t begin, int64_t end,
                 const EdgeArrays out) {
  const std::uint32_t *next = chunk.edges.data() + first;
  const int *candidates = chunk.candidates.data();
  const Quad unwrapping{centre.wraps[0], centre.wraps[1], centre.wraps[2], 0};
  int64_t *neighbor = out.neighbors.address() + begin;
  std::int32_t *shift = out.shifts.address() + 3 * begin;
  for (const std::uint32_t *last = next + (end - begin); next != last; ++next, shift += 3) {
    const int *candidate = candidates + 4 * std::size_t{*next};
    const Quad sum = load_lanes<Quad>(candidate) + unwrapping;
    *neighbor++ = candidate[3];
    shift[0] = sum[0];
    shift[1] = sum[1];
    shift[2] = sum[2];
  }
}

} // namespace

template <>
void list_edges_with_simd<TS_SIMD_BYTES>(Context &context, const Search &search,
                                         const CellList &cells, const EdgeAllocator &allocate) {
  if (search.status[0] != 0) {
    allocate(0, search.status[0]);
  }
  const int64_t chunk_count = (search.centres + kCentresPerChunk - 1) / kCentresPerChunk;
  const auto first_edges = context.allocate<FirstEdge>(search.centres);
  std::vector<Chunk> chunks(chunk_count);
  std::vector<Collector> collectors(context.threads());
  std::atomic<int64_t> total{0};
  context.parallel(chunk_count, [&](int64_t chunk, int thread) {
    chunks[chunk] = collectors[thread].collect(search, cells, chunk, first_edges);
    // Refuses early if the edges so far, extrapolated to all chunks, would not fit. A dense spot
    // could mislead that, so it waits until a sixteenth of the limit is reached.
    const int64_t so_far = total += static_cast<int64_t>(chunks[chunk].edges.size());
    if (so_far > search.most_edges / 16 && so_far / (chunk + 1) > search.most_edges / chunk_count) {
      refuse_edges(search.most_edges);
    }
  });

  search.offsets[0] = 0;
  for (int64_t centre = 0; centre < search.centres; ++centre) {
    search.offsets[centre + 1] += search.offsets[centre];
  }
  const EdgeArrays out = allocate(search.offsets[search.centres], 0);
  // This goes in the order of the centres, since scattered writes are slow.
  context.parallel(chunk_count, [&](int64_t part, int /*thread*/) {
    const int64_t end = std::min(search.centres, (part + 1) * kCentresPerChunk);
    for (int64_t centre = part * kCentresPerChunk; centre < end; ++centre) {
      write_edges(chunks[first_edges[centre].chunk], first_edges[centre].edge,
                  cells.centres[centre], search.offsets[centre], search.offsets[centre + 1], out);
    }
  });
}

} // namespace torchsnap
