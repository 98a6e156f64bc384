// Spherical harmonics of an edge's unit vector, and their adjoint.
//
//     Y_lm = Q_lm(z) (x + i y)^m,          Q_lm = up_lm z Q_(l-1)m - down_lm Q_(l-2)m
//
// Harmonic l starts at l^2 and goes Y_l0, Re Y_l1, Im Y_l1, ...
#pragma once

#include "math/edge_lanes.h"

namespace torchsnap {

inline constexpr int kMaxL = 24;
inline constexpr int kLegendreSteps = kMaxL + 2;

// For l = m, `up` is Q_mm itself.
template <class T> struct alignas(2 * sizeof(T)) LegendreStep {
  T up, down;
};

template <class T> struct Harmonics {
  Span<const LegendreStep<T>> legendre; // [m][l - m]

  // Writes them from out[first] on. Workers share the values of m.
  template <class N, class Out>
  TS_DEVICE void expand(int lmax, const EdgeGeometry<N> &geometry, Out out, int first,
                        Share share = {}) const {
    Complex<N> power{constant<N>(1), constant<N>(0)};
    for (int m = 0; m <= lmax; ++m) {
      const LegendreStep<T> *step = &legendre[m * kLegendreSteps];
      N below = constant<N>(0);
      N q = constant<N>(step->up);
      // At m = 0 there is one part, which the second store overwrites with the real one.
      const int real = m == 0 ? 0 : -1;
      const int last = m % share.step == share.step - 1 - share.first ? lmax : -1;
      for (int l = m, at = first + m * m + 2 * m; l <= last; at += 2 * l + 1, ++l) {
        out[at] = q * power.im;
        out[at + real] = q * power.re;
        ++step;
        const N above = geometry.unit[2] * step->up * q - below * step->down;
        below = q;
        q = above;
      }
      power = multiply(power, {geometry.unit[0], geometry.unit[1]});
    }
  }

  template <class N, class Array>
  TS_DEVICE void pull_back(int lmax, const EdgeGeometry<N> &geometry, Array by_harmonic,
                           N (&by_unit)[3]) const {
    const N zero = constant<N>(0);
    Complex<N> power{constant<N>(1), zero};
    Complex<N> power_slope{zero, zero};
    for (int m = 0; m <= lmax; ++m) {
      const LegendreStep<T> *next = &legendre[m * kLegendreSteps];
      N q[2] = {zero, constant<N>(next->up)};
      N by_z[2] = {zero, zero};
      Complex<N> sum{zero, zero};
      Complex<N> sum_by_z{zero, zero};
      // At m = 0 the imaginary weight is a stand-in, which meets only zeros below.
      const int real = m == 0 ? 0 : -1;
      for (int l = m, at = m * m + 2 * m; l <= lmax; at += 2 * l + 1, ++l) {
        const Complex<N> weight{by_harmonic[at + real], by_harmonic[at]};
        sum = {sum.re + weight.re * q[1], sum.im + weight.im * q[1]};
        sum_by_z = {sum_by_z.re + weight.re * by_z[1], sum_by_z.im + weight.im * by_z[1]};
        const LegendreStep<T> step = *++next;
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
