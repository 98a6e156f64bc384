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

// An op's status is the fault, then a word for the GPU's number of edges, and then whether
// a pair is within the range of a core repulsion.
inline constexpr int kCoreWord = 2;
inline constexpr int kStatusWords = 3;

// A store that several workers may make at once.
TS_DEVICE void set_word(Span<int64_t> status, int index, int64_t word) {
#if defined(__CUDACC__)
  atomicExch(reinterpret_cast<unsigned long long *>(&status[index]), word);
#else
  __atomic_store_n(&status[index], word, __ATOMIC_RELAXED);
#endif
}

// Any one of several faults may win.
TS_DEVICE void report(Span<int64_t> status, Fault fault, int64_t index) {
  set_word(status, 0, index * kFaultKinds + static_cast<int64_t>(fault));
}

template <class T> TS_DEVICE bool is_finite(T x) { return x - x == 0; }

} // namespace torchsnap
