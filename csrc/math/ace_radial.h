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

// Cubics in the position within a bin, with `width` splines to a bin. For the CPU's vectors they
// are laid out as [bin][power][spline]. A GPU thread reads one whole cubic, from
// [bin][spline][power].
template <class T> struct SplineTable {
  T cutoff, bins_per_length;
  int bins, splines, width;
  int64_t start;
};

template <class V> struct alignas(sizeof(V) < 16 ? 16 : sizeof(V)) Cubic {
  V powers[4];
};

template <class V> TS_DEVICE Cubic<V> load_cubics(const RealOf<V> *bin, int spline, int width) {
  if constexpr (kLanes<V> == 1) {
    return reinterpret_cast<const Cubic<V> *>(bin)[spline];
  } else {
    const RealOf<V> *first = bin + spline;
    return {{load_lanes<V>(first), load_lanes<V>(first + width), load_lanes<V>(first + 2 * width),
             load_lanes<V>(first + 3 * width)}};
  }
}

// A cubic and its first derivatives, for as many splines as a vector has lanes.
template <int Derivatives, class V>
TS_DEVICE void evaluate_cubics(const Cubic<V> &cubic, RealOf<V> t, V *out) {
  const V highest = cubic.powers[3];
  const V linear = highest * t + cubic.powers[2];
  const V quadratic = linear * t + cubic.powers[1];
  out[0] = quadratic * t + cubic.powers[0];
  if constexpr (Derivatives > 0) {
    const V inner = highest * t + linear;
    out[kLanes<V>] = inner * t + quadratic;
    if constexpr (Derivatives > 1) {
      out[2 * kLanes<V>] = (highest * t + inner) * RealOf<V>(2);
    }
  }
}

// f(x) from f and, for a dual x, f' one square of vectors further on.
template <class N> TS_DEVICE N at_position(const N &x, const LanesOf<N> *f) {
  if constexpr (Plain<N>) {
    return f[0];
  } else {
    return chain(x, f[0], f[kLanes<N>]);
  }
}

// Where a slot's edges lie in their spline tables.
template <class N> struct SplinePlace {
  N position; // in bins
  RealOf<N> within[kLanes<N>];
  const RealOf<N> *cubics[kLanes<N>];
};

template <class T, class Bond, class N>
TS_DEVICE void find_bins(Span<const T> tables, const Bond &bond, const EdgeGeometry<N> &geometry,
                         SplinePlace<N> &place) {
  using V = LanesOf<N>;
  place.position = geometry.length * bond.bins_per_length;
  const int width = bond.table_of(0).width;
  // The table ends in a bin of zeros, for the edges that do not count.
  const V end = bond.last_bin() - V{};
  const V inside = select(primal(place.position) < end, primal(place.position), end);
  const V at = select(geometry.counts > T(0), inside, end);
  int bins[kLanes<V>];
  TS_OVER_LANES
  for (int l = 0; l < kLanes<V>; ++l) {
    bins[l] = static_cast<int>(lane(at, l));
    place.within[l] = lane(at, l) - T(bins[l]);
  }
  TS_UNROLL
  for (int l = 0; l < kLanes<V>; ++l) {
    place.cubics[l] = &tables[bond.table_of(l).start + int64_t{bins[l]} * width * 4];
  }
}

template <bool WithSlopes, class Bond, class N, class Out>
TS_DEVICE void interpolate(const Bond &bond, const SplinePlace<N> &place, Out values, Out slopes,
                           Share share = {}) {
  using V = LanesOf<N>;
  constexpr int lanes = kLanes<V>;
  const N position = place.position;
  const int width = bond.table_of(0).width;
  // A vector runs along the splines of one lane's bin, and transpositions sort them into lanes.
  constexpr int derivatives = (WithSlopes ? 1 : 0) + (Plain<N> ? 0 : 1);
  constexpr int together = lanes == 1 && Plain<N> ? 4 : 1; // a GPU waits once for so many cubics
  constexpr int span = together * lanes;
  for (int first = share.first * span; first < bond.splines; first += share.step * span) {
    V squares[together][(1 + derivatives) * lanes];
    TS_UNROLL
    for (int i = 0; i < span; ++i) {
      const int l = i % lanes;
      evaluate_cubics<derivatives>(load_cubics<V>(place.cubics[l], first + i - l, width),
                                   place.within[l], squares[i / lanes] + l);
    }
    TS_UNROLL
    for (int order = 0; order <= derivatives; ++order) {
      transpose(squares[0] + order * lanes);
    }
    TS_UNROLL
    for (int k = 0; k < span; ++k) {
      const V *spline = squares[k / lanes] + k % lanes;
      if (first + k < bond.splines) {
        values[first + k] = at_position(position, spline);
        if constexpr (WithSlopes) {
          slopes[first + k] = at_position(position, spline + lanes) * bond.bins_per_length;
        }
      }
    }
  }
}

// Dual numbers take a block of mixtures in parts, so that the sums stay in registers.
template <class N> inline constexpr int kMixedAtOnce = kMixingBlock / (1 + kDirections<N>);

// radial[first + i] = sum over k of radial[k] * coefficients[k * stride + i], in every lane.
template <class T, class Out>
TS_DEVICE void mix_lanes_alike(const T *coefficients, int stride, int splines, Out radial,
                               int first) {
  using N = std::remove_reference_t<decltype(radial[0])>;
  N sums[kMixedAtOnce<N>] = {};
  for (int k = 0; k < splines; ++k, coefficients += stride) {
    const N g = radial[k];
    TS_UNROLL
    for (int i = 0; i < kMixedAtOnce<N>; ++i) {
      sums[i] += g * coefficients[i];
    }
  }
  TS_UNROLL
  for (int i = 0; i < kMixedAtOnce<N>; ++i) {
    radial[first + i] = sums[i];
  }
}

// One pair of elements, which is the same in every lane.
template <class T> struct AceBond : SplineTable<T> {
  int mixed, first_mixing; // the mixing is [block][spline][function in the block]
  int lmax;

  TS_DEVICE const SplineTable<T> &table_of(int /*lane*/) const { return *this; }
  TS_DEVICE T last_bin() const { return T(this->bins); }
};

template <class T> struct FixedRadial {
  template <class V> using Bond = AceBond<T>;
  Span<const AceBond<T>> bonds; // of this centre element, by neighbour element
  Span<const T> tables;
  Span<const T> mixing;

  template <class V, class Team>
  TS_DEVICE AceBond<T> bond(const Team & /*team*/, const Job<T> & /*job*/, int channel,
                            const Slot<Team::lanes> & /*slot*/) const {
    return bonds[channel];
  }

  template <class Out>
  TS_DEVICE void mix(const AceBond<T> &bond, Out radial, Share share = {}) const {
    constexpr int width = kMixedAtOnce<std::remove_reference_t<decltype(radial[0])>>;
    constexpr int alignment = width * sizeof(T) < 16 ? 8 : 16; // of a GPU's loads
    for (int n = share.first * width; n < bond.mixed; n += share.step * width) {
      const int block = n / kMixingBlock * kMixingBlock;
      const T *coefficients = static_cast<const T *>(__builtin_assume_aligned(
          &mixing[bond.first_mixing + block * bond.splines + n - block], alignment));
      mix_lanes_alike(coefficients, kMixingBlock, bond.splines, radial, bond.splines + n);
    }
  }
};

// The pairs of elements of a slot, which may differ from lane to lane.
template <class V> struct LaneBonds {
  using T = RealOf<V>;
  V cutoff, bins_per_length, bins;
  int splines, mixed, lmax;
  const SplineTable<T> *tables[kLanes<V>];
  const T *mixing[kLanes<V>]; // [spline][mixed]

  TS_DEVICE const SplineTable<T> &table_of(int lane) const { return *tables[lane]; }
  TS_DEVICE V last_bin() const { return bins; }

  TS_DEVICE bool share_mixing() const {
    bool are_alike = true;
    TS_UNROLL
    for (int l = 1; l < kLanes<V>; ++l) {
      are_alike &= mixing[l] == mixing[0];
    }
    return are_alike;
  }
};

template <class T> struct LearnedRadial {
  template <class V> using Bond = LaneBonds<V>;
  Span<const SplineTable<T>> spline_tables;
  Span<const int> table_of; // [centre type][neighbour type]; absent if there is one table
  Span<const T> tables;
  int types = 0;
  int splines = 0;
  int functions = 0;
  int padded = 0; // `functions`, up to a multiple of kMixingPadding
  int lmax = 0;

  template <class V, class Team>
  TS_DEVICE LaneBonds<V> bond(const Team &team, const Job<T> &job, int channel,
                              const Slot<Team::lanes> &slot) const {
    LaneBonds<V> bonds{constant<V>(spline_tables[0].cutoff),
                       constant<V>(spline_tables[0].bins_per_length),
                       constant<V>(T(spline_tables[0].bins)),
                       splines,
                       padded,
                       lmax,
                       {},
                       {}};
    const Graph &graph = job.graph;
    TS_UNROLL
    for (int l = 0; l < Team::lanes; ++l) {
      // A missing edge takes the pair that the other lanes most likely have.
      const bool has_centre = types > 1 && team.centre[l] >= 0;
      const bool has_neighbor = types > 1 && slot.edge[l] >= 0;
      const int64_t centre = has_centre ? graph.centre_types[team.centre[l]] : 0;
      const int64_t neighbor = has_neighbor ? graph.neighbor_type(slot.edge[l]) : channel;
      bonds.mixing[l] = &job.mixing[(centre * job.mixing_stride + neighbor) * splines * padded];
      bonds.tables[l] = &spline_tables[0];
      if (table_of.present()) {
        bonds.tables[l] = &spline_tables[table_of[centre * types + neighbor]];
        set_lane(bonds.cutoff, l, bonds.tables[l]->cutoff);
        set_lane(bonds.bins_per_length, l, bonds.tables[l]->bins_per_length);
        set_lane(bonds.bins, l, T(bonds.tables[l]->bins));
      }
    }
    return bonds;
  }

  // Both ways add the same terms in the same order, so a lane's bits do not depend on the others.
  template <class V, class Out>
  TS_DEVICE void mix(const LaneBonds<V> &bonds, Out radial, Share share = {}) const {
    if constexpr (kLanes<V> > 1) {
      if (bonds.share_mixing()) {
        constexpr int width = kMixedAtOnce<std::remove_reference_t<decltype(radial[0])>>;
        for (int n = 0; n < functions; n += width) {
          mix_lanes_alike(bonds.mixing[0] + n, padded, splines, radial, splines + n);
        }
        return;
      }
    }
    mix_lane_by_lane(bonds, radial, share);
  }

  // Each lane has a matrix of its own. So a vector runs along the functions of one lane, and
  // transpositions then sort the sums into lanes.
  template <class V, class Out>
  TS_DEVICE void mix_lane_by_lane(const LaneBonds<V> &bonds, Out radial, Share share) const {
    using N = std::remove_reference_t<decltype(radial[0])>;
    constexpr int lanes = kLanes<V>;
    constexpr int block = lanes > kMixingBlock ? lanes : kMixingBlock;
    TS_UNROLL
    for (int part = 0; part <= kDirections<N>; ++part) {
      for (int first = share.first * block; first < functions; first += share.step * block) {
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
