// The derivative of every feature by every edge:
//
//     jacobian[edge, axis, k] = sum over the basis of dB_k/d(basis) * d(basis)/d(edge[axis])
//
// A worker's scratch holds the factors of an edge, and then the derivatives of the basis and of the
// features, each as [entry][slot][axis].
#pragma once

#include "math/moments.h"

namespace torchsnap {

// The partials do not fit the first cache, so each load of one serves as many edges as there are
// registers for: two with AVX-512.
template <class V> inline constexpr int kJacobianSlots = sizeof(V) == 64 ? 2 : 1;

template <class V, class Family> struct EdgeJacobians {
  using T = RealOf<V>;
  using Slopes = Dual<V, 3>;
  static constexpr int kSlots = kJacobianSlots<V>;
  static constexpr int kWidth = 3 * kSlots;

  Job<T> job;
  Expansion<T> expansion;
  Family family;
  Buffer partials, factors, scratch;
  int scratch_count; // per worker

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto f = team.template rows<Slopes>(factors).from(team.first * expansion.factor_count);
    const auto basis = team.template rows<V>(scratch).from(team.first * scratch_count).pinned();
    const auto result = basis.from(kWidth * expansion.channel_basis);
    for (int c = 0; c < expansion.channel_count; ++c) {
      const Channel channel = expansion.channels[c];
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int first = team.first * kSlots; first < walk.slots; first += team.step * kSlots) {
        Slot<Team::lanes> slots[kSlots];
        for (int j = 0; j < kSlots; ++j) {
          slots[j] = walk.at(first + j);
          family.template factors<Slopes>(team, job, c, slots[j], Share{}, f);
          family.template differentiate_basis<kWidth>(expansion, c, f, basis.from(3 * j));
        }
        for (int i = 0; i < kWidth * job.feature_count; ++i) {
          result[i] = V{};
        }
        for (int s = channel.first_segment; s < channel.end_segment;) {
          s += add_segments<4>(&expansion.segments[s], channel.end_segment - s,
                               team.template rows<V>(partials), basis, result);
        }
        for (int j = 0; j < kSlots; ++j) {
          store(slots[j], result.from(3 * j));
        }
      }
    }
  }

  // Adds as many segments as share the first one's stretch of the basis, up to Count, so that
  // each load of the basis serves them all. Returns how many that was.
  template <int Count, class Vectors>
  TS_DEVICE static int add_segments(const Segment<T> *segments, int available, Vectors partials,
                                    Vectors basis, Vectors result) {
    const int length = segments[0].length;
    if constexpr (Count > 1) {
      if (available < Count || segments[Count - 1].basis != segments[0].basis ||
          segments[Count - 1].length != length) {
        return add_segments<Count - 1>(segments, available, partials, basis, result);
      }
    }
    V sums[Count][kWidth] = {};
    Vectors partial[Count];
    TS_UNROLL
    for (int s = 0; s < Count; ++s) {
      partial[s] = partials.from(segments[s].partial).pinned();
    }
    auto slopes = basis.from(kWidth * segments[0].basis);
    for (int i = 0; i < length; ++i, slopes = slopes.from(kWidth)) {
      V weights[Count];
      TS_UNROLL
      for (int s = 0; s < Count; ++s) {
        weights[s] = partial[s][i];
      }
      TS_UNROLL
      for (int column = 0; column < kWidth; ++column) {
        const V slope = slopes[column];
        TS_UNROLL
        for (int s = 0; s < Count; ++s) {
          sums[s][column] += weights[s] * slope;
        }
      }
    }
    TS_UNROLL
    for (int s = 0; s < Count; ++s) {
      const auto out = result.from(kWidth * segments[s].feature);
      const T scale = segments[s].scale;
      TS_UNROLL
      for (int column = 0; column < kWidth; ++column) {
        out[column] += sums[s][column] * scale;
      }
    }
    return Count;
  }

  template <int L, class Vectors> TS_DEVICE void store(const Slot<L> &slot, Vectors result) const {
    const int count = job.feature_count;
    for (int axis = 0; axis < 3; ++axis) {
      T *rows[L];
      for (int l = 0; l < L; ++l) {
        rows[l] = slot.edge[l] < 0 ? nullptr : &job.jacobian[(3 * slot.edge[l] + axis) * count];
      }
      store_rows<V>(rows, 0, count, [&](int k) { return result[kWidth * k + axis]; });
    }
  }
};

} // namespace torchsnap
