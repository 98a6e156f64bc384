// Small kernels around a potential: from a neighbour list to its edges, and from their gradient
// to forces, energy and stress.
#pragma once

#include "math/edge_vectors.h"
#include "math/faults.h"

namespace torchsnap {

// Computes the vectors of a list that may reach further than the descriptor. A centre's edges
// within `cutoff` go first and stop at its `ends`; the others follow, with a gradient of zero.
template <class T> struct SelectEdges {
  EdgeVectors<T, double> listed;
  T cutoff;
  Span<int64_t> ends, neighbors;
  Span<T> gradient;
  Span<int64_t> status;

  TS_DEVICE void operator()(int64_t centre) const {
    int64_t front = listed.graph.begin_of(centre);
    int64_t back = listed.graph.end_of(centre);
    bool finite = true;
    listed.for_each_edge(centre, [&](int64_t edge, const T(&vector)[3]) {
      const T square = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
      // 1 or 0, in a form that needs no branch: a shell at the cutoff would defeat its prediction.
      const int64_t near = std::signbit(square - cutoff * cutoff) ? 1 : 0;
      back -= 1 - near;
      const int64_t place = back + near * (front - back);
      front += near;
      listed.store(place, vector);
      neighbors[place] = listed.graph.neighbors[edge];
      finite &= is_finite(square);
    });
    ends[centre] = front;
    for (int64_t i = 3 * front, end = 3 * listed.graph.end_of(centre); i < end; ++i) {
      gradient[i] = 0;
    }
    if (!finite) {
      report(status, Fault::Position, centre);
    }
  }
};

// Of a centre or a structure: the sum of vector x gradient, and then the energy.
inline constexpr int kStructureSums = 10;

// The force that a centre's own edges put on it, and its share of its structure's sums.
template <class T> struct SumEdges {
  Graph graph;
  Span<const T> vectors, gradient, energies;
  Span<T> forces;
  Span<double> shares;

  TS_DEVICE void operator()(int64_t centre) const {
    T force[3] = {};
    T virial[9] = {};
    for (int64_t edge = graph.begin_of(centre), end = graph.end_of(centre); edge < end; ++edge) {
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const T value = gradient[3 * edge + axis];
        force[axis] += value;
        TS_UNROLL
        for (int row = 0; row < 3; ++row) {
          virial[3 * row + axis] += vectors[3 * edge + row] * value;
        }
      }
    }
    TS_UNROLL
    for (int i = 0; i < 9; ++i) {
      forces[3 * centre + i / 3] = force[i / 3];
      shares[kStructureSums * centre + i] = virial[i];
    }
    shares[kStructureSums * centre + 9] = energies[centre];
  }
};

// The stress is zero where a cell has no volume.
template <class T> struct FinishStructures {
  Span<const double> sums;
  Span<const double> cells;
  Span<T> energy, stress;

  TS_DEVICE void operator()(int64_t structure) const {
    const double *cell = &cells[9 * structure];
    double volume = 0;
    for (int i = 0; i < 3; ++i) {
      const int j = (i + 1) % 3;
      const int k = (i + 2) % 3;
      volume += (cell[j] * cell[3 + k] - cell[k] * cell[3 + j]) * cell[6 + i];
    }
    const double *totals = &sums[kStructureSums * structure];
    for (int i = 0; i < 9; ++i) {
      stress[9 * structure + i] = static_cast<T>(volume == 0 ? 0 : totals[i] / std::abs(volume));
    }
    energy[structure] = static_cast<T>(totals[9]);
  }
};

} // namespace torchsnap
