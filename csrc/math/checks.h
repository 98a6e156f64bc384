// Small kernels that check an op's input, and report what is wrong with it.
#pragma once

#include "math/faults.h"

namespace torchsnap {

// types[atom] = the position of numbers[atom] in `known`
struct FindTypes {
  Span<const int64_t> numbers, known;
  int64_t known_count;
  Span<int64_t> types, status;

  TS_DEVICE void operator()(int64_t atom) const {
    int64_t type = 0;
    while (type < known_count && known[type] != numbers[atom]) {
      ++type;
    }
    if (type == known_count) {
      report(status, Fault::Element, atom);
      type = 0;
    }
    types[atom] = type;
  }
};

struct CheckRange {
  Span<const int64_t> indices;
  int64_t limit;
  Fault fault;
  Span<int64_t> status;

  // Either sign bit shows an index outside [0, limit).
  TS_DEVICE int is_bad(int64_t i) const {
    const auto index = static_cast<std::uint64_t>(indices[i]);
    return static_cast<int>((index | (static_cast<std::uint64_t>(limit) - 1 - index)) >> 63U);
  }

  TS_DEVICE void operator()(int64_t i) const {
    if (is_bad(i) != 0) {
      report(status, fault, i);
    }
  }
};

// Items are the centres + 1 offsets.
struct CheckOffsets {
  Span<const int64_t> offsets;
  int64_t centres, edges;
  Span<int64_t> status;

  TS_DEVICE void operator()(int64_t i) const {
    const int64_t offset = offsets[i];
    const int64_t previous = i == 0 ? 0 : offsets[i - 1];
    const int64_t most = i == 0 ? 0 : INT32_MAX / 2;
    if (previous < 0 || offset < previous || offset - previous > most ||
        (i == centres && offset != edges)) {
      report(status, Fault::Offsets, i);
    }
  }
};

template <class T> struct CheckFinite {
  Span<const T> values;
  int columns;
  Span<int64_t> status;

  // x - x is zero, or else NaN.
  TS_DEVICE int is_bad(int64_t i) const {
    return static_cast<float>(values[i] - values[i]) != 0 ? 1 : 0;
  }

  TS_DEVICE void operator()(int64_t i) const {
    if (is_bad(i) != 0) {
      report(status, Fault::EdgeValue, i / columns);
    }
  }
};

} // namespace torchsnap
