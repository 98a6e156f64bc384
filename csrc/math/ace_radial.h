// ACE's radial functions on one edge: splines g_k(r), and their mixtures R_nl = sum of c_nlk g_k.
//
// The mixing is part of the definition (FixedRadial), or an argument of the op (LearnedRadial).
// Each gives a slot's `bond`, and `mix` writes the mixtures after the splines.
#pragma once

#include "math/edge_lanes.h"
#include "math/transpose.h"

namespace torchsnap {

// So many fixed radial functions share each load of g_k. Their number is padded to whole blocks.
inline constexpr int kMixingBlock = 8;
// Learned ones are padded to a multiple of this, the most lanes of any instruction set.
inline constexpr int kMixingPadding = 16;
// A vector load may run this many numbers past the end of a spline table.
inline constexpr int kTablePadding = 16;

// [bin][spline][4], cubics in the position within the bin.
template <class T> struct SplineTable {
  T cutoff, bins_per_length;
  int bins, splines;
  int64_t start;
};

template <bool WithSlopes, class T, class Bond, class N, class Out>
TS_DEVICE void interpolate(Span<const T> tables, const Bond &bond, const EdgeGeometry<N> &geometry,
                           Out values, Out slopes) {
  using V = LanesOf<N>;
  const N position = geometry.length * bond.bins_per_length;
  V start{};
  const T *cubics[kLanes<V>];
  for (int l = 0; l < kLanes<V>; ++l) {
    // The table ends in a bin of zeros, for the edges that do not count.
    const T at = lane(primal(position), l);
    const SplineTable<T> &table = bond.table_of(l);
    const bool inside = lane(geometry.counts, l) > 0 && at < T(table.bins);
    const int bin = inside ? static_cast<int>(at) : table.bins;
    set_lane(start, l, inside ? T(bin) : at);
    cubics[l] = &tables[table.start + int64_t{bin} * bond.splines * 4];
  }
  const N t = position - start;
  // Each lane reads its own stretch of the table, and a transposition sorts those into vectors.
  constexpr int lanes = kLanes<V>;
  constexpr int numbers = lanes > 4 ? lanes : 4;
  for (int first = 0; first < bond.splines; first += numbers / 4) {
    V loaded[numbers];
    TS_UNROLL
    for (int i = 0; i < numbers; ++i) {
      loaded[i] = load_lanes<V>(cubics[i % lanes] + 4 * first + i / lanes * lanes);
    }
    TS_UNROLL
    for (int i = 0; i < numbers; i += lanes) {
      transpose(loaded + i);
    }
    TS_UNROLL
    for (int k = 0; k < numbers / 4; ++k) {
      const V *c = loaded + 4 * k;
      if (first + k < bond.splines) {
        values[first + k] = ((t * c[3] + c[2]) * t + c[1]) * t + c[0];
        if constexpr (WithSlopes) {
          slopes[first + k] = ((t * (c[3] * T(3)) + c[2] * T(2)) * t + c[1]) * bond.bins_per_length;
        }
      }
    }
  }
}

// One pair of elements, which is the same in every lane.
template <class T> struct AceBond : SplineTable<T> {
  int mixed, first_mixing; // the mixing is [block][spline][function in the block]
  int lmax;

  TS_DEVICE const SplineTable<T> &table_of(int /*lane*/) const { return *this; }
};

template <class T> struct FixedRadial {
  Span<const AceBond<T>> bonds; // of this centre element, by neighbour element
  Span<const T> tables;
  Span<const T> mixing;

  template <class V, class Team>
  TS_DEVICE AceBond<T> bond(const Team & /*team*/, const Job<T> & /*job*/, int channel,
                            const Slot<Team::lanes> & /*slot*/) const {
    return bonds[channel];
  }

  template <class Out> TS_DEVICE void mix(const AceBond<T> &bond, Out radial) const {
    using N = std::remove_reference_t<decltype(radial[0])>;
    // Dual numbers take a block in parts, so that the sums stay in registers.
    constexpr int width = kMixingBlock / (1 + kDirections<N>);
    for (int n = 0; n < bond.mixed; n += width) {
      const int block = n / kMixingBlock * kMixingBlock;
      const T *coefficients = &mixing[bond.first_mixing + block * bond.splines + n - block];
      N sums[width] = {};
      for (int k = 0; k < bond.splines; ++k, coefficients += kMixingBlock) {
        const N g = radial[k];
        TS_UNROLL
        for (int i = 0; i < width; ++i) {
          sums[i] += g * coefficients[i];
        }
      }
      TS_UNROLL
      for (int i = 0; i < width; ++i) {
        radial[bond.splines + n + i] = sums[i];
      }
    }
  }
};

// The pairs of elements of a slot, which may differ from lane to lane.
template <class V> struct LaneBonds {
  using T = RealOf<V>;
  V cutoff, bins_per_length;
  int splines, mixed, lmax;
  const SplineTable<T> *tables[kLanes<V>];
  const T *mixing[kLanes<V>]; // [spline][mixed]

  TS_DEVICE const SplineTable<T> &table_of(int lane) const { return *tables[lane]; }
};

template <class T> struct LearnedRadial {
  Span<const SplineTable<T>> spline_tables;
  Span<const int> table_of; // [centre type][neighbour type]; absent if there is one table
  Span<const T> tables;
  int types = 0;
  int splines = 0;
  int functions = 0;
  int padded = 0; // `functions`, up to a multiple of kMixingPadding
  int lmax = 0;

  template <class V, class Team>
  TS_DEVICE LaneBonds<V> bond(const Team &team, const Job<T> &job, int /*channel*/,
                              const Slot<Team::lanes> &slot) const {
    LaneBonds<V> bonds{constant<V>(spline_tables[0].cutoff),
                       constant<V>(spline_tables[0].bins_per_length),
                       splines,
                       padded,
                       lmax,
                       {},
                       {}};
    const Graph &graph = job.graph;
    TS_UNROLL
    for (int l = 0; l < Team::lanes; ++l) {
      const bool exists = types > 1 && slot.edge[l] >= 0;
      const int64_t centre = exists ? graph.centre_types[team.centre[l]] : 0;
      const int64_t neighbor = exists ? graph.atom_types[graph.neighbors[slot.edge[l]]] : 0;
      bonds.mixing[l] = &job.mixing[(centre * job.mixing_stride + neighbor) * splines * padded];
      bonds.tables[l] = &spline_tables[0];
      if (table_of.present()) {
        bonds.tables[l] = &spline_tables[table_of[centre * types + neighbor]];
        set_lane(bonds.cutoff, l, bonds.tables[l]->cutoff);
        set_lane(bonds.bins_per_length, l, bonds.tables[l]->bins_per_length);
      }
    }
    return bonds;
  }

  // Each lane has a matrix of its own. So a vector runs along the functions of one lane, and
  // transpositions then sort the sums into lanes.
  template <class V, class Out> TS_DEVICE void mix(const LaneBonds<V> &bonds, Out radial) const {
    using N = std::remove_reference_t<decltype(radial[0])>;
    constexpr int lanes = kLanes<V>;
    constexpr int block = lanes > kMixingBlock ? lanes : kMixingBlock;
    TS_UNROLL
    for (int part = 0; part <= kDirections<N>; ++part) {
      for (int first = 0; first < functions; first += block) {
        V sums[block] = {}; // [square][lane]
        for (int k = 0, row = first; k < splines; ++k, row += padded) {
          const T *g = reinterpret_cast<const T *>(&component(radial[k], part));
          TS_UNROLL
          for (int i = 0; i < block; ++i) {
            sums[i] +=
                load_lanes<V>(bonds.mixing[i % lanes] + row + i / lanes * lanes) * g[i % lanes];
          }
        }
        TS_UNROLL
        for (int i = 0; i < block; i += lanes) {
          transpose(sums + i);
        }
        TS_UNROLL
        for (int i = 0; i < block; ++i) {
          component(radial[splines + first + i], part) = sums[i];
        }
      }
    }
  }
};

} // namespace torchsnap
