// Loops whose bound is either an int, or known to the compiler and then written out in full.
#pragma once

#include "math/number.h"

// For the lambdas that are a loop's body.
#if defined(__CUDACC__)
#define TS_INLINED
#else
#define TS_INLINED __attribute__((always_inline))
#endif

namespace torchsnap {

template <int Value> struct Known {
  TS_DEVICE constexpr operator int() const { return Value; }
};

template <int A, int B> TS_DEVICE Known<A - B> operator-(Known<A> /*a*/, Known<B> /*b*/) {
  return {};
}

// Calls body(i) for i from 1 to `last`.
template <class Body> TS_DEVICE void count_to(int last, Body body) {
  for (int i = 1; i <= last; ++i) {
    body(i);
  }
}

template <int Last, class Body> TS_DEVICE void count_to(Known<Last> last, Body body) {
  if constexpr (Last > 0) {
    count_to(Known<Last - 1>{}, body);
    body(last);
  }
}

// The same from 0.
template <class Body> TS_DEVICE void count_from_zero(int last, Body body) {
  for (int i = 0; i <= last; ++i) {
    body(i);
  }
}

template <int Last, class Body> TS_DEVICE void count_from_zero(Known<Last> last, Body body) {
  body(Known<0>{});
  count_to(last, body);
}

} // namespace torchsnap
