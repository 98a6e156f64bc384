// Spherical harmonics of an edge's unit vector, and their adjoint.
//
//     Y_lm = Q_lm(z) (x + i y)^m,          Q_lm = up_lm z Q_(l-1)m - down_lm Q_(l-2)m
//
// Harmonic l starts at l^2 and goes Y_l0, Re Y_l1, Im Y_l1, ...
#pragma once

#include "math/edge_lanes.h"
#include "math/unrolling.h"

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
    const N x = geometry.unit[0];
    const N y = geometry.unit[1];
    const N z = geometry.unit[2];
    const LegendreStep<T> *steps = &legendre[0];
    with_degree<N>(lmax, [&](auto degree) TS_INLINED {
      Complex<N> power{constant<N>(1), constant<N>(0)};
      count_from_zero(degree, [&](auto m) TS_INLINED {
        if (m % share.step == share.step - 1 - share.first) {
          const LegendreStep<T> *step = steps + m * kLegendreSteps;
          N below = constant<N>(0);
          N q = constant<N>(step->up);
          count_from_zero(degree - m, [&](auto i) TS_INLINED {
            const int at = first + (m + i) * (m + i) + 2 * m;
            out[at] = m == 0 ? q : q * power.im;
            if (m > 0) {
              out[at - 1] = q * power.re;
            }
            const N above = z * step[i + 1].up * q - below * step[i + 1].down;
            below = q;
            q = above;
          });
        }
        power = m == 0 ? Complex<N>{x, y} : multiply(power, {x, y});
      });
    });
  }

  template <class N, class Array>
  TS_DEVICE void pull_back(int lmax, const EdgeGeometry<N> &geometry, Array by_harmonic,
                           N (&by_unit)[3]) const {
    const N zero = constant<N>(0);
    const N z = geometry.unit[2];
    with_degree<N>(lmax, [&](auto degree) TS_INLINED {
      Complex<N> power{constant<N>(1), zero};
      Complex<N> power_slope{zero, zero};
      count_from_zero(degree, [&](auto m) TS_INLINED {
        const LegendreStep<T> *steps = &legendre[m * kLegendreSteps];
        N q[2] = {zero, constant<N>(steps->up)};
        N by_z[2] = {zero, zero};
        Complex<N> sum{zero, zero};
        Complex<N> sum_by_z{zero, zero};
        count_from_zero(degree - m, [&](auto i) TS_INLINED {
          // At m = 0 the imaginary weight is a stand-in, which is not used below.
          const int at = (m + i) * (m + i) + 2 * m;
          const Complex<N> weight{by_harmonic[m == 0 ? at : at - 1], by_harmonic[at]};
          sum = {sum.re + weight.re * q[1], sum.im + weight.im * q[1]};
          sum_by_z = {sum_by_z.re + weight.re * by_z[1], sum_by_z.im + weight.im * by_z[1]};
          const LegendreStep<T> step = steps[i + 1];
          const N above = z * step.up * q[1] - q[0] * step.down;
          const N above_by_z = (q[1] + z * by_z[1]) * step.up - by_z[0] * step.down;
          q[0] = q[1];
          q[1] = above;
          by_z[0] = by_z[1];
          by_z[1] = above_by_z;
        });
        if (m == 0) {
          by_unit[2] += sum_by_z.re;
        } else {
          by_unit[0] += sum.re * power_slope.re + sum.im * power_slope.im;
          by_unit[1] += sum.im * power_slope.re - sum.re * power_slope.im;
          by_unit[2] += sum_by_z.re * power.re + sum_by_z.im * power.im;
        }
        power_slope = {power.re * T(m + 1), power.im * T(m + 1)};
        power = multiply(power, {geometry.unit[0], geometry.unit[1]});
      });
    });
  }

private:
  // These loops are so short that the CPU gains by writing them out for the usual values of lmax.
  template <class N, class Body> TS_DEVICE static void with_degree(int lmax, Body body) {
    if constexpr (Plain<N> && kLanes<N> > 1) {
      switch (lmax) {
      case 3:
        return body(Known<3>{});
      case 4:
        return body(Known<4>{});
      case 5:
        return body(Known<5>{});
      case 6:
        return body(Known<6>{});
      default:
        break;
      }
    }
    body(lmax);
  }
};

} // namespace torchsnap
