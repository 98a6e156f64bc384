// The sums over neighbours that SNAP and ACE both start from, and their gradient.
//
// A family turns an edge into a short list of real factors F. Every moment is then
//     M = sum over edges of F[left] * F[right],
// and a FactorRow pairs one left factor with a run of right factors.
#pragma once

#include "math/edge_lanes.h"
#include "math/linear_stages.h"
#include "math/unrolling.h"

namespace torchsnap {

struct alignas(16) FactorRow {
  int left, right;
  std::int16_t count;
  std::int16_t alike; // how many rows of its channel, from this one on, have the same right factors
  int moment;         // the first of the row's moments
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
  int factor_count = 0;  // the most of any channel
  int channel_basis = 0; // the most of any channel; the basis is SNAP's u, or ACE's moments
  int moment_count = 0;  // of all channels
  int row_count = 0;     // the most of any channel
  Span<const int> channel_of;
  Span<const Channel> channels;
  Span<const FactorRow> rows;
  Span<const Segment<T>> segments;
};

// Edges whose factors are held at once: a moment is loaded and stored once for so many products.
inline constexpr int kSlotsPerTile = 4;

// Factors of one slot in a tile laid out as [factor][slot].
template <class Tile> struct SlotFactors {
  Tile tile;
  TS_DEVICE auto &operator[](int factor) const { return tile[factor * kSlotsPerTile]; }
};

// The first steps on an edge mostly wait, for memory and for a square root. So the CPU takes them
// for a tile of slots together. A GPU thread has one slot.
template <class N, class Family, int L> struct LocatedSlots {
  static constexpr int most = L > 1 ? kSlotsPerTile : 1;
  Slot<L> slots[most];
  typename Family::template Point<N> points[most];

  template <class Team>
  TS_DEVICE LocatedSlots(const Team &team, const Job<RealOf<N>> &job, const Family &family,
                         int channel, EdgeWalk<L> &walk, int first, int count) {
    TS_ROLLED
    for (int j = 0; j < most && j < count; ++j) {
      slots[j] = walk.at(first + j);
    }
    TS_ROLLED
    for (int j = 0; j < most && j < count; ++j) {
      family.template locate<N>(team, job, channel, slots[j], points[j]);
    }
  }
};

// The blocks of a group take the tiles of slots in turn. Each has factors and moments of its own.
template <class N, class Family> struct AccumulateMoments {
  Job<RealOf<N>> job;
  Expansion<RealOf<N>> expansion;
  Family family;
  Buffer factors, moments;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const int64_t tile_rows = expansion.factor_count * kSlotsPerTile * (1 + kDirections<N>);
    const auto tile = team.template tile<N>(Buffer{factors.row + team.block * tile_rows});
    const auto all_sums = team.template rows<N>(moments).from(team.block * expansion.moment_count);
    for (int i = team.block_first; i < expansion.moment_count; i += team.block_step) {
      all_sums[i] = constant<N>(0);
    }
    // A GPU works on the slots of a tile side by side, with several workers to each.
    constexpr int abreast = Team::lanes > 1 ? 1 : kSlotsPerTile;
    const Share share{team.block_first / abreast, team.block_step / abreast};
    for (int c = 0; c < expansion.channel_count; ++c) {
      const Channel channel = expansion.channels[c];
      const auto sums = all_sums.from(channel.first_moment);
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      for (int first = team.block * kSlotsPerTile; first < walk.slots;
           first += team.blocks * kSlotsPerTile) {
        const int own = team.block_first % abreast;
        const LocatedSlots<N, Family, Team::lanes> located(team, job, family, c, walk, first + own,
                                                           kSlotsPerTile);
        TS_ROLLED
        for (int j = 0; j < located.most; ++j) {
          const SlotFactors<decltype(tile)> out{tile.from(own + j)};
          family.template factors<N>(team, job, c, located.slots[j], located.points[j], share, out);
        }
        team.sync();
        for (int r = channel.first_row + team.block_first; r < channel.end_row;
             r += team.block_step) {
          // With SIMD lanes one worker has every row, and several rows can share their loads.
          const int alike = Team::lanes > 1 && Plain<N> ? expansion.rows[r].alike : 1;
          if (kRegisters<N> == 32 && alike >= 4) {
            add_rows<4>(&expansion.rows[r], tile, sums);
            r += 3;
          } else if (alike >= 2) {
            add_rows<2>(&expansion.rows[r++], tile, sums);
          } else {
            add_row(team, expansion.rows[r], tile, sums);
          }
        }
        team.sync();
      }
    }
    if constexpr (Plain<N>) {
      team.join_copies(all_sums, expansion.moment_count);
    }
  }

  template <class Team, class Tile, class Sums>
  TS_DEVICE void add_row(const Team &team, FactorRow row, Tile tile, Sums sums) const {
    N left[kSlotsPerTile];
    TS_UNROLL
    for (int j = 0; j < kSlotsPerTile; ++j) {
      left[j] = tile[row.left * kSlotsPerTile + j];
    }
    auto right = tile.from(row.right * kSlotsPerTile);
    auto moment = sums.from(row.moment);
    for (int i = 0; i < row.count; ++i) {
      team.accumulate(moment[0], [&](N sum) TS_INLINED {
        TS_UNROLL
        for (int j = 0; j < kSlotsPerTile; ++j) {
          sum += left[j] * right[j];
        }
        return sum;
      });
      moment = moment.from(1);
      right = right.from(kSlotsPerTile);
    }
  }

  // Only for plain numbers: the compiler would keep these arrays of dual ones in memory.
  template <int Count, class Tile, class Sums>
  TS_DEVICE void add_rows(const FactorRow *rows, Tile tile, Sums sums) const {
    N left[Count][kSlotsPerTile];
    Sums moments[Count];
    TS_UNROLL
    for (int r = 0; r < Count; ++r) {
      moments[r] = sums.from(rows[r].moment);
      TS_UNROLL
      for (int j = 0; j < kSlotsPerTile; ++j) {
        left[r][j] = tile[rows[r].left * kSlotsPerTile + j];
      }
    }
    auto right = tile.from(rows[0].right * kSlotsPerTile);
    for (int i = 0, count = rows[0].count; i < count; ++i, right = right.from(kSlotsPerTile)) {
      N sum[Count];
      TS_UNROLL
      for (int r = 0; r < Count; ++r) {
        sum[r] = moments[r][i];
      }
      TS_UNROLL
      for (int j = 0; j < kSlotsPerTile; ++j) {
        const N factor = right[j];
        TS_UNROLL
        for (int r = 0; r < Count; ++r) {
          sum[r] += left[r][j] * factor;
        }
      }
      TS_UNROLL
      for (int r = 0; r < Count; ++r) {
        moments[r][i] = sum[r];
      }
    }
  }
};

// Adds the moments of a group's other blocks to those of its first, always in the same order.
template <class N> struct JoinBlocks {
  Buffer moments;
  int count, blocks;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto sums = team.template rows<N>(moments);
    for (int i = team.first; i < count; i += team.step) {
      N sum = sums[i];
      for (int block = 1; block < blocks; ++block) {
        sum += sums[block * count + i];
      }
      sums[i] = sum;
    }
  }
};

template <class N, class Exec, class Family>
Buffer sum_moments(Exec &exec, const Job<RealOf<N>> &job, const Expansion<RealOf<N>> &expansion,
                   const Family &family) {
  const int64_t blocks = exec.edge_blocks;
  const Buffer moments = exec.template reserve<N>(blocks * expansion.moment_count);
  const int tile = expansion.factor_count * kSlotsPerTile;
  const Buffer factors = exec.template reserve<N>(blocks * tile);
  exec.run_shared(AccumulateMoments<N, Family>{job, expansion, family, factors, moments},
                  expansion.row_count, rows_for<N>(tile));
  if (blocks > 1) {
    exec.run(JoinBlocks<N>{moments, expansion.moment_count, exec.edge_blocks},
             expansion.moment_count / 4);
  }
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
    const auto worker_scratch = team.template rows<N>(scratch).from(team.first * scratch_count);
    for (int c = 0; c < expansion.channel_count; ++c) {
      const auto weights = team.template rows<N>(adjoint).from(expansion.channels[c].first_moment);
      EdgeWalk<Team::lanes> walk(team, job.graph, expansion.channel_of, c);
      using Located = LocatedSlots<N, Family, Team::lanes>;
      for (int first = team.first; first < walk.slots; first += team.step * Located::most) {
        const int count = lesser(Located::most, walk.slots - first);
        const Located located(team, job, family, c, walk, first, count);
        TS_ROLLED
        for (int j = 0; j < Located::most && j < count; ++j) {
          family.template gradient<N>(team, job, expansion, c, located.slots[j], located.points[j],
                                      weights, worker_scratch);
        }
      }
    }
  }
};

} // namespace torchsnap
