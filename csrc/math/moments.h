// The sums over neighbours that SNAP and ACE both start from, and their per-edge derivatives.
//
// A family turns an edge into a short list of real factors F. Every moment is then
//     M = sum over edges of F[left] * F[right],
// and a FactorRow pairs one left factor with a run of right factors.
#pragma once

#include "math/edges.h"
#include "math/sparse.h"

namespace torchsnap {

struct FactorRow {
  int left, right, count;
  int moment; // the first of the row's moments
};

// dB[feature] += scale * sum over i < length of partials[partial + i] * d(basis[basis + i])
template <class T> struct Segment {
  int feature, partial, basis, length;
  T scale;
};

struct Channel {
  int first_row, end_row;
  int first_moment; // the rows' moments count from here
  int first_segment, end_segment;
};

template <class T> struct Expansion {
  int channel_count = 0;
  int factor_count = 0;    // the most of any channel
  int channel_moments = 0; // the most of any channel
  int moment_count = 0;    // of all channels
  int row_count = 0;       // the most of any channel
  Span<const int> channel_of;
  Span<const Channel> channels;
  Span<const FactorRow> rows;
  Span<const Segment<T>> segments;
  SparseMatrix<T> to_basis; // one channel's moments to its basis; empty if they are the basis
};

// Edges whose factors are held at once: a moment is loaded and stored once for so many products.
inline constexpr int kSlotsPerTile = 4;

// Factors of one slot in a tile laid out as [factor][slot].
template <class Tile> struct SlotFactors {
  Tile tile;
  TS_DEVICE auto &operator[](int factor) const { return tile[factor * kSlotsPerTile]; }
};

template <class N, class Family> struct AccumulateMoments {
  Job<RealOf<N>> job;
  Expansion<RealOf<N>> expansion;
  Family family;
  Buffer factors, moments;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto tile = team.template tile<N>(factors);
    for (int c = 0; c < expansion.channel_count; ++c) {
      const Channel channel = expansion.channels[c];
      const auto sums = team.template rows<N>(moments).from(channel.first_moment);
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int first = 0; first < walk.slots; first += kSlotsPerTile) {
        for (int j = team.block_first; j < kSlotsPerTile; j += team.block_step) {
          const SlotFactors<decltype(tile)> out{tile.from(j)};
          family.template factors<N>(team, job, c, walk.at(first + j), out);
        }
        team.sync();
        for (int r = channel.first_row + team.first; r < channel.end_row; r += team.step) {
          add_row(expansion.rows[r], tile, sums);
        }
        team.sync();
      }
    }
  }

  template <class Tile, class Sums>
  TS_DEVICE void add_row(FactorRow row, Tile tile, Sums sums) const {
    N left[kSlotsPerTile];
    TS_UNROLL
    for (int j = 0; j < kSlotsPerTile; ++j) {
      left[j] = tile[row.left * kSlotsPerTile + j];
    }
    auto right = tile.from(row.right * kSlotsPerTile);
    auto moment = sums.from(row.moment);
    for (int i = 0; i < row.count; ++i) {
      N sum = moment[0];
      TS_UNROLL
      for (int j = 0; j < kSlotsPerTile; ++j) {
        sum += left[j] * right[j];
      }
      moment[0] = sum;
      moment = moment.from(1);
      right = right.from(kSlotsPerTile);
    }
  }
};

template <class N, class Exec, class Family>
Buffer sum_moments(Exec &exec, const Job<RealOf<N>> &job, const Expansion<RealOf<N>> &expansion,
                   const Family &family) {
  const Buffer moments = zeros<N>(exec, expansion.moment_count);
  const int tile = expansion.factor_count * kSlotsPerTile;
  const Buffer factors = exec.template reserve<N>(tile);
  exec.run_shared(AccumulateMoments<N, Family>{job, expansion, family, factors, moments},
                  expansion.row_count, rows_for<N>(tile));
  return moments;
}

// gradient[edge] = sum over moments of adjoint[moment] * d(moment)/d(edge); a worker to an edge.
template <class N, class Family> struct EdgeGradients {
  Job<RealOf<N>> job;
  Expansion<RealOf<N>> expansion;
  Family family;
  Buffer adjoint, scratch;
  int scratch_count; // per worker

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto own = team.template rows<N>(scratch).from(team.first * scratch_count);
    for (int c = 0; c < expansion.channel_count; ++c) {
      const auto weights = team.template rows<N>(adjoint).from(expansion.channels[c].first_moment);
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int slot = team.first; slot < walk.slots; slot += team.step) {
        family.template gradient<N>(team, job, expansion, c, walk.at(slot), weights, own);
      }
    }
  }
};

// jacobian[edge, axis, k] = sum over the basis of dB_k/d(basis) * d(basis)/d(edge[axis]).
// Scratch of a worker: the factors, then moments, basis and features, each as [entry][axis].
template <class V, class Family> struct EdgeJacobians {
  using T = RealOf<V>;
  using Slopes = Dual<V, 3>;
  Job<T> job;
  Expansion<T> expansion;
  Family family;
  Buffer partials, factors, scratch;
  int scratch_count; // per worker

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto f = team.template rows<Slopes>(factors).from(team.first * expansion.factor_count);
    const auto moments = team.template rows<V>(scratch).from(team.first * scratch_count).pinned();
    const auto mapped = moments.from(3 * expansion.channel_moments);
    const auto result = mapped.from(3 * expansion.to_basis.height);
    const auto basis = expansion.to_basis.height > 0 ? mapped : moments;
    for (int c = 0; c < expansion.channel_count; ++c) {
      const Channel channel = expansion.channels[c];
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int j = team.first; j < walk.slots; j += team.step) {
        const Slot<Team::lanes> slot = walk.at(j);
        family.template factors<Slopes>(team, job, c, slot, f);
        for (int r = channel.first_row; r < channel.end_row; ++r) {
          differentiate_row(expansion.rows[r], f, moments);
        }
        for (int r = 0; r < expansion.to_basis.height; ++r) {
          multiply_row<3>(expansion.to_basis, r, moments, mapped);
        }
        for (int i = 0; i < 3 * job.feature_count; ++i) {
          result[i] = V{};
        }
        for (int s = channel.first_segment; s < channel.end_segment;) {
          s += add_segments<4>(&expansion.segments[s], channel.end_segment - s,
                               team.template rows<V>(partials), basis, result);
        }
        store(slot, result);
      }
    }
  }

  template <class Factors, class Vectors>
  TS_DEVICE void differentiate_row(FactorRow row, Factors f, Vectors moments) const {
    const Slopes left = f[row.left];
    for (int i = 0; i < row.count; ++i) {
      const Slopes product = left * f[row.right + i];
      const auto out = moments.from(3 * row.moment).from(3 * i);
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        out[axis] = product.slope[axis];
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
    V sums[Count][3] = {};
    Vectors partial[Count];
    TS_UNROLL
    for (int s = 0; s < Count; ++s) {
      partial[s] = partials.from(segments[s].partial).pinned();
    }
    auto slopes = basis.from(3 * segments[0].basis);
    for (int i = 0; i < length; ++i) {
      const V slope[3] = {slopes[0], slopes[1], slopes[2]};
      slopes = slopes.from(3);
      TS_UNROLL
      for (int s = 0; s < Count; ++s) {
        const V weight = partial[s][i];
        sums[s][0] += weight * slope[0];
        sums[s][1] += weight * slope[1];
        sums[s][2] += weight * slope[2];
      }
    }
    TS_UNROLL
    for (int s = 0; s < Count; ++s) {
      const auto out = result.from(3 * segments[s].feature);
      const T scale = segments[s].scale;
      out[0] += sums[s][0] * scale;
      out[1] += sums[s][1] * scale;
      out[2] += sums[s][2] * scale;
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
      store_rows<V>(rows, 0, count, [&](int k) { return result[3 * k + axis]; });
    }
  }
};

} // namespace torchsnap
