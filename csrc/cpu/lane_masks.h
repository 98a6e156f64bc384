// Turns a SIMD comparison into a list of the lanes that passed it, without branches.
#pragma once

#include <array>
#include <bit>

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "cpu/simd.h"

// These differ by instruction set, so each object file must keep its own.
namespace torchsnap {
namespace { // NOLINT(misc-anonymous-namespace-in-header)

using Doubles = double __attribute__((vector_size(TS_SIMD_BYTES)));
using Keys = std::uint64_t __attribute__((vector_size(TS_SIMD_BYTES)));
using Indices = std::uint32_t __attribute__((vector_size(TS_SIMD_BYTES / 2)));
constexpr int kWidth = kLanes<Doubles>;

#if TS_SIMD_BYTES == 64
// One bit for each lane of a comparison.
template <class Mask> TS_DEVICE unsigned to_bits(const Mask &mask) {
  return _mm512_movepi64_mask(reinterpret_cast<__m512i>(mask));
}

// The lanes whose bits are set, first.
TS_DEVICE Indices set_lanes(unsigned bits) {
  return reinterpret_cast<Indices>(
      _mm256_maskz_compress_epi32(bits, _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7)));
}
#else
template <class Mask> TS_DEVICE unsigned to_bits(const Mask &mask) {
#if TS_SIMD_BYTES == 32
  return _mm256_movemask_pd(reinterpret_cast<__m256d>(mask));
#else
  return (mask[0] & 1U) | (mask[1] & 2U);
#endif
}

TS_DEVICE Indices set_lanes(unsigned bits) {
  static constexpr auto table = [] {
    std::array<std::array<std::uint32_t, kWidth>, 1U << kWidth> lanes{};
    for (unsigned pattern = 0; pattern < lanes.size(); ++pattern) {
      for (unsigned lane = 0, count = 0; lane < kWidth; ++lane) {
        if ((pattern >> lane & 1U) != 0) {
          lanes[pattern][count++] = lane;
        }
      }
    }
    return lanes;
  }();
  return load_lanes<Indices>(table[bits].data());
}
#endif

// The bits of the lanes below `count`.
TS_DEVICE unsigned first_lanes(int64_t count) {
  return (1U << (count < kWidth ? count : kWidth)) - 1;
}

// Writes first + l for each lane l whose bit is set, and returns how many. `out` must have room for
// a whole vector.
TS_DEVICE int list_lanes(unsigned bits, int64_t first, std::uint32_t *out) {
  store_lanes<Indices>(out, set_lanes(bits) + static_cast<std::uint32_t>(first));
  return std::popcount(bits);
}

} // namespace
} // namespace torchsnap
