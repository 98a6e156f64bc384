// SNAP on one edge: the map to the 3-sphere, the factors of the moments, and the gradient.
//
// With Cayley-Klein parameters a, b and X = 2|a|^2 - 1, every entry of a Wigner matrix is
// a^s b^t (up to conjugates) times a polynomial in X. So the density is known from the moments
//     sum over edges of  w * {Re, Im}(a^s) * T_k(X) * {Re, Im}(b^t),     s + t + 2k <= twojmax,
// with T_k the Chebyshev polynomials. They are summed as [s][k][part of a^s][t][part of b^t], and
// their adjoints are read as [t][s][k][part of a^s][part of b^t]. A zeroth power has one part.
#pragma once

#include "math/edge_weights.h"
#include "math/moments.h"
#include "math/unrolling.h"

namespace torchsnap {

template <class T> struct SnapPair {
  T cutoff, weight;
  T inner_centre, inner_rate; // S and 1 / D of the inner switching
};

template <class N> struct SpherePoint {
  EdgeGeometry<N> geometry;
  Complex<N> a, b;
  N sine, x;            // sin(theta), and X
  N fraction, per_span; // (r - rmin0) / (cutoff - rmin0), and its derivative by r
  N weight;             // the element's, times the edge's
  N outer, outer_slope; // the slope is by `fraction`
  N inner, inner_slope; // the slope is by r
};

// A sum over the moments of one part of b^t, and its derivatives by a and X.
template <class N> struct PartialSum {
  N value, by_x;
  Complex<N> by_a;
};

// One entry of a Wigner matrix, times the weight: a series over the factors of a^s, times b^t.
// A sign is -1 for the conjugate, and 0 for a zeroth power, which has no imaginary part.
// Its twin has conj(b^t) in place of b^t, so it is made of the same four real products.
template <class T> struct WignerEntry {
  int left, right; // the factors Re(a^s) T_0 and Re(b^t)
  int first_term, end_term;
  int parts_a, parts_b;
  T sign_a, sign_b;
  int place, twin;    // in the half layout of math/snap.h; -1 for no twin
  T twin_re, twin_im; // signs
};

template <class T> struct SnapEdge {
  int twojmax = 0;
  int types = 0;
  T rfac0 = 0;
  T rmin0 = 0;
  bool outer_switch = false;
  bool inner_switch = false;
  bool same_for_all = false;     // every pair of types has the same parameters
  Span<const SnapPair<T>> pairs; // [centre type][neighbour type]
  int entry_count = 0;
  Span<const WignerEntry<T>> entries;
  Span<const T> series;

  template <class N> using Point = SpherePoint<N>;

  template <class N, class Team>
  TS_DEVICE void locate(const Team &team, const Job<T> &job, int /*channel*/,
                        const Slot<Team::lanes> &slot, Point<N> &point) const {
    point = on_sphere<N>(team, job, slot);
  }

  // Factors: 1, Re b, Im b, Re b^2, ... and then w {Re, Im}(a^s) T_k as [s][k][part].
  template <class N, class Team, class Out>
  TS_DEVICE void factors(const Team & /*team*/, const Job<T> & /*job*/, int /*channel*/,
                         const Slot<Team::lanes> & /*slot*/, const Point<N> &point, Share share,
                         Out out) const {
    if (share.first > 0) {
      return;
    }
    Complex<N> power = point.b;
    out[0] = constant<N>(1);
    for (int t = 1; t <= twojmax; ++t) {
      out[2 * t - 1] = power.re;
      out[2 * t] = power.im;
      power = multiply(power, point.b);
    }

    int next = 2 * twojmax + 1;
    const N twice_x = point.x * T(2);
    power = {point.weight * point.outer * point.inner * point.geometry.counts, constant<N>(0)};
    for (int s = 0; s <= twojmax; ++s) {
      N chebyshev = constant<N>(1);
      N previous = point.x;
      for (int degree = s; degree <= twojmax; degree += 2) {
        out[next++] = power.re * chebyshev;
        if (s > 0) {
          out[next++] = power.im * chebyshev;
        }
        const N following = twice_x * chebyshev - previous;
        previous = chebyshev;
        chebyshev = following;
      }
      power = multiply(power, point.a);
    }
  }

  int gradient_scratch(const Job<T> & /*job*/, const Expansion<T> & /*expansion*/) const {
    return 0;
  }

  // Differentiates w * P(a, b, X), where P has the adjoint moments as coefficients. All powers
  // come from recurrences, so nothing but the coefficients is read from memory.
  template <class N, class Team, int L, class Adjoint>
  TS_DEVICE void gradient(const Team &team, const Job<T> &job, const Expansion<T> & /*expansion*/,
                          int /*channel*/, const Slot<L> &slot, const Point<N> &point,
                          Adjoint adjoint, Adjoint /*scratch*/) const {
    // Written out, the sums share their powers and skip what is zero. From 8 on, that much code
    // is slower than the loops.
    if constexpr (Plain<N> && L > 1) {
      if (twojmax == 6) {
        return differentiate(team, job, slot, point, adjoint, Known<6>{});
      }
    }
    differentiate(team, job, slot, point, adjoint, twojmax);
  }

  // out[Stride * i + axis] = the derivative of number i of u, from factors that carry theirs.
  template <int Stride, class Factors, class Vectors>
  TS_DEVICE void differentiate_basis(const Expansion<T> & /*expansion*/, int /*channel*/,
                                     Factors factor, Share share, Vectors out) const {
    using N = std::remove_reference_t<decltype(factor[0])>;
    for (int i = share.first; i < entry_count; i += share.step) {
      const WignerEntry<T> entry = entries[i];
      Complex<N> left{};
      Factors power = factor.from(entry.left);
      for (int k = entry.first_term; k < entry.end_term; ++k, power = power.from(entry.parts_a)) {
        left.re += power[0] * series[k];
        left.im += power[entry.parts_a - 1] * (series[k] * entry.sign_a);
      }
      const Complex<N> right{factor[entry.right],
                             factor[entry.right + entry.parts_b - 1] * entry.sign_b};
      const N re_re = left.re * right.re;
      const N im_im = left.im * right.im;
      const N re_im = left.re * right.im;
      const N im_re = left.im * right.re;
      store_slopes(re_re - im_im, out.from(Stride * entry.place));
      store_slopes(im_re + re_im, out.from(Stride * (entry.place + 1)));
      if (entry.twin >= 0) {
        store_slopes((re_re + im_im) * entry.twin_re, out.from(Stride * entry.twin));
        store_slopes((im_re - re_im) * entry.twin_im, out.from(Stride * (entry.twin + 1)));
      }
    }
  }

private:
  template <class N, class Team, int L, class Adjoint, class Degree>
  TS_DEVICE void differentiate(const Team &team, const Job<T> &job, const Slot<L> &slot,
                               const SpherePoint<N> &point, Adjoint adjoint, Degree degree) const {
    PartialSum<N> total[1];
    sum_over_a(adjoint, degree, point, total);
    PartialSum<N> &sum = total[0];
    Complex<N> by_b{};
    Complex<N> power{constant<N>(1), constant<N>(0)};
    count_to(degree, [&](auto t) TS_INLINED {
      PartialSum<N> parts[2];
      sum_over_a(adjoint, degree - t, point, parts);
      add_power_slope(by_b, parts[0].value, parts[1].value, {power.re * T(t), power.im * T(t)});
      power = t == 1 ? point.b : multiply(power, point.b);
      add_dot(sum.value, parts[0].value, parts[1].value, power);
      add_dot(sum.by_x, parts[0].by_x, parts[1].by_x, power);
      add_dot(sum.by_a.re, parts[0].by_a.re, parts[1].by_a.re, power);
      add_dot(sum.by_a.im, parts[0].by_a.im, parts[1].by_a.im, power);
    });
    // X = 1 - 2|b|^2
    by_b.re += sum.by_x * point.b.re * T(-4);
    by_b.im += sum.by_x * point.b.im * T(-4);
    store_gradient(team, job, slot, point, sum.value, sum.by_a, by_b);
  }

  template <class N, class Team>
  TS_DEVICE SpherePoint<N> on_sphere(const Team &team, const Job<T> &job,
                                     const Slot<Team::lanes> &slot) const {
    using V = LanesOf<N>;
    const SnapPair<V> pair = load_pair<V>(team, job.graph, slot);
    N settings[2] = {lift<N>(pair.cutoff), lift<N>(pair.weight)};
    if (job.columns == 5) {
      load_columns(job, slot, 3, settings);
    }
    const N cutoff = settings[0];
    const auto usable = (primal(cutoff) > T(0)) & (primal(cutoff) != rmin0);

    SpherePoint<N> point;
    point.weight = settings[1];
    if (job.weight_count > 0) {
      point.weight = load_sole_weight<N>(job, slot) * pair.weight;
    }
    point.geometry = load_geometry<N>(job, slot, select(usable, primal(cutoff), V{}));
    point.per_span =
        reciprocal(select(point.geometry.counts > T(0), cutoff - rmin0, constant<N>(1)));
    point.fraction = (point.geometry.length - rmin0) * point.per_span * point.geometry.counts;

    // a and b carry the sign of sin(theta), which makes them periodic in theta with period pi.
    const N turns = point.fraction * rfac0;
    const N reduced = turns - nearest_integer(primal(turns));
    const V sign = select(primal(reduced) < T(0), constant<V>(-1), constant<V>(1));
    const Complex<N> angle = half_turn(reduced);
    const N *unit = point.geometry.unit;
    point.sine = angle.im * sign;
    point.a = {angle.re * sign, -(unit[2] * point.sine)};
    point.b = {unit[1] * point.sine, -(unit[0] * point.sine)};
    point.x = (point.b.re * point.b.re + point.b.im * point.b.im) * T(-2) + T(1);
    set_switches(point, pair);
    return point;
  }

  template <class V, class Team>
  TS_DEVICE SnapPair<V> load_pair(const Team &team, const Graph &graph,
                                  const Slot<Team::lanes> &slot) const {
    const SnapPair<T> any = pairs[0];
    SnapPair<V> lanes{constant<V>(any.cutoff), constant<V>(any.weight),
                      constant<V>(any.inner_centre), constant<V>(any.inner_rate)};
    for (int l = 0; !same_for_all && l < Team::lanes; ++l) {
      if (slot.edge[l] >= 0) {
        const int64_t neighbor_type = graph.neighbor_type(slot.edge[l]);
        const SnapPair<T> pair = pairs[graph.centre_types[team.centre[l]] * types + neighbor_type];
        set_lane(lanes.cutoff, l, pair.cutoff);
        set_lane(lanes.weight, l, pair.weight);
        set_lane(lanes.inner_centre, l, pair.inner_centre);
        set_lane(lanes.inner_rate, l, pair.inner_rate);
      }
    }
    return lanes;
  }

  template <class N>
  TS_DEVICE void set_switches(SpherePoint<N> &point, const SnapPair<LanesOf<N>> &pair) const {
    const N zero = constant<N>(0);
    point.outer = point.inner = constant<N>(1);
    point.outer_slope = point.inner_slope = zero;
    if (outer_switch) {
      // (1 + cos(pi f)) / 2 = cos^2(pi f / 2)
      const auto active = primal(point.geometry.length) > rmin0;
      const Complex<N> angle = half_turn(select(active, point.fraction * T(0.5), zero));
      point.outer = angle.re * angle.re;
      point.outer_slope = angle.re * angle.im * T(-kPi);
    }
    if (inner_switch) {
      const N half = (point.geometry.length - pair.inner_centre) * pair.inner_rate * T(0.5);
      const auto active = primal(half) * primal(half) < T(0.25);
      const Complex<N> angle = half_turn(select(active, half, zero));
      const N flat = select(primal(half) > T(0), constant<N>(1), zero);
      point.inner = select(active, angle.im * T(0.5) + T(0.5), flat);
      point.inner_slope = select(active, angle.re * pair.inner_rate * T(kPi / 4), zero);
    }
  }

  template <class N>
  TS_DEVICE static void add_dot(N &sum, const N &of_re, const N &of_im, const Complex<N> &z) {
    sum += of_re * z.re;
    sum += of_im * z.im;
  }

  // Adds the gradient by (Re z, Im z) of of_re * Re(z^n) + of_im * Im(z^n), given n z^(n-1).
  template <class N>
  TS_DEVICE static void add_power_slope(Complex<N> &sum, const N &of_re, const N &of_im,
                                        const Complex<N> &slope) {
    add_dot(sum.re, of_re, of_im, slope);
    add_dot(sum.im, of_im, -of_re, slope);
  }

  // Sums Width interleaved Chebyshev series up to T_(degree / 2), and moves `adjoint` past them.
  template <int Width, class N, class Adjoint>
  TS_DEVICE static void sum_over_x(Adjoint &adjoint, int degree, const N &x, N (&value)[Width],
                                   N (&slope)[Width]) {
    TS_UNROLL
    for (int i = 0; i < Width; ++i) {
      slope[i] = degree >= 2 ? adjoint[Width + i] : constant<N>(0);
      value[i] = degree >= 2 ? adjoint[i] + slope[i] * x : adjoint[i];
    }
    const N twice_x = x * T(2);
    // T_k' = k U_(k-1); both kinds follow the same recurrence.
    N first_kind[2] = {constant<N>(1), x};
    N second_kind[2] = {constant<N>(0), constant<N>(1)};
    for (int k = 2; 2 * k <= degree; ++k) {
      const N chebyshev = twice_x * first_kind[1] - first_kind[0];
      const N other = twice_x * second_kind[1] - second_kind[0];
      const N derivative = other * T(k);
      first_kind[0] = first_kind[1];
      first_kind[1] = chebyshev;
      second_kind[0] = second_kind[1];
      second_kind[1] = other;
      TS_UNROLL
      for (int i = 0; i < Width; ++i) {
        value[i] += adjoint[k * Width + i] * chebyshev;
        slope[i] += adjoint[k * Width + i] * derivative;
      }
    }
    adjoint = adjoint.from((degree / 2 + 1) * Width);
  }

  template <int Parts, class N, class Adjoint, class Degree>
  TS_DEVICE static void sum_over_a(Adjoint &adjoint, Degree degree, const SpherePoint<N> &point,
                                   PartialSum<N> (&sums)[Parts]) {
    N value0[Parts];
    N slope0[Parts];
    sum_over_x(adjoint, degree, point.x, value0, slope0);
    TS_UNROLL
    for (int p = 0; p < Parts; ++p) {
      sums[p] = PartialSum<N>{value0[p], slope0[p], Complex<N>{}};
    }
    Complex<N> power{constant<N>(1), constant<N>(0)};
    count_to(degree, [&](auto s) TS_INLINED {
      N value[2 * Parts];
      N slope[2 * Parts];
      sum_over_x(adjoint, degree - s, point.x, value, slope);
      const Complex<N> power_slope{power.re * T(s), power.im * T(s)};
      power = s == 1 ? point.a : multiply(power, point.a);
      TS_UNROLL
      for (int p = 0; p < Parts; ++p) {
        add_dot(sums[p].value, value[p], value[Parts + p], power);
        if (degree - s >= 2) {
          add_dot(sums[p].by_x, slope[p], slope[Parts + p], power);
        }
        if (s == 1) {
          sums[p].by_a = {value[p], value[Parts + p]};
        } else {
          add_power_slope(sums[p].by_a, value[p], value[Parts + p], power_slope);
        }
      }
    });
  }

  template <class N, class Team, int L>
  TS_DEVICE void store_gradient(const Team &team, const Job<T> &job, const Slot<L> &slot,
                                const SpherePoint<N> &point, const N &value, const Complex<N> &by_a,
                                const Complex<N> &by_b) const {
    const EdgeGeometry<N> &geometry = point.geometry;
    const N switches = point.outer * point.inner;
    const N w = point.weight * switches;
    // The derivatives by sin(theta) times the unit vector.
    const N by_axis[3] = {-by_b.im, by_b.re, -by_a.im};
    const N by_sine = by_axis[0] * geometry.unit[0] + by_axis[1] * geometry.unit[1] +
                      by_axis[2] * geometry.unit[2];
    const N by_theta = by_sine * point.a.re - by_a.re * point.sine;
    const N weighted = value * point.weight;
    const N by_fraction =
        w * by_theta * (rfac0 * T(kPi)) + weighted * point.inner * point.outer_slope;
    const N by_length = by_fraction * point.per_span + weighted * point.outer * point.inner_slope;
    const N scale = w * point.sine;
    const N by_unit[3] = {by_axis[0] * scale, by_axis[1] * scale, by_axis[2] * scale};
    store_vector_gradient(job, slot, geometry, by_length, by_unit);
    if (job.columns == 5) {
      const N by_settings[2] = {-(by_fraction * point.fraction * point.per_span),
                                value * switches * geometry.counts};
      store_columns(job, slot, 3, by_settings);
    }
    if (job.weight_count > 0) {
      // Read again, since a GPU has no register to keep it in.
      const LanesOf<N> of_element = load_pair<LanesOf<N>>(team, job.graph, slot).weight;
      const N by_weight = value * switches * (geometry.counts * of_element);
      store_weight_gradient<N>(job, slot, [&](int /*k*/) { return by_weight; });
    }
  }
};

} // namespace torchsnap
