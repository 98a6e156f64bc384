// Small kernels from positions and cells to edge vectors, and back for their gradients.
#pragma once

#include "math/job.h"

namespace torchsnap {

// vectors[edge] = positions[neighbour] - centres[centre] + shifts[edge] . cell, summed in double.
// The shifts are absent where the images are atoms of their own.
template <class T, class Position = T> struct EdgeVectors {
  Graph graph;
  Span<const int64_t> batch;
  Span<const std::int32_t> shifts;
  Span<const Position> positions, centres, cells;
  Span<T> vectors;
  int64_t structures;

  TS_DEVICE void operator()(int64_t centre) const {
    for_each_edge(centre, [&](int64_t edge, const T(&vector)[3]) { store(edge, vector); });
  }

  TS_DEVICE void store(int64_t edge, const T (&vector)[3]) const {
    TS_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      vectors[3 * edge + axis] = vector[axis];
    }
  }

  template <class Take> TS_DEVICE void for_each_edge(int64_t centre, Take take) const {
    const int64_t lattice = batch.present() ? 9 * bounded_index(batch[centre], structures) : 0;
    double cell[9];
    double origin[3];
    TS_UNROLL
    for (int i = 0; i < 9; ++i) {
      cell[i] = shifts.present() ? cells[lattice + i] : 0;
      origin[i / 3] = centres[3 * centre + i / 3];
    }
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      const Position *atom = &positions[3 * graph.neighbor_of(edge)];
      std::int32_t shift[3] = {};
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        shift[axis] = shifts.present() ? shifts[3 * edge + axis] : 0;
      }
      T vector[3];
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const double image =
            shift[0] * cell[axis] + shift[1] * cell[3 + axis] + shift[2] * cell[6 + axis];
        vector[axis] = static_cast<T>(atom[axis] - origin[axis] + image);
      }
      take(edge, vector);
    }
  }
};

// Each centre's share of the adjoint of EdgeVectors: [centres, 3] and [centres, 3, 3].
template <class T> struct SumByCentre {
  Graph graph;
  Span<const std::int32_t> shifts;
  Span<const T> gradient;
  Span<T> by_centre, by_cell;

  TS_DEVICE void operator()(int64_t centre) const {
    T total[3] = {};
    T cell[9] = {};
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const T value = gradient[3 * edge + axis];
        total[axis] -= value;
        TS_UNROLL
        for (int row = 0; row < 3; ++row) {
          cell[3 * row + axis] += static_cast<T>(shifts[3 * edge + row]) * value;
        }
      }
    }
    TS_UNROLL
    for (int i = 0; i < 9; ++i) {
      by_centre[3 * centre + i / 3] = total[i / 3];
      by_cell[9 * centre + i] = cell[i];
    }
  }
};

} // namespace torchsnap
