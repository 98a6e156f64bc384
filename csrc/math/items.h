// Small kernels whose items are independent: a loop on the CPU, a thread each on the GPU.
#pragma once

#include "math/faults.h"
#include "math/job.h"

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

// vectors[edge] = positions[neighbour] - centres[centre] + shifts[edge] . cell, summed in double.
template <class T> struct EdgeVectors {
  Span<const int64_t> offsets, neighbors, batch;
  Span<const std::int32_t> shifts;
  Span<const T> positions, centres, cells;
  Span<T> vectors;

  TS_DEVICE void operator()(int64_t centre) const {
    const T *lattice = &cells[batch.present() ? 9 * batch[centre] : 0];
    double cell[9];
    double origin[3];
    TS_UNROLL
    for (int i = 0; i < 9; ++i) {
      cell[i] = lattice[i];
      origin[i / 3] = centres[3 * centre + i / 3];
    }
    for (int64_t edge = offsets[centre]; edge < offsets[centre + 1]; ++edge) {
      const T *atom = &positions[3 * neighbors[edge]];
      const std::int32_t *shift = &shifts[3 * edge];
      T vector[3];
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const double image =
            shift[0] * cell[axis] + shift[1] * cell[3 + axis] + shift[2] * cell[6 + axis];
        vector[axis] = static_cast<T>(atom[axis] - origin[axis] + image);
      }
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        vectors[3 * edge + axis] = vector[axis];
      }
    }
  }
};

// Each centre's share of the adjoint of EdgeVectors: [centres, 3] and [centres, 3, 3].
template <class T> struct SumByCentre {
  Span<const int64_t> offsets;
  Span<const std::int32_t> shifts;
  Span<const T> gradient;
  Span<T> by_centre, by_cell;

  TS_DEVICE void operator()(int64_t centre) const {
    T own[3] = {};
    T cell[9] = {};
    for (int64_t edge = offsets[centre]; edge < offsets[centre + 1]; ++edge) {
      TS_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const T value = gradient[3 * edge + axis];
        own[axis] -= value;
        TS_UNROLL
        for (int row = 0; row < 3; ++row) {
          cell[3 * row + axis] += static_cast<T>(shifts[3 * edge + row]) * value;
        }
      }
    }
    TS_UNROLL
    for (int i = 0; i < 9; ++i) {
      by_centre[3 * centre + i / 3] = own[i / 3];
      by_cell[9 * centre + i] = cell[i];
    }
  }
};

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
    for (int64_t edge = graph.offsets[centre]; edge < graph.offsets[centre + 1]; ++edge) {
      of_neighbor[edge] = graph.neighbors[edge] * types + type;
    }
  }
};

// What the Jacobian [edges, 3, features] adds to the rows of each centre, as [centres, 9,
// features]: its sums over the centre's edges, and then those of -vector[a] * jacobian[b] in Voigt
// order. An item is `width` consecutive features of one centre.
template <class T> struct SumJacobian {
  Span<const int64_t> offsets;
  Span<const T> jacobian, vectors;
  int64_t features, width;
  Span<T> sums;

  TS_DEVICE void operator()(int64_t item) const {
    const int64_t parts = features / width;
    const int64_t centre = item / parts;
    const int64_t first = item % parts * width;
    T *out = &sums[9 * centre * features + first];
    for (int row = 0; row < 9; ++row) {
      for (int64_t k = 0; k < width; ++k) {
        out[row * features + k] = 0;
      }
    }
    for (int64_t edge = offsets[centre]; edge < offsets[centre + 1]; ++edge) {
      const T *slopes = &jacobian[3 * edge * features + first];
      const T d[3] = {vectors[3 * edge], vectors[3 * edge + 1], vectors[3 * edge + 2]};
      TS_INDEPENDENT
      for (int64_t k = 0; k < width; ++k) {
        const T x = slopes[k];
        const T y = slopes[features + k];
        const T z = slopes[2 * features + k];
        const T terms[9] = {x,         y,         z,         -d[0] * x, -d[1] * y,
                            -d[2] * z, -d[1] * z, -d[0] * z, -d[0] * y};
        TS_UNROLL
        for (int row = 0; row < 9; ++row) {
          out[row * features + k] += terms[row];
        }
      }
    }
  }
};

// The cutoff within which a centre has `target` neighbours, by LAMMPS's bisection step for step:
// with sharp counting the answer is whichever midpoint first falls between two neighbours.
struct FindCutoffs {
  Graph graph;
  Span<const double> lengths;
  double target, largest;
  double width; // of the tanh that counts a neighbour; 0 for sharp counting
  Span<double> cutoffs;

  TS_DEVICE double excess(int64_t centre, double cutoff) const {
    double count = 0;
    for (int64_t at = graph.offsets[centre]; at < graph.offsets[centre + 1]; ++at) {
      const double r = lengths[graph.edge_at(at)];
      if (r <= 1e-10 || r >= largest) {
        continue;
      }
      // Twenty widths away, tanh is exactly 1 or -1.
      if (std::fabs(r - cutoff) >= 20 * width) {
        count += r <= cutoff ? 1 : 0;
      } else {
        count += 0.5 * (1 - std::tanh((r - cutoff) / width));
      }
    }
    return count - target;
  }

  TS_DEVICE void operator()(int64_t centre) const {
    double low = 0.1;
    double high = largest;
    double at_low = excess(centre, low);
    for (bool last = false; !last;) {
      const double middle = (low + high) / 2;
      last = high - low <= 1e-8 || middle == low || middle == high;
      const double at_middle = excess(centre, middle);
      if (at_middle == 0) {
        low = high = middle;
        break;
      }
      if (at_middle * at_low > 0) {
        low = middle;
        at_low = at_middle;
      } else {
        high = middle;
      }
    }
    cutoffs[centre] = (low + high) / 2;
  }
};

} // namespace torchsnap
