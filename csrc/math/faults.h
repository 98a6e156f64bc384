// How a kernel reports bad input: one word that holds a cause and the index where it was met.
#pragma once

#include "math/number.h"

namespace torchsnap {

enum class Fault : std::uint8_t {
  None,
  Element,
  Position,
  Point,
  Cell,
  SingularCell,
  Images,
  Batch,
  Offsets,
  Order,
  Neighbor,
  Centre,
  CentreType,
  AtomType,
  Target,
  EdgeValue,
};

inline constexpr int kFaultKinds = 16;

// Any one of several faults may win.
TS_DEVICE void report(Span<int64_t> status, Fault fault, int64_t index) {
  const int64_t word = index * kFaultKinds + static_cast<int64_t>(fault);
#if defined(__CUDACC__)
  status[0] = word;
#else
  __atomic_store_n(&status[0], word, __ATOMIC_RELAXED);
#endif
}

template <class T> TS_DEVICE bool is_finite(T x) { return x - x == 0; }

} // namespace torchsnap
