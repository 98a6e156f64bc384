// The number types that the mathematics is written over: a scalar (one CUDA thread), a SIMD
// vector (one CPU core), and dual numbers over either. A "lane" is one centre's share of a number.
#pragma once

#include <cmath>
#include <cstdint>
#include <type_traits>
#include <utility>

#if defined(__CUDACC__)
#define TS_DEVICE __device__ __forceinline__
#define TS_UNROLL _Pragma("unroll")
#define TS_INDEPENDENT
#define TS_OVER_LANES
#define TS_ROLLED
#define TS_KEEP_LOOP _Pragma("unroll 1")
#else
#define TS_DEVICE inline __attribute__((always_inline))
#define TS_UNROLL _Pragma("GCC unroll 16")
#define TS_INDEPENDENT _Pragma("GCC ivdep")   // no turn of this loop reads what another writes
#define TS_OVER_LANES _Pragma("GCC unroll 1") // unrolled first, this loop would stay scalar
#define TS_ROLLED _Pragma("GCC unroll 1")     // the body is too long to repeat
#define TS_KEEP_LOOP
#endif

namespace torchsnap {

using std::int64_t;

inline constexpr double kPi = 3.14159265358979323846;

// Memory of the device that runs the kernel. Under nvcc, reading it from the host does not compile.
template <class T> class Span {
public:
  Span() = default;
  explicit Span(T *data) : data_(data) {}
  template <class U>
    requires std::is_same_v<const U, T>
  Span(Span<U> other) : data_(other.address()) {}

  TS_DEVICE T &operator[](int64_t index) const {
#if defined(__CUDA_ARCH__)
    __builtin_assume(__isGlobal(data_)); // which nvcc cannot see in a sequence of stages
#endif
    return data_[index];
  }
  TS_DEVICE bool present() const { return data_ != nullptr; }
  T *address() const { return data_; }

private:
  T *data_ = nullptr;
};

// The CPU validates every index. A GPU may skip that, so there these two keep accesses in bounds.
TS_DEVICE int64_t bounded_index(int64_t index, [[maybe_unused]] int64_t count) {
#if defined(__CUDACC__)
  index = index < 0 || index >= count ? 0 : index;
#endif
  return index;
}
TS_DEVICE int64_t bounded_offset(int64_t offset, int64_t count) {
  return bounded_index(offset, count + 1);
}

inline constexpr int kCacheLine = 64; // bytes

// Asks a CPU for memory that will be needed soon.
TS_DEVICE void prefetch([[maybe_unused]] const void *address) {
#if !defined(__CUDACC__)
  __builtin_prefetch(address);
#endif
}

TS_DEVICE int lesser(int a, int b) { return a < b ? a : b; }

// A value and its derivatives along some directions.
template <class V, int Directions = 1> struct Dual {
  V value;
  V slope[Directions];

  Dual() = default;
  TS_DEVICE explicit Dual(const V &constant) : value(constant), slope{} {}
  // Left to itself, g++ copies a constant one through the stack, in pieces of 16 bytes.
  TS_DEVICE Dual(const Dual &other) { *this = other; }
  TS_DEVICE Dual &operator=(const Dual &other) { // NOLINT(bugprone-unhandled-self-assignment)
    value = other.value;
    TS_UNROLL
    for (int d = 0; d < Directions; ++d) {
      slope[d] = other.slope[d];
    }
    return *this;
  }
};

template <class N> struct NumberTraits {
  using Lanes = N;
  using Real = std::remove_cvref_t<decltype(std::declval<N>()[0])>;
  static constexpr int directions = 0;
};
template <class N>
  requires std::is_floating_point_v<N>
struct NumberTraits<N> {
  using Lanes = N;
  using Real = N;
  static constexpr int directions = 0;
};
template <class V, int D> struct NumberTraits<Dual<V, D>> {
  using Lanes = V;
  using Real = typename NumberTraits<V>::Real;
  static constexpr int directions = D;
};

template <class N> using RealOf = typename NumberTraits<N>::Real;
template <class N> using LanesOf = typename NumberTraits<N>::Lanes;
template <class N> inline constexpr int kDirections = NumberTraits<N>::directions;
// NOLINTNEXTLINE(bugprone-sizeof-expression): a scalar has one lane
template <class N> inline constexpr int kLanes = sizeof(LanesOf<N>) / sizeof(RealOf<N>);

// How many such numbers a worker can keep in its registers. Only AVX-512 has 32 vectors.
template <class N>
inline constexpr int kRegisters = (sizeof(LanesOf<N>) == 64 ? 32 : 16) / (1 + kDirections<N>);

template <class V>
concept Plain = kDirections<V> == 0;

template <Plain V> TS_DEVICE RealOf<V> lane(const V &v, int index) {
  if constexpr (kLanes<V> == 1) {
    return v;
  } else {
    return v[index];
  }
}

template <Plain V> TS_DEVICE void set_lane(V &v, int index, RealOf<V> x) {
  if constexpr (kLanes<V> == 1) {
    v = x;
  } else {
    v[index] = x;
  }
}

template <Plain V> TS_DEVICE V load_lanes(const RealOf<V> *values) {
  if constexpr (kLanes<V> == 1) {
    return *values;
  } else {
    V v;
    __builtin_memcpy(&v, values, sizeof(V));
    return v;
  }
}

template <Plain V> TS_DEVICE void store_lanes(RealOf<V> *values, const V &v) {
  if constexpr (kLanes<V> == 1) {
    *values = v;
  } else {
    __builtin_memcpy(values, &v, sizeof(V));
  }
}

// Lanes as a number of type N that has no derivatives.
template <class N> TS_DEVICE N lift(const LanesOf<N> &lanes) {
  if constexpr (Plain<N>) {
    return lanes;
  } else {
    return N(lanes);
  }
}

template <class N> TS_DEVICE N constant(RealOf<N> x) { return lift<N>(x - LanesOf<N>{}); }

template <Plain V> TS_DEVICE V primal(const V &v) { return v; }

// What an op returns: a plain number itself, and of a dual number the derivative.
template <Plain V> TS_DEVICE V outcome(const V &v) { return v; }

template <class Mask, Plain V> TS_DEVICE V select(const Mask &mask, const V &yes, const V &no) {
  return mask ? yes : no;
}

template <Plain V> TS_DEVICE V reciprocal(const V &v) { return RealOf<V>(1) / v; }

template <Plain V> TS_DEVICE V square_root(const V &v) {
  V root{};
  for (int l = 0; l < kLanes<V>; ++l) {
    set_lane(root, l, std::sqrt(lane(v, l)));
  }
  return root;
}

// Adding and removing 1.5 * 2^(mantissa bits) rounds on every instruction set.
template <Plain V> TS_DEVICE V nearest_integer(const V &v) {
  using T = RealOf<V>;
  const T shift = sizeof(T) == 8 ? T(6755399441055744.0) : T(12582912.0);
  return (v + shift) - shift;
}

template <int K> inline constexpr double kInverseFactorial = kInverseFactorial<K - 1> / K;
template <> inline constexpr double kInverseFactorial<0> = 1;

// Every second term of the Taylor series of exp from term K on, over x^K. Two such sums are
// independent, and so take half as long as one of all terms.
template <int K, Plain V> TS_DEVICE V exponential_tail(const V &square) {
  using T = RealOf<V>;
  if constexpr (K >= (sizeof(T) == 8 ? 12 : 6)) {
    return constant<V>(T(kInverseFactorial<K>));
  } else {
    return exponential_tail<K + 2>(square) * square + T(kInverseFactorial<K>);
  }
}

// exp(x) = 2^n exp(x - n ln 2), to rounding. It levels off just short of overflow and underflow.
template <Plain V> TS_DEVICE V exponential(V x) {
  using T = RealOf<V>;
  constexpr bool wide = sizeof(T) == 8;
  const V limit = constant<V>(wide ? 700 : 80);
  x = select(x > limit, limit, select(x < -limit, -limit, x));
  if constexpr (kLanes<V> == 1) {
    return std::exp(x);
  } else {
#if !defined(__CUDACC__) // nvcc refuses vector types even here
    using Integers = decltype(x < x);
    const V shifted = x * T(1.4426950408889634) + (wide ? T(6755399441055744.0) : T(12582912.0));
    const V n = shifted - (wide ? T(6755399441055744.0) : T(12582912.0));
    // ln 2 in two parts, of which the first times n is exact.
    const V rest = (x - n * T(0.693359375)) - n * T(-2.1219444005469058277e-4);
    // The low bits of `shifted` are n, and become the exponent of a power of two.
    using Bits __attribute__((vector_size(sizeof(V)))) =
        std::make_unsigned_t<std::remove_cvref_t<decltype(Integers{}[0])>>;
    const Bits power = (reinterpret_cast<Bits>(shifted) + (wide ? 1023U : 127U))
                       << (wide ? 52U : 23U);
    const V square = rest * rest;
    return (exponential_tail<0>(square) + rest * exponential_tail<1>(square)) *
           reinterpret_cast<V>(power);
#endif
  }
}

template <class N> struct Complex {
  N re, im;
};

template <class N> TS_DEVICE Complex<N> multiply(const Complex<N> &a, const Complex<N> &b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// (-1)^k pi^(2k + Parity) / (2k + Parity)!, the Taylor coefficients of cos(pi x) and sin(pi x).
template <int Parity, int K>
inline constexpr double kTaylor =
    -kTaylor<Parity, K - 1> * kPi * kPi / ((2 * K + Parity) * (2 * K + Parity - 1));
template <int Parity> inline constexpr double kTaylor<Parity, 0> = Parity == 1 ? kPi : 1.0;

// Every second term from K on, as for the exponential.
template <int Parity, int K, Plain V> TS_DEVICE V taylor_tail(const V &fourth) {
  using T = RealOf<V>;
  constexpr int last = sizeof(T) == 8 ? 10 : 6;
  if constexpr (K + 2 > last) {
    return constant<V>(T(kTaylor<Parity, K>));
  } else {
    return taylor_tail<Parity, K + 2>(fourth) * fourth + T(kTaylor<Parity, K>);
  }
}

// exp(i pi x) for |x| <= 1/2, to rounding.
template <Plain V> TS_DEVICE Complex<V> half_turn(const V &x) {
  const V square = x * x;
  const V fourth = square * square;
  return {taylor_tail<0, 0>(fourth) + square * taylor_tail<0, 1>(fourth),
          x * (taylor_tail<1, 0>(fourth) + square * taylor_tail<1, 1>(fourth))};
}

} // namespace torchsnap
