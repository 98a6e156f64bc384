// Small kernels that sum a Jacobian into the force and virial rows of a linear model.
#pragma once

#include "math/job.h"

namespace torchsnap {

// The offsets of a stretch of centres, counted from its first edge.
struct RebaseOffsets {
  Span<const int64_t> offsets;
  Span<int64_t> rebased;

  TS_DEVICE void operator()(int64_t i) const { rebased[i] = offsets[i] - offsets[0]; }
};

// Where the derivatives of a centre's features go in arrays [atom or structure][type of centre].
struct FindRows {
  Graph graph;
  Span<const int64_t> batch;
  int64_t types;
  Span<int64_t> of_centre, of_structure; // [centres]
  Span<int64_t> of_neighbor;             // [edges]

  TS_DEVICE void operator()(int64_t centre) const {
    const int64_t type = graph.centre_types[centre];
    of_centre[centre] = centre * types + type;
    of_structure[centre] = batch[centre] * types + type;
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      of_neighbor[edge] = graph.neighbor_of(edge) * types + type;
    }
  }
};

// What one feature's slopes by an edge add to the rows of its centre: those three themselves, and
// then -vector[a] * slope[b] in Voigt order.
inline constexpr int kCentreRows = 9;

template <class T> struct CentreTerms {
  T of_row[kCentreRows];
};

template <class T> TS_DEVICE CentreTerms<T> centre_terms(const T (&vector)[3], T x, T y, T z) {
  return {{x, y, z, -vector[0] * x, -vector[1] * y, -vector[2] * z, -vector[1] * z, -vector[0] * z,
           -vector[0] * y}};
}

// Sums those terms of a Jacobian [edges, 3, features] into [centres, rows, features]. An item is
// `width` consecutive features of one centre.
template <class T> struct SumJacobian {
  Graph graph;
  Span<const T> jacobian, vectors;
  int64_t features, width;
  Span<T> sums;

  TS_DEVICE void operator()(int64_t item) const {
    const int64_t parts = features / width;
    const int64_t centre = item / parts;
    const int64_t first = item % parts * width;
    T *out = &sums[kCentreRows * centre * features + first];
    if (width > 1) {
      sum(centre, first, width, out, features);
      return;
    }
    T in_registers[kCentreRows];
    sum(centre, first, 1, in_registers, 1);
    TS_UNROLL
    for (int row = 0; row < kCentreRows; ++row) {
      out[row * features] = in_registers[row];
    }
  }

  TS_DEVICE void sum(int64_t centre, int64_t first, int64_t count, T *out, int64_t stride) const {
    TS_UNROLL
    for (int row = 0; row < kCentreRows; ++row) {
      for (int64_t k = 0; k < count; ++k) {
        out[row * stride + k] = 0;
      }
    }
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      const T *slopes = &jacobian[3 * edge * features + first];
      const T vector[3] = {vectors[3 * edge], vectors[3 * edge + 1], vectors[3 * edge + 2]};
      TS_INDEPENDENT
      for (int64_t k = 0; k < count; ++k) {
        const auto terms =
            centre_terms(vector, slopes[k], slopes[features + k], slopes[2 * features + k]);
        TS_UNROLL
        for (int row = 0; row < kCentreRows; ++row) {
          out[row * stride + k] += terms.of_row[row];
        }
      }
    }
  }
};

} // namespace torchsnap
