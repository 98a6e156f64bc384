// Arithmetic of dual numbers. Running a kernel on them gives its directional derivative.
#pragma once

#include "math/number.h"

namespace torchsnap {

// f(x), given its value and its derivative at x.
template <class V, int D, class Factor>
TS_DEVICE Dual<V, D> chain(const Dual<V, D> &x, const V &value, const Factor &derivative) {
  Dual<V, D> result(value);
  TS_UNROLL
  for (int d = 0; d < D; ++d) {
    result.slope[d] = x.slope[d] * derivative;
  }
  return result;
}

template <class V, int D> TS_DEVICE Dual<V, D> operator-(const Dual<V, D> &a) {
  return chain(a, -a.value, RealOf<V>(-1));
}

template <class V, int D> TS_DEVICE Dual<V, D> &operator+=(Dual<V, D> &a, const Dual<V, D> &b) {
  a.value += b.value;
  TS_UNROLL
  for (int d = 0; d < D; ++d) {
    a.slope[d] += b.slope[d];
  }
  return a;
}

template <class V, int D> TS_DEVICE Dual<V, D> operator+(Dual<V, D> a, const Dual<V, D> &b) {
  return a += b;
}

template <class V, int D> TS_DEVICE Dual<V, D> operator-(Dual<V, D> a, const Dual<V, D> &b) {
  return a += -b;
}

template <class V, int D> TS_DEVICE Dual<V, D> operator*(const Dual<V, D> &a, const Dual<V, D> &b) {
  Dual<V, D> result(a.value * b.value);
  TS_UNROLL
  for (int d = 0; d < D; ++d) {
    result.slope[d] = a.value * b.slope[d] + a.slope[d] * b.value;
  }
  return result;
}

template <class V, int D, Plain C> TS_DEVICE Dual<V, D> operator+(Dual<V, D> a, const C &c) {
  a.value += c;
  return a;
}

template <class V, int D, Plain C> TS_DEVICE Dual<V, D> operator-(Dual<V, D> a, const C &c) {
  a.value -= c;
  return a;
}

template <class V, int D, Plain C> TS_DEVICE Dual<V, D> operator*(const Dual<V, D> &a, const C &c) {
  return chain(a, a.value * c, c);
}

template <class V, int D> TS_DEVICE V primal(const Dual<V, D> &a) { return a.value; }

// The value (0) or a slope (from 1 on) of any number.
template <class N> TS_DEVICE LanesOf<N> &component(N &number, int index) {
  if constexpr (Plain<N>) {
    return number;
  } else {
    return index == 0 ? number.value : number.slope[index - 1];
  }
}

template <class V> TS_DEVICE V outcome(const Dual<V, 1> &a) { return a.slope[0]; }

template <class V, int D, class Out> TS_DEVICE void store_slopes(const Dual<V, D> &a, Out out) {
  TS_UNROLL
  for (int d = 0; d < D; ++d) {
    out[d] = a.slope[d];
  }
}

template <class Mask, class V, int D>
TS_DEVICE Dual<V, D> select(const Mask &mask, const Dual<V, D> &yes, const Dual<V, D> &no) {
  Dual<V, D> result(select(mask, yes.value, no.value));
  TS_UNROLL
  for (int d = 0; d < D; ++d) {
    result.slope[d] = select(mask, yes.slope[d], no.slope[d]);
  }
  return result;
}

template <class V, int D> TS_DEVICE Dual<V, D> reciprocal(const Dual<V, D> &a) {
  const V inverse = reciprocal(a.value);
  return chain(a, inverse, -inverse * inverse);
}

template <class V, int D> TS_DEVICE Dual<V, D> square_root(const Dual<V, D> &a) {
  const V root = square_root(a.value);
  return chain(a, root, RealOf<V>(0.5) / root);
}

template <class V, int D> TS_DEVICE Dual<V, D> exponential(const Dual<V, D> &a) {
  const V value = exponential(a.value);
  return chain(a, value, value);
}

template <class V, int D> TS_DEVICE Complex<Dual<V, D>> half_turn(const Dual<V, D> &x) {
  const Complex<V> turn = half_turn(x.value);
  const auto pi = RealOf<V>(kPi);
  return {chain(x, turn.re, -pi * turn.im), chain(x, turn.im, pi * turn.re)};
}

} // namespace torchsnap
