// The derivative of every feature by every edge:
//
//     jacobian[edge, axis, k] = sum over the basis of dB_k/d(basis) * d(basis)/d(edge[axis])
//
// The scratch of an edge holds its factors, and then the derivatives of the basis and of the
// features, each as [entry][slot][axis].
#pragma once

#include "math/moments.h"
#include "math/row_sums.h"

namespace torchsnap {

// The partials do not fit the first cache, so each load of one serves as many edges as there are
// registers for: two with AVX-512.
template <class V> inline constexpr int kJacobianSlots = sizeof(V) == 64 ? 2 : 1;

// So many of a GPU's workers share an edge and its scratch. Feature k goes to worker k % this.
inline constexpr int kGpuSharers = 4;
template <class V> inline constexpr int kJacobianSharers = kLanes<V> == 1 ? kGpuSharers : 1;

template <class V, class Family> struct EdgeJacobians {
  using T = RealOf<V>;
  using Slopes = Dual<V, 3>;
  static constexpr int kSlots = kJacobianSlots<V>;
  static constexpr int kWidth = 3 * kSlots;
  static constexpr int kSharers = kJacobianSharers<V>;

  Job<T> job;
  Expansion<T> expansion;
  Family family;
  Buffer partials, factors, scratch;
  int scratch_count;  // of the workers that share it
  Buffer centre_sums; // zeros, [row][feature]; only where the job asks for rows

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const Share share{team.block_first % kSharers, kSharers};
    const int crew = (team.block * team.block_step + team.block_first) / kSharers;
    const int slots_at_once = team.step / kSharers * kSlots;
    const auto f = team.template rows<Slopes>(factors).from(crew * expansion.factor_count);
    const auto basis = team.template rows<V>(scratch).from(crew * scratch_count).pinned();
    const auto result = basis.from(kWidth * expansion.channel_basis);
    for (int c = 0; c < expansion.channel_count; ++c) {
      const int begin = first_segment_of(c, share.first);
      const int end = first_segment_of(c, share.first + 1);
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int first = 0; first < walk.slots; first += slots_at_once) {
        Slot<Team::lanes> slots[kSlots];
        for (int j = 0; j < kSlots; ++j) {
          slots[j] = walk.at(first + crew * kSlots + j);
          typename Family::template Point<Slopes> point;
          family.template locate<Slopes>(team, job, c, slots[j], point);
          family.template factors<Slopes>(team, job, c, slots[j], point, share, f);
          team.sync();
          family.template differentiate_basis<kWidth>(expansion, c, f, share, basis.from(3 * j));
        }
        for (int i = share.first; i < kWidth * job.feature_count; i += share.step) {
          result[i] = V{};
        }
        team.sync();
        for (int s = begin; s < end && first + crew * kSlots < walk.slots;) {
          s += add_segments<4>(&expansion.segments[s], end - s, team.template rows<V>(partials),
                               basis, result);
        }
        team.sync();
        for (int j = 0; j < kSlots; ++j) {
          hand_over(team, slots[j], share, result.from(3 * j));
        }
      }
    }
  }

  // A channel's segments go by the sharer of their feature.
  TS_DEVICE int first_segment_of(int channel, int sharer) const {
    int low = expansion.channels[channel].first_segment;
    int high = expansion.channels[channel].end_segment;
    if (sharer == kSharers) {
      return high;
    }
    while (sharer > 0 && low < high) {
      const int middle = low + (high - low) / 2;
      if (expansion.segments[middle].feature % kSharers < sharer) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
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

  template <class Team, class Vectors>
  TS_DEVICE void hand_over(const Team &team, const Slot<Team::lanes> &slot, Share share,
                           Vectors result) const {
    if constexpr (Team::lanes == 1) {
      if (job.by_centre.present()) {
        return add_to_rows(team, slot.edge[0], share, result);
      }
    }
    const int count = job.feature_count;
    for (int axis = share.first; axis < 3; axis += share.step) {
      T *rows[Team::lanes];
      for (int l = 0; l < Team::lanes; ++l) {
        rows[l] = slot.edge[l] < 0 ? nullptr : &job.jacobian[(3 * slot.edge[l] + axis) * count];
      }
      store_rows<V>(rows, 0, count, [&](int k) { return result[kWidth * k + axis]; });
    }
  }

  // A GPU's sums are atomic. So where their order is free, the Jacobian need never be stored.
  template <class Team, class Vectors>
  TS_DEVICE void add_to_rows(const Team &team, int64_t edge, Share share, Vectors result) const {
    if (edge < 0) {
      return;
    }
    const int count = job.feature_count;
    const T vector[3] = {job.edges[3 * edge], job.edges[3 * edge + 1], job.edges[3 * edge + 2]};
    const int64_t neighbor_row = bounded_index(job.neighbor_rows[edge], job.row_count);
    T *of_neighbor = &job.by_neighbor[neighbor_row * 3 * count];
    const auto of_centre = team.template rows<V>(centre_sums);
    for (int k = share.first; k < count; k += share.step) {
      const auto terms = centre_terms(vector, result[3 * k], result[3 * k + 1], result[3 * k + 2]);
      TS_UNROLL
      for (int row = 0; row < kCentreRows; ++row) {
        team.accumulate(of_centre[row * count + k], [&](T sum) { return sum + terms.of_row[row]; });
        if (row < 3) {
          team.accumulate(of_neighbor[row * count + k],
                          [&](T sum) { return sum - terms.of_row[row]; });
        }
      }
    }
  }
};

} // namespace torchsnap
