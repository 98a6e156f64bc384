// ACE on one edge: spline tables, radial mixing and spherical harmonics.
//
//     A[n,l,m] = sum over edges of R_nl(r) Y_lm(unit vector),      R_nl = sum of c_nlk g_k(r)
//     Y_lm = Q_lm(z) (x + i y)^m,          Q_lm = up_lm z Q_(l-1)m - down_lm Q_(l-2)m
//
// Factors: g_k, then the R_nl that are not a bare g_k, then the harmonics. Harmonic l starts at
// l^2 and goes Y_l0, Re Y_l1, Im Y_l1, ... The moments are the A with m >= 0, in the same order.
#pragma once

#include "math/moments.h"

namespace torchsnap {

// So many radial functions share each load of g_k. Their number is padded to whole blocks.
inline constexpr int kMixingBlock = 8;
// A vector load may run this many numbers past the end of a spline table.
inline constexpr int kTablePadding = 16;

template <class T> struct AceBond {
  T cutoff, bins_per_length;
  int bins, splines; // the table is [bin][spline][4], cubics in the position within the bin
  int64_t table;
  int mixed, first_mixing; // the mixing is [block][spline][function in the block]
  int lmax;
};

// For l = m, `up` is Q_mm itself.
template <class T> struct LegendreStep {
  T up, down;
};

template <class T> struct AceEdge {
  Span<const AceBond<T>> bonds; // of this centre element, by neighbour element
  Span<const T> tables;
  Span<const T> mixing;
  Span<const LegendreStep<T>> legendre; // at l (l + 1) / 2 + m

  template <class N, class Team, class Out>
  TS_DEVICE void factors(const Team & /*team*/, const Job<T> &job, int channel,
                         const Slot<Team::lanes> &slot, Out out) const {
    const AceBond<T> bond = bonds[channel];
    const EdgeGeometry<N> geometry = load_geometry<N>(job, slot, constant<LanesOf<N>>(bond.cutoff));
    interpolate<false>(bond, geometry, out, out);
    expand(bond, geometry, out);
  }

  // The factors, their adjoints, and the slopes of the splines.
  int gradient_scratch(const Expansion<T> &expansion) const { return 3 * expansion.factor_count; }

  template <class N, class Team, class Array>
  TS_DEVICE void gradient(const Team & /*team*/, const Job<T> &job, const Expansion<T> &expansion,
                          int channel, const Slot<Team::lanes> &slot, Array adjoint,
                          Array scratch) const {
    const AceBond<T> bond = bonds[channel];
    const EdgeGeometry<N> geometry = load_geometry<N>(job, slot, constant<LanesOf<N>>(bond.cutoff));
    const Array factor = scratch;
    const Array by_factor = factor.from(expansion.factor_count);
    const Array slope = by_factor.from(expansion.factor_count);
    interpolate<true>(bond, geometry, factor, slope);
    expand(bond, geometry, factor);
    mix(bond, slope);

    const int radials = bond.splines + bond.mixed;
    for (int i = 0; i < (bond.lmax + 1) * (bond.lmax + 1); ++i) {
      by_factor[radials + i] = constant<N>(0);
    }
    N by_length = constant<N>(0);
    const Channel rows = expansion.channels[channel];
    for (int r = rows.first_row; r < rows.end_row; ++r) {
      const FactorRow row = expansion.rows[r];
      Array weight = adjoint.from(row.moment);
      Array harmonic = factor.from(row.right);
      Array by_harmonic = by_factor.from(row.right);
      const N radial = factor[row.left];
      N by_radial = constant<N>(0);
      for (int i = 0; i < row.count; ++i) {
        const N w = weight[0];
        by_radial += w * harmonic[0];
        by_harmonic[0] += w * radial;
        weight = weight.from(1);
        harmonic = harmonic.from(1);
        by_harmonic = by_harmonic.from(1);
      }
      by_length += by_radial * slope[row.left];
    }
    N by_unit[3] = {};
    pull_back_harmonics(bond.lmax, geometry, by_factor.from(radials), by_unit);
    store_vector_gradient(job, slot, geometry, by_length, by_unit);
  }

  // out[Stride * i + axis] = the derivative of moment i, from factors that carry theirs.
  template <int Stride, class Factors, class Vectors>
  TS_DEVICE void differentiate_basis(const Expansion<T> &expansion, int channel, Factors factor,
                                     Vectors out) const {
    const Channel rows = expansion.channels[channel];
    for (int r = rows.first_row; r < rows.end_row; ++r) {
      const FactorRow row = expansion.rows[r];
      const auto radial = factor[row.left];
      Factors harmonic = factor.from(row.right);
      Vectors moment = out.from(Stride * row.moment);
      for (int i = 0; i < row.count; ++i) {
        store_slopes(radial * harmonic[0], moment);
        harmonic = harmonic.from(1);
        moment = moment.from(Stride);
      }
    }
  }

private:
  template <bool WithSlopes, class N, class Out>
  TS_DEVICE void interpolate(const AceBond<T> &bond, const EdgeGeometry<N> &geometry, Out values,
                             Out slopes) const {
    using V = LanesOf<N>;
    const N position = geometry.length * bond.bins_per_length;
    V start{};
    const T *cubics[kLanes<V>];
    for (int l = 0; l < kLanes<V>; ++l) {
      // The table ends in a bin of zeros, for the edges that do not count.
      const T at = lane(primal(position), l);
      const bool inside = lane(geometry.counts, l) > 0 && at < T(bond.bins);
      const int bin = inside ? static_cast<int>(at) : bond.bins;
      set_lane(start, l, inside ? T(bin) : at);
      cubics[l] = &tables[bond.table + int64_t{bin} * bond.splines * 4];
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
            slopes[first + k] =
                ((t * (c[3] * T(3)) + c[2] * T(2)) * t + c[1]) * bond.bins_per_length;
          }
        }
      }
    }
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

  template <class N, class Out>
  TS_DEVICE void expand(const AceBond<T> &bond, const EdgeGeometry<N> &geometry, Out out) const {
    mix(bond, out);
    const int first = bond.splines + bond.mixed;
    Complex<N> power{constant<N>(1), constant<N>(0)};
    for (int m = 0; m <= bond.lmax; ++m) {
      N below = constant<N>(0);
      N q = constant<N>(legendre[m * (m + 3) / 2].up);
      for (int l = m; l <= bond.lmax; ++l) {
        out[first + l * l + 2 * m] = q * (m == 0 ? power.re : power.im);
        if (m > 0) {
          out[first + l * l + 2 * m - 1] = q * power.re;
        }
        const LegendreStep<T> step = legendre[(l + 1) * (l + 2) / 2 + m];
        const N above = geometry.unit[2] * step.up * q - below * step.down;
        below = q;
        q = above;
      }
      power = multiply(power, {geometry.unit[0], geometry.unit[1]});
    }
  }

  template <class N, class Array>
  TS_DEVICE void pull_back_harmonics(int lmax, const EdgeGeometry<N> &geometry, Array by_harmonic,
                                     N (&by_unit)[3]) const {
    const N zero = constant<N>(0);
    Complex<N> power{constant<N>(1), zero};
    Complex<N> power_slope{zero, zero};
    for (int m = 0; m <= lmax; ++m) {
      N q[2] = {zero, constant<N>(legendre[m * (m + 3) / 2].up)};
      N by_z[2] = {zero, zero};
      Complex<N> sum{zero, zero};
      Complex<N> sum_by_z{zero, zero};
      for (int l = m; l <= lmax; ++l) {
        const Complex<N> weight =
            m == 0 ? Complex<N>{by_harmonic[l * l], zero} : by_harmonic.complex(l * l + 2 * m - 1);
        sum = {sum.re + weight.re * q[1], sum.im + weight.im * q[1]};
        sum_by_z = {sum_by_z.re + weight.re * by_z[1], sum_by_z.im + weight.im * by_z[1]};
        const LegendreStep<T> step = legendre[(l + 1) * (l + 2) / 2 + m];
        const N above = geometry.unit[2] * step.up * q[1] - q[0] * step.down;
        const N above_by_z = (q[1] + geometry.unit[2] * by_z[1]) * step.up - by_z[0] * step.down;
        q[0] = q[1];
        q[1] = above;
        by_z[0] = by_z[1];
        by_z[1] = above_by_z;
      }
      by_unit[0] += sum.re * power_slope.re + sum.im * power_slope.im;
      by_unit[1] += sum.im * power_slope.re - sum.re * power_slope.im;
      by_unit[2] += sum_by_z.re * power.re + sum_by_z.im * power.im;
      power_slope = {power.re * T(m + 1), power.im * T(m + 1)};
      power = multiply(power, {geometry.unit[0], geometry.unit[1]});
    }
  }
};

} // namespace torchsnap
