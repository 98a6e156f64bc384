// Reading a group's edges into lanes. Slot j holds the j-th edge of every centre in the group.
#pragma once

#include "math/job.h"

namespace torchsnap {

template <int L> struct Slot {
  int64_t edge[L]; // -1 where the centre has no more edges
};

// Walks the edges whose neighbour belongs to one channel (an element's density).
template <int L> class EdgeWalk {
public:
  int slots = 0;

  // `channel_of` maps types to channels; where it is absent, every edge is in the channel.
  template <class Team>
  TS_DEVICE EdgeWalk(const Team &team, const Graph &graph, Span<const int> channel_of, int channel)
      : graph_(graph), channel_of_(channel_of), channel_(channel) {
    for (int l = 0; l < L; ++l) {
      const int64_t centre = team.centre[l];
      position_[l] = centre < 0 ? 0 : graph.begin_of(centre);
      end_[l] = centre < 0 ? 0 : graph.end_of(centre);
      if (team.copies > 1) {
        const int64_t length = end_[l] - position_[l];
        end_[l] = position_[l] + length * (l % team.copies + 1) / team.copies;
        position_[l] += length * (l % team.copies) / team.copies;
      }
      auto count = static_cast<int>(end_[l] - position_[l]);
      if (channel_of.present()) {
        count = 0;
        for (int64_t first = position_[l]; first < end_[l]; first += kMarks) {
          const Marks marks = find_marks(first, end_[l], count);
          marks_[l] = first == position_[l] ? marks : marks_[l];
        }
      }
      slots = count > slots ? count : slots;
    }
    slots = team.largest(slots);
  }

  // Slots must be asked for in increasing order, and with several lanes without a gap.
  TS_DEVICE Slot<L> at(int slot) {
    Slot<L> result;
    if (!channel_of_.present() && !graph_.order.present()) { // the usual case, as vector code
      TS_OVER_LANES
      for (int l = 0; l < L; ++l) {
        result.edge[l] = position_[l] + slot < end_[l] ? position_[l] + slot : -1;
      }
      return result;
    }
    TS_UNROLL
    for (int l = 0; l < L; ++l) {
      int64_t position = position_[l] + slot;
      for (int taken = next_slot_; channel_of_.present() && taken <= slot; ++taken) {
        position = take_marked(l);
        if constexpr (L > 1) { // the CPU asks for every slot
          break;
        }
      }
      result.edge[l] = position < end_[l] ? graph_.edge_at(position) : -1;
    }
    next_slot_ = slot + 1;
    return result;
  }

private:
  // A bit for each of the next edges of a lane, which is set if it is in the channel. In an alloy
  // no branch on that could be predicted.
  using Marks = std::conditional_t<L == 1, std::uint32_t, std::uint64_t>;
  static constexpr int kMarks = 8 * sizeof(Marks);

  // Adds their number to `count`.
  TS_DEVICE Marks find_marks(int64_t first, int64_t end, int &count) const {
    Marks marks = 0;
    const int64_t last = (first + kMarks < end ? first + kMarks : end) - 1;
    if (graph_.order.present()) {
      for (int64_t at = last; at >= first; --at) {
        marks = 2 * marks + is_in_channel(graph_.edge_at(at));
      }
    } else {
      for (int64_t at = last; at >= first; --at) {
        marks = 2 * marks + is_in_channel(at);
      }
    }
    count += count_bits(marks);
    return marks;
  }

  TS_DEVICE Marks is_in_channel(int64_t edge) const {
    return channel_of_[graph_.neighbor_type(edge)] == channel_ ? 1 : 0;
  }

  // The position of a lane's next edge in the channel, or else its end.
  TS_DEVICE int64_t take_marked(int l) {
    while (position_[l] + kMarks < end_[l] && marks_[l] == 0) {
      int count = 0;
      position_[l] += kMarks;
      marks_[l] = find_marks(position_[l], end_[l], count);
    }
    const Marks marks = marks_[l];
    marks_[l] = marks & (marks - 1);
    return marks == 0 ? end_[l] : position_[l] + count_bits(~marks & (marks - 1));
  }

  TS_DEVICE static int count_bits(Marks marks) {
#if defined(__CUDACC__)
    return __popc(marks);
#else
    return __builtin_popcountll(marks);
#endif
  }

  const Graph &graph_;
  Span<const int> channel_of_;
  int channel_;
  int next_slot_ = 0;
  int64_t position_[L];
  int64_t end_[L];
  Marks marks_[L] = {};
};

template <class V, int... Lane>
TS_DEVICE V from_lanes(const RealOf<V> *const *rows, int column,
                       std::integer_sequence<int, Lane...> /*lanes*/) {
  return V{rows[Lane][column]...};
}

// Count columns of an [edges, columns] array, from `first` on. A missing edge reads as zeros.
// The vectors are put together in registers: a vector load would have to wait for scalar stores.
template <class V, int Count, int L, class Real>
TS_DEVICE void gather_columns(Span<Real> array, int columns, const Slot<L> &slot, int first,
                              V (&out)[Count]) {
  if constexpr (L == 1) {
    TS_UNROLL
    for (int c = 0; c < Count; ++c) {
      out[c] = slot.edge[0] < 0 ? 0 : array[slot.edge[0] * columns + first + c];
    }
  } else {
    static constexpr RealOf<V> zeros[Count] = {};
    const RealOf<V> *rows[L];
    TS_UNROLL
    for (int l = 0; l < L; ++l) {
      rows[l] = slot.edge[l] < 0 ? zeros : &array[slot.edge[l] * columns + first];
    }
    TS_UNROLL
    for (int c = 0; c < Count; ++c) {
      out[c] = from_lanes<V>(rows, c, std::make_integer_sequence<int, L>());
    }
  }
}

// Columns of the edge array. Their derivative is the job's tangent (one direction), or that by the
// edge's own x, y and z (three directions).
template <class N, int Count, int L>
TS_DEVICE void load_columns(const Job<RealOf<N>> &job, const Slot<L> &slot, int first,
                            N (&out)[Count]) {
  using V = LanesOf<N>;
  V values[Count];
  V tangents[Count] = {};
  gather_columns(job.edges, job.columns, slot, first, values);
  if constexpr (kDirections<N> == 1) {
    gather_columns(job.tangents, job.columns, slot, first, tangents);
  }
  TS_UNROLL
  for (int c = 0; c < Count; ++c) {
    out[c] = lift<N>(values[c]);
    if constexpr (!Plain<N>) {
      TS_UNROLL
      for (int d = 0; d < kDirections<N>; ++d) {
        out[c].slope[d] = kDirections<N> == 1 ? tangents[c] : constant<V>(d == first + c ? 1 : 0);
      }
    }
  }
}

template <class N, int Count, int L>
TS_DEVICE void store_columns(const Job<RealOf<N>> &job, const Slot<L> &slot, int first,
                             const N (&in)[Count]) {
  RealOf<N> values[Count][L];
  TS_UNROLL
  for (int c = 0; c < Count; ++c) {
    store_lanes(values[c], outcome(in[c]));
  }
  TS_UNROLL
  for (int l = 0; l < L; ++l) {
    if (slot.edge[l] >= 0) {
      TS_UNROLL
      for (int c = 0; c < Count; ++c) {
        job.gradient[slot.edge[l] * job.columns + first + c] = values[c][l];
      }
    }
  }
}

template <class N> struct EdgeGeometry {
  N unit[3];
  N length, inverse_length;
  LanesOf<N> counts; // 1 or 0. Where 0, the rest is a harmless stand-in.
};

// A pair counts if 1e-20 < r^2 < cutoff^2, which leaves out the missing edges too.
template <class N, int L>
TS_DEVICE EdgeGeometry<N> load_geometry(const Job<RealOf<N>> &job, const Slot<L> &slot,
                                        LanesOf<N> cutoff) {
  using T = RealOf<N>;
  using V = LanesOf<N>;
  N vector[3];
  load_columns(job, slot, 0, vector);
  const N square = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
  const V within = select(primal(square) < cutoff * cutoff, constant<V>(1), V{});

  EdgeGeometry<N> geometry;
  geometry.counts = select(primal(square) > T(1e-20), within, V{});
  const auto counts = geometry.counts > T(0);
  geometry.length = square_root(select(counts, square, constant<N>(1)));
  geometry.inverse_length = reciprocal(geometry.length);
  TS_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    geometry.unit[axis] = select(counts, vector[axis], constant<N>(0)) * geometry.inverse_length;
  }
  return geometry;
}

// Stores the gradient by the edge vector of a function of (length, unit vector), given its
// derivatives by the length and by the components of the unit vector.
template <class N, int L>
TS_DEVICE void store_vector_gradient(const Job<RealOf<N>> &job, const Slot<L> &slot,
                                     const EdgeGeometry<N> &geometry, const N &by_length,
                                     const N (&by_unit)[3]) {
  const N along =
      by_unit[0] * geometry.unit[0] + by_unit[1] * geometry.unit[1] + by_unit[2] * geometry.unit[2];
  N gradient[3];
  TS_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const N across = (by_unit[axis] - along * geometry.unit[axis]) * geometry.inverse_length;
    gradient[axis] = (across + by_length * geometry.unit[axis]) * geometry.counts;
  }
  store_columns(job, slot, 0, gradient);
}

} // namespace torchsnap
