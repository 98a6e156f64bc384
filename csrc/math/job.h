// What a descriptor op asks of a device, and the workspace that its stages share.
//
// Centres are worked on in groups, one centre to a lane. A group's workspace is [row][lane], so a
// row is one SIMD vector on the CPU and one coalesced access of a warp on the GPU.
//
// A stage is a functor called with a Team, the workers of one group:
//   centre[l], lanes           the centres in this worker's lanes; -1 in an unused lane
//   first, step                this worker's share of a loop over independent items
//   block_first, block_step    the same among the workers that share sync() and tile()
//   block, blocks              this worker's block among those of the group, and their number
//   rows<N>(buffer)            a buffer of the workspace
//   tile<N>(buffer)            a buffer private to the block, in shared memory where it fits
//   cached<N>(buffer, count)   a read-only copy, in shared memory where it fits
//   accumulate(sum, add)       sum = add(sum), where add only adds to its argument
//   copies                     so many lanes in a row have one centre, and a part of its edges each
//   join_copies(sums, count)   gives each of those lanes the sums of them all
//   largest(count)             the maximum over the group's lanes
// A pipeline is a host function that hands stages to an executor (cpu/ and cuda/ each have one).
#pragma once

#include "math/dual.h"

namespace torchsnap {

// Edges grouped by centre: centre c owns order[offsets[c] .. offsets[c + 1]).
struct Graph {
  int64_t centres = 0;
  int64_t edges = 0;
  int64_t atoms = 0;
  Span<const int64_t> offsets;      // [centres + 1]
  Span<const int64_t> order;        // [edges], or absent if the edges are stored in this order
  Span<const int64_t> neighbors;    // [edges], an atom each
  Span<const int64_t> centre_types; // [centres]
  Span<const int64_t> atom_types;   // [atoms]
  Span<const int64_t> ends; // [centres], where the edges that count end; absent if they all do

  TS_DEVICE int64_t begin_of(int64_t centre) const {
    return bounded_offset(offsets[centre], edges);
  }
  TS_DEVICE int64_t end_of(int64_t centre) const {
    return bounded_offset(ends.present() ? ends[centre] : offsets[centre + 1], edges);
  }

  TS_DEVICE int64_t edge_at(int64_t position) const {
    return order.present() ? bounded_index(order[position], edges) : position;
  }
  TS_DEVICE int64_t neighbor_of(int64_t edge) const {
    return bounded_index(neighbors[edge], atoms);
  }
  TS_DEVICE int64_t neighbor_type(int64_t edge) const { return atom_types[neighbor_of(edge)]; }
};

enum class Task : std::uint8_t {
  Features, // B
  Tangent,  // dB/dx . tangents
  Gradient, // beta . dB/dx, and beta . B if `values` is present
  Hessian,  // beta . d2B/dx2 . tangents
  Jacobian, // B and dB/d(vector) of every edge
  Energy,   // the read-out's energies as `values`, and their gradient
  Training, // the gradient of a loss by the mixing and the read-out; see math/training.h
};

template <class T> struct Readout;

// The stretch of the way from edges to B that a definition asks for. The features of Density are
// the densities. Invariants and Coupled start from those, given as one "edge" for each centre.
enum class Part : std::uint8_t { Whole, Density, Invariants, Coupled };

inline bool starts_from_density(Part part) {
  return part == Part::Invariants || part == Part::Coupled;
}

template <class T> struct Job {
  Task task = Task::Features;
  Part part = Part::Whole;
  Graph graph;
  int columns = 3; // x, y, z, and for SNAP optionally a cutoff and a weight; or the densities
  int feature_count = 0;
  Span<const T> edges;    // [edges, columns]
  Span<const T> tangents; // [edges, columns]
  Span<const T> beta;     // [centres, features]
  Span<T> features;       // [centres, features]
  Span<T> values;         // [centres]
  Span<T> gradient;       // [edges, columns]
  Span<T> jacobian;       // [edges, 3, features]

  // For weights on the edges; see math/edge_weights.h. Absent tangents are zero.
  int weight_count = 0; // 0 without them
  Span<const T> weights, weight_tangents;
  Span<T> weight_gradient;

  // On a GPU, these may take the place of `jacobian`; see math/row_sums.h.
  Span<T> by_centre;                 // [centres, kCentreRows, features]
  Span<T> by_neighbor;               // [row_count, 3, features]; each edge's is subtracted
  Span<const int64_t> neighbor_rows; // [edges]
  int64_t row_count = 0;

  const Readout<T> *readout = nullptr; // on the host

  // For learned radial functions.
  Span<const T> mixing;      // [centre types or 1, neighbour types, splines, padded functions]
  int64_t mixing_stride = 0; // in neighbour types, from one centre type to the next
  Span<T> mixing_factors;    // in place of `gradient`; see MixingFactors

  // For Task::Training.
  Span<const T> seeds;    // [centres]
  Span<T> centre_factors; // [centres, factor_stride]
  int64_t factor_stride = 0;
};

// A worker's part of a loop that it shares with others of its block.
struct Share {
  int first = 0;
  int step = 1;
};

// The first of a run of rows in a group's workspace.
struct Buffer {
  int64_t row = 0;
};

// One worker's view of a buffer; consecutive entries are Stride numbers apart.
template <class N, int Stride> struct Rows {
  N *data;
  TS_DEVICE N &operator[](int index) const { return data[int64_t{index} * Stride]; }
  TS_DEVICE Rows from(int index) const { return {data + int64_t{index} * Stride}; }
  // For innermost loops. An index stored times 8 fits an x86 address with no shift, and `pinned`
  // keeps the compiler from recomputing the base in every turn.
  TS_DEVICE Rows from_eighths(unsigned eighths) const {
    constexpr std::size_t scale = sizeof(N) * Stride / 8;
    return {reinterpret_cast<N *>(reinterpret_cast<char *>(data) + eighths * scale)};
  }
  TS_DEVICE Rows pinned() const {
    N *base = data;
#if !defined(__CUDACC__)
    __asm__("" : "+r"(base));
#endif
    return {base};
  }
  TS_DEVICE Complex<N> complex(int index) const {
    const Rows pair = from(index);
    return {pair[0], pair[1]};
  }
};

template <class N> constexpr int64_t rows_for(int64_t count) {
  return count * (1 + kDirections<N>);
}

// Hands out buffers. Run alone through a pipeline, it measures the workspace.
template <class V, int EdgeWorkers, int BlockWorkers> struct Planner {
  using Lanes = V;
  static constexpr int edge_workers = EdgeWorkers;   // in one block
  static constexpr int block_workers = BlockWorkers; // the most that share sync()
  int edge_blocks = 1;                               // that share the edges of a group
  int64_t used = 0;

  template <class N> Buffer reserve(int64_t count) {
    const Buffer buffer{used};
    used += rows_for<N>(count);
    return buffer;
  }
  template <class Stage> void run(const Stage & /*stage*/, int /*items*/) {}
  template <class Stage> void run_on_edges(const Stage & /*stage*/) {}
  template <class Stage>
  void run_shared(const Stage & /*stage*/, int /*items*/, int64_t /*rows*/) {}
};

} // namespace torchsnap
