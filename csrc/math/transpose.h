// Between lanes of centres and arrays that have a row for each centre or edge.
#pragma once

#include "math/number.h"

namespace torchsnap {

#if !defined(__CUDACC__)
// x86 shuffles are cheap within 16 bytes, and for whole such blocks.
template <class V> inline constexpr int kBlockLanes = 16 / sizeof(RealOf<V>);

// In each block, interleaves the lanes of a and b from the block's lane First on.
template <int First, class V, int... I>
TS_DEVICE V interleave(const V &a, const V &b, std::integer_sequence<int, I...> /*lanes*/) {
  constexpr int block = kBlockLanes<V>;
  return __builtin_shufflevector(
      a, b, (I / block * block + First + I % block / 2 + I % 2 * kLanes<V>)...);
}

// Swaps the lanes of a that have the bit Distance with those of b that lack it.
template <int Distance, class V, int... I>
TS_DEVICE void swap_blocks(V &a, V &b, std::integer_sequence<int, I...> /*lanes*/) {
  const V low =
      __builtin_shufflevector(a, b, ((I & Distance) != 0 ? kLanes<V> + I - Distance : I)...);
  b = __builtin_shufflevector(a, b, ((I & Distance) != 0 ? kLanes<V> + I : I + Distance)...);
  a = low;
}

template <int Distance, class V> TS_DEVICE void transpose_blocks(V *square) {
  if constexpr (Distance < kLanes<V>) {
    TS_UNROLL
    for (int i = 0; i < kLanes<V>; ++i) {
      if ((i & Distance) == 0) {
        swap_blocks<Distance>(square[i], square[i + Distance],
                              std::make_integer_sequence<int, kLanes<V>>());
      }
    }
    transpose_blocks<2 * Distance>(square);
  }
}
#endif

// Lane l of vector i becomes lane i of vector l, for as many vectors as there are lanes.
template <Plain V> TS_DEVICE void transpose(V *square) {
#if !defined(__CUDACC__)
  constexpr int lanes = kLanes<V>;
  if constexpr (lanes > 1) {
    constexpr int block = kBlockLanes<V>;
    constexpr auto all = std::make_integer_sequence<int, lanes>();
    TS_UNROLL
    for (int round = 1; round < block; round *= 2) {
      V next[lanes];
      TS_UNROLL
      for (int i = 0; i < lanes; i += 2) {
        const int first = i / block * block + i % block / 2;
        next[i] = interleave<0>(square[first], square[first + block / 2], all);
        next[i + 1] = interleave<block / 2>(square[first], square[first + block / 2], all);
      }
      TS_UNROLL
      for (int i = 0; i < lanes; ++i) {
        square[i] = next[i];
      }
    }
    transpose_blocks<block>(square);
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
