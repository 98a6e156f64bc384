// Between lanes of centres and arrays that have a row for each centre or edge.
#pragma once

#include "math/number.h"

namespace torchsnap {

#if !defined(__CUDACC__)
// Interleaves the lanes of a and b, from lane First on.
template <int First, class V, int... I>
TS_DEVICE V interleave(const V &a, const V &b, std::integer_sequence<int, I...> /*lanes*/) {
  return __builtin_shufflevector(a, b, (First + I / 2 + I % 2 * kLanes<V>)...);
}
#endif

// Lane l of vector i becomes lane i of vector l, for as many vectors as there are lanes.
template <Plain V> TS_DEVICE void transpose(V *square) {
#if !defined(__CUDACC__)
  constexpr int lanes = kLanes<V>;
  if constexpr (lanes > 1) {
    TS_UNROLL
    for (int round = 1; round < lanes; round *= 2) {
      V next[lanes];
      TS_UNROLL
      for (int i = 0; i < lanes / 2; ++i) {
        constexpr auto all = std::make_integer_sequence<int, lanes>();
        next[2 * i] = interleave<0>(square[i], square[i + lanes / 2], all);
        next[2 * i + 1] = interleave<lanes / 2>(square[i], square[i + lanes / 2], all);
      }
      TS_UNROLL
      for (int i = 0; i < lanes; ++i) {
        square[i] = next[i];
      }
    }
  }
#endif
}

// rows[l][k] = lane l of value(k) for k from begin to end, for the rows that are not null.
template <Plain V, class Value>
TS_DEVICE void store_rows(RealOf<V> *const (&rows)[kLanes<V>], int begin, int end, Value value) {
  constexpr int lanes = kLanes<V>;
  if (end - begin < lanes) {
    for (int k = begin; k < end; ++k) {
      const V column = value(k);
      for (int l = 0; l < lanes; ++l) {
        if (rows[l] != nullptr) {
          rows[l][k] = lane(column, l);
        }
      }
    }
    return;
  }
  for (int k = begin; k < end; k += lanes) {
    const int first = k + lanes < end ? k : end - lanes; // the last square overlaps the one before
    V square[lanes];
    TS_UNROLL
    for (int i = 0; i < lanes; ++i) {
      square[i] = value(first + i);
    }
    transpose(square);
    TS_UNROLL
    for (int l = 0; l < lanes; ++l) {
      if (rows[l] != nullptr) {
        store_lanes(rows[l] + first, square[l]);
      }
    }
  }
}

// The inverse: take(k, column) gets rows[l][k] in lane l, and zero for a row that is null.
template <Plain V, class Take>
TS_DEVICE void load_rows(const RealOf<V> *const (&rows)[kLanes<V>], int begin, int end, Take take) {
  constexpr int lanes = kLanes<V>;
  if (end - begin < lanes) {
    for (int k = begin; k < end; ++k) {
      V column{};
      for (int l = 0; l < lanes; ++l) {
        set_lane(column, l, rows[l] == nullptr ? 0 : rows[l][k]);
      }
      take(k, column);
    }
    return;
  }
  for (int k = begin; k < end; k += lanes) {
    const int first = k + lanes < end ? k : end - lanes;
    V square[lanes];
    TS_UNROLL
    for (int l = 0; l < lanes; ++l) {
      square[l] = rows[l] == nullptr ? V{} : load_lanes<V>(rows[l] + first);
    }
    transpose(square);
    TS_UNROLL
    for (int i = 0; i < lanes; ++i) {
      take(first + i, square[i]);
    }
  }
}

} // namespace torchsnap
