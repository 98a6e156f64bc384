// Weights on edges. Each multiplies some of its edge's factors, and so what the edge adds to the
// moments that are made of those:
//
//     M = sum over edges of w[edge, k] * F[left] * F[right],   where weight k has the factor left
//
// The weights, their tangents and their gradient are laid out as [edge][k].
#pragma once

#include "math/edge_lanes.h"
#include "math/transpose.h"

namespace torchsnap {

// Calls take(k, weight) for this worker's share of a slot's weights. A missing edge has zeros.
template <class N, int L, class Take>
TS_DEVICE void for_each_weight(const Job<RealOf<N>> &job, const Slot<L> &slot, Share share,
                               Take take) {
  using V = LanesOf<N>;
  constexpr int parts = 1 + kDirections<N>;
  const int count = job.weight_count;
  const RealOf<N> *rows[parts][L];
  TS_UNROLL
  for (int part = 0; part < parts; ++part) {
    const Span<const RealOf<N>> source = part == 0 ? job.weights : job.weight_tangents;
    TS_UNROLL
    for (int l = 0; l < L; ++l) {
      rows[part][l] =
          slot.edge[l] < 0 || !source.present() ? nullptr : &source[slot.edge[l] * count];
    }
  }
  for (int first = share.first * L; first < count; first += share.step * L) {
    // The last square of weights overlaps the one before, so that it too is whole.
    const int end = first + L < count ? first + L : count;
    const int begin = end > L ? end - L : 0;
    N square[L];
    TS_UNROLL
    for (int part = 0; part < parts; ++part) {
      load_rows<V>(rows[part], begin, end, [&](int k, const V &column) {
        component(square[L == 1 ? 0 : k - begin], part) = column;
      });
    }
    for (int k = first; k < end; ++k) {
      take(k, square[L == 1 ? 0 : k - begin]);
    }
  }
}

// The same for a family with one weight to an edge.
template <class N, int L>
TS_DEVICE N load_sole_weight(const Job<RealOf<N>> &job, const Slot<L> &slot) {
  LanesOf<N> column[1];
  gather_columns(job.weights, 1, slot, 0, column);
  N weight = lift<N>(column[0]);
  if constexpr (kDirections<N> == 1) {
    if (job.weight_tangents.present()) {
      gather_columns(job.weight_tangents, 1, slot, 0, column);
      weight.slope[0] = column[0];
    }
  }
  return weight;
}

// Stores by_weight(k) for each of a slot's weights.
template <class N, int L, class ByWeight>
TS_DEVICE void store_weight_gradient(const Job<RealOf<N>> &job, const Slot<L> &slot,
                                     ByWeight by_weight) {
  RealOf<N> *rows[L];
  TS_UNROLL
  for (int l = 0; l < L; ++l) {
    rows[l] = slot.edge[l] < 0 ? nullptr : &job.weight_gradient[slot.edge[l] * job.weight_count];
  }
  store_rows<LanesOf<N>>(rows, 0, job.weight_count, [&](int k) { return outcome(by_weight(k)); });
}

// The factors that each weight multiplies, by channel. No factor has two weights.
struct WeightedFactors {
  Span<const int> starts; // [channel][k], and the end
  Span<const int> factors;

  template <class T, class Visit>
  TS_DEVICE void for_each(const Job<T> &job, int channel, int k, Visit visit) const {
    const int list = channel * job.weight_count + k;
    for (int i = starts[list], end = starts[list + 1]; i < end; ++i) {
      visit(factors[i]);
    }
  }

  template <class N, int L, class Factors>
  TS_DEVICE void multiply(const Job<RealOf<N>> &job, int channel, const Slot<L> &slot,
                          Factors factor, Share share = {}) const {
    for_each_weight<N>(job, slot, share, [&](int k, const N &weight) {
      for_each(job, channel, k, [&](int f) { factor[f] = factor[f] * weight; });
    });
  }
};

} // namespace torchsnap
