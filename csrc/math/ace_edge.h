// ACE on one edge.
//
//     A[n,l,m] = sum over edges of w_n R_nl(r) Y_lm(unit vector)
//
// The weights w are 1 unless the job has them.
// Factors: g_k, then the R_nl that are not a bare g_k, then the harmonics. The moments are the A
// with m >= 0, in the order of the harmonics.
#pragma once

#include "math/ace_radial.h"
#include "math/edge_weights.h"
#include "math/harmonics.h"
#include "math/moments.h"

namespace torchsnap {

// The most rows that a gradient takes at once; their sums stay in registers.
inline constexpr int kGradientRows = 6;

template <class T, class Radial> struct AceEdge {
  Radial radial;
  Harmonics<T> harmonics;
  WeightedFactors weighted;

  template <class N> struct Point {
    typename Radial::template Bond<LanesOf<N>> bond;
    EdgeGeometry<N> geometry;
    SplinePlace<N> place;
  };

  template <class N, class Team>
  TS_DEVICE void locate(const Team &team, const Job<T> &job, int channel,
                        const Slot<Team::lanes> &slot, Point<N> &point) const {
    point.bond = radial.template bond<LanesOf<N>>(team, job, channel, slot);
    point.geometry = load_geometry<N>(job, slot, point.bond.cutoff - LanesOf<N>{});
    find_bins(radial.tables, point.bond, point.geometry, point.place);
  }

  template <class N, class Team, class Out>
  TS_DEVICE void factors(const Team &team, const Job<T> &job, int channel,
                         const Slot<Team::lanes> &slot, const Point<N> &point, Share share,
                         Out out) const {
    const auto &[bond, geometry, place] = point;
    interpolate<false>(bond, place, out, out, share);
    if (share.step > 1) {
      team.sync();
    }
    radial.mix(bond, out, share);
    if constexpr (kDirections<N> <= 1) { // Jacobians take no weights
      if (job.weight_count > 0) {
        if (share.step > 1) {
          team.sync();
        }
        weighted.template multiply<N>(job, channel, slot, out, share);
      }
    }
    harmonics.expand(bond.lmax, geometry, out, bond.splines + bond.mixed, share);
  }

  // The factors, their adjoints, the slopes of the splines, and the factors before any weights.
  int gradient_scratch(const Job<T> &job, const Expansion<T> &expansion) const {
    return (job.weight_count > 0 ? 4 : 3) * expansion.factor_count;
  }

  template <class N, class Team, int L, class Array>
  TS_DEVICE void gradient(const Team & /*team*/, const Job<T> &job, const Expansion<T> &expansion,
                          int channel, const Slot<L> &slot, const Point<N> &point, Array adjoint,
                          Array scratch) const {
    const auto &[bond, geometry, place] = point;
    const Array factor = scratch;
    const Array by_factor = factor.from(expansion.factor_count);
    const Array slope = by_factor.from(expansion.factor_count);
    const int radials = bond.splines + bond.mixed;
    interpolate<true>(bond, place, factor, slope);
    radial.mix(bond, factor);
    radial.mix(bond, slope);
    harmonics.expand(bond.lmax, geometry, factor, radials);
    const bool has_weights = job.weight_count > 0;
    const Array unweighted = slope.from(expansion.factor_count);
    if (has_weights) {
      for_each_weight<N>(job, slot, {}, [&](int k, const N &weight) {
        weighted.for_each(job, channel, k, [&](int f) {
          unweighted[f] = factor[f];
          factor[f] = factor[f] * weight;
          slope[f] = slope[f] * weight;
          by_factor[f] = constant<N>(0);
        });
      });
    }

    for (int i = 0; i < (bond.lmax + 1) * (bond.lmax + 1); ++i) {
      by_factor[radials + i] = constant<N>(0);
    }
    N by_length = constant<N>(0);
    const Channel rows = expansion.channels[channel];
    constexpr int most = Plain<N> ? kGradientRows : 1;
    for (int r = rows.first_row; r < rows.end_row;) {
      const int count = lesser(expansion.rows[r].alike, most);
      by_length += pull_rows<most>(&expansion.rows[r], count, adjoint, factor, by_factor, slope,
                                   has_weights);
      r += count;
    }
    if (has_weights) {
      store_weight_gradient<N>(job, slot, [&](int k) {
        N sum = constant<N>(0);
        weighted.for_each(job, channel, k, [&](int f) { sum += by_factor[f] * unweighted[f]; });
        return sum;
      });
    }
    N by_unit[3] = {};
    harmonics.pull_back(bond.lmax, geometry, by_factor.from(radials), by_unit);
    store_vector_gradient(job, slot, geometry, by_length, by_unit);
  }

  // For `count` rows of one l: adds to the adjoints of the harmonics, and on request to those of
  // the radial functions. Returns d/dr.
  template <int Count, class Array>
  TS_DEVICE static auto pull_rows(const FactorRow *rows, int count, Array adjoint, Array factor,
                                  Array by_factor, Array slope, bool pulls_radials) {
    using N = std::remove_reference_t<decltype(factor[0])>;
    if constexpr (Count > 1) {
      if (count < Count) {
        return pull_rows<Count - 1>(rows, count, adjoint, factor, by_factor, slope, pulls_radials);
      }
    }
    N values[Count];
    N by_values[Count] = {};
    Array weights[Count];
    TS_UNROLL
    for (int r = 0; r < Count; ++r) {
      values[r] = factor[rows[r].left];
      weights[r] = adjoint.from(rows[r].moment);
    }
    const Array harmonics = factor.from(rows[0].right);
    const Array by_harmonics = by_factor.from(rows[0].right);
    for (int i = 0, length = rows[0].count; i < length; ++i) {
      const N harmonic = harmonics[i];
      N sum = by_harmonics[i];
      TS_UNROLL
      for (int r = 0; r < Count; ++r) {
        const N weight = weights[r][i];
        by_values[r] += weight * harmonic;
        sum += weight * values[r];
      }
      by_harmonics[i] = sum;
    }
    if (pulls_radials) {
      TS_UNROLL
      for (int r = 0; r < Count; ++r) {
        by_factor[rows[r].left] += by_values[r];
      }
    }
    N by_length = by_values[0] * slope[rows[0].left];
    TS_UNROLL
    for (int r = 1; r < Count; ++r) {
      by_length += by_values[r] * slope[rows[r].left];
    }
    return by_length;
  }

  // out[Stride * i + axis] = the derivative of moment i, from factors that carry theirs.
  template <int Stride, class Factors, class Vectors>
  TS_DEVICE void differentiate_basis(const Expansion<T> &expansion, int channel, Factors factor,
                                     Share share, Vectors out) const {
    const Channel rows = expansion.channels[channel];
    for (int r = rows.first_row + share.first; r < rows.end_row; r += share.step) {
      const FactorRow row = expansion.rows[r];
      const auto value = factor[row.left];
      Factors harmonic = factor.from(row.right);
      Vectors moment = out.from(Stride * row.moment);
      for (int i = 0; i < row.count; ++i) {
        store_slopes(value * harmonic[0], moment);
        harmonic = harmonic.from(1);
        moment = moment.from(Stride);
      }
    }
  }
};

// What an edge adds to the gradient of adjoint . A by its pair's mixing is an outer product,
//
//     d/d(c_nlk) = g_k * w_n * sum over m of adjoint[n,l,m] Y_lm.
//
// This stands in for an edge in EdgeGradients, and stores the two factors in job.mixing_factors as
// [edge][value, and slope if N is dual][splines, then padded functions]. Scatter sums the products.
template <class T> struct MixingFactors {
  AceEdge<T, LearnedRadial<T>> edge;

  int gradient_scratch(const Job<T> & /*job*/, const Expansion<T> &expansion) const {
    return expansion.factor_count;
  }

  template <class N> using Point = typename AceEdge<T, LearnedRadial<T>>::template Point<N>;

  template <class N, class Team>
  TS_DEVICE void locate(const Team &team, const Job<T> &job, int channel,
                        const Slot<Team::lanes> &slot, Point<N> &point) const {
    edge.template locate<N>(team, job, channel, slot, point);
  }

  template <class N, class Team, int L, class Array>
  TS_DEVICE void gradient(const Team & /*team*/, const Job<T> &job, const Expansion<T> &expansion,
                          int channel, const Slot<L> &slot, const Point<N> &point, Array adjoint,
                          Array factor) const {
    using V = LanesOf<N>;
    const auto &[bond, geometry, place] = point;
    const int width = bond.splines + bond.mixed;
    interpolate<false>(bond, place, factor, factor);
    edge.harmonics.expand(bond.lmax, geometry, factor, width);
    const Channel rows = expansion.channels[channel];
    for (int r = rows.first_row; r < rows.end_row; ++r) {
      const FactorRow row = expansion.rows[r];
      N sum = constant<N>(0);
      for (int i = 0; i < row.count; ++i) {
        sum += factor[row.right + i] * adjoint[row.moment + i];
      }
      factor[row.left] = sum;
    }
    if (job.weight_count > 0) {
      edge.weighted.template multiply<N>(job, channel, slot, factor);
    }
    for (int n = bond.splines + edge.radial.functions; n < width; ++n) {
      factor[n] = constant<N>(0);
    }
    constexpr int parts = 1 + kDirections<N>;
    TS_UNROLL
    for (int part = 0; part < parts; ++part) {
      T *out[L];
      for (int l = 0; l < L; ++l) {
        out[l] =
            slot.edge[l] < 0 ? nullptr : &job.mixing_factors[(slot.edge[l] * parts + part) * width];
      }
      store_rows<V>(out, 0, width, [&](int k) { return component(factor[k], part); });
    }
  }
};

// Each edge's place among the pairs of elements of a mixing.
struct FindPairs {
  Graph graph;
  int64_t stride;
  Span<int64_t> pairs;

  TS_DEVICE void operator()(int64_t centre) const {
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      pairs[edge] = graph.centre_types[centre] * stride + graph.neighbor_type(edge);
    }
  }
};

} // namespace torchsnap
