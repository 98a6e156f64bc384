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

// What the Jacobian [edges, 3, features] adds to the rows of each centre, as [centres, 9,
// features]: its sums over the centre's edges, and then those of -vector[a] * jacobian[b] in Voigt
// order. An item is `width` consecutive features of one centre.
template <class T> struct SumJacobian {
  Graph graph;
  Span<const T> jacobian, vectors;
  int64_t features, width;
  Span<T> sums;

  TS_DEVICE void operator()(int64_t item) const {
    const int64_t parts = features / width;
    const int64_t centre = item / parts;
    const int64_t first = item % parts * width;
    T *out = &sums[9 * centre * features + first];
    if (width > 1) {
      sum(centre, first, width, out, features);
      return;
    }
    T in_registers[9];
    sum(centre, first, 1, in_registers, 1);
    TS_UNROLL
    for (int row = 0; row < 9; ++row) {
      out[row * features] = in_registers[row];
    }
  }

  TS_DEVICE void sum(int64_t centre, int64_t first, int64_t count, T *out, int64_t stride) const {
    TS_UNROLL
    for (int row = 0; row < 9; ++row) {
      for (int64_t k = 0; k < count; ++k) {
        out[row * stride + k] = 0;
      }
    }
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      const T *slopes = &jacobian[3 * edge * features + first];
      const T d[3] = {vectors[3 * edge], vectors[3 * edge + 1], vectors[3 * edge + 2]};
      TS_INDEPENDENT
      for (int64_t k = 0; k < count; ++k) {
        const T x = slopes[k];
        const T y = slopes[features + k];
        const T z = slopes[2 * features + k];
        const T terms[9] = {x,         y,         z,         -d[0] * x, -d[1] * y,
                            -d[2] * z, -d[1] * z, -d[0] * z, -d[0] * y};
        TS_UNROLL
        for (int row = 0; row < 9; ++row) {
          out[row * stride + k] += terms[row];
        }
      }
    }
  }
};

} // namespace torchsnap
