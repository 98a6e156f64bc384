// Small kernels that hand an atom's energy E over to PACE's core repulsion C. With E0 the energy
// of a lone atom, and s the share of the model,
//
//     by distance:  E0 + s (E - E0) + (1 - s) C,   s from the neighbour deepest in its pair's core
//     by density:   E0 + s (E - E0) + C,           s from C itself
#pragma once

#include "math/embedding.h"
#include "math/faults.h"
#include "math/job.h"

namespace torchsnap {

// s is 1 from `inner` on, and 0 up to inner - width.
struct CorePair {
  double cutoff, inner, width;
};

template <class T> struct CoreEdges {
  Graph graph;
  Span<const T> vectors;
  Span<const CorePair> pairs; // [centre type][neighbour type]; absent if s is by density
  int types;

  // Calls take(edge, its squared length, its pair). Coincident atoms do not count.
  template <class Take> TS_DEVICE void for_each(int64_t centre, Take take) const {
    const CorePair *of_centre = &pairs[graph.centre_types[centre] * types];
    for (int64_t at = graph.begin_of(centre), end = graph.end_of(centre); at < end; ++at) {
      const int64_t edge = graph.edge_at(at);
      const T *d = &vectors[3 * edge];
      if (const double square = d[0] * d[0] + d[1] * d[1] + d[2] * d[2]; square > 1e-20) {
        take(edge, square, of_centre[graph.neighbor_type(edge)]);
      }
    }
  }
};

// Sets the status word kCoreWord if any edge is within its pair's range.
template <class T> struct DetectCore {
  CoreEdges<T> edges;
  Span<int64_t> status;

  TS_DEVICE void operator()(int64_t centre) const {
    bool is_within = false;
    edges.for_each(centre, [&](int64_t /*edge*/, double square, const CorePair &pair) {
      is_within |= square < pair.inner * pair.inner;
    });
    if (is_within) {
      set_word(status, kCoreWord, 1);
    }
  }
};

// Lists a graph's centres, and then one without edges of each type. The model's pass then gives E0
// too, which a pass of its own would take as long for as for a full group.
struct AppendLoneAtoms {
  Graph graph;
  Span<int64_t> offsets, ends, types;

  TS_DEVICE void operator()(int64_t centre) const {
    const bool is_lone = centre >= graph.centres;
    offsets[centre] = is_lone ? 0 : graph.begin_of(centre);
    ends[centre] = is_lone ? 0 : graph.end_of(centre);
    types[centre] = is_lone ? centre - graph.centres : graph.centre_types[centre];
  }
};

// Writes the energies, and changes the model's gradient in place.
template <class T> struct BlendCore {
  CoreEdges<T> edges;
  Span<const double> density_steps; // [type][end, width], if s is by density
  Span<const T> model_energies;     // of the centres, and then of the lone atoms
  Span<const T> core_energies, core_gradient;
  Span<T> energies, gradient;

  struct Closest {
    int64_t edge = -1;
    double length = 0;
    ValueAndSlope share{1, 0}; // the slope is by the depth, inner - length
  };

  TS_DEVICE Closest find_closest(int64_t centre) const {
    Closest closest;
    double least = INFINITY;
    edges.for_each(centre, [&](int64_t edge, double square, const CorePair &pair) {
      const double length = std::sqrt(square);
      const double margin = length - pair.inner + pair.width;
      if (length < pair.cutoff && (margin < least || (margin == least && edge < closest.edge))) {
        least = margin;
        closest = {edge, length, falling_step(pair.inner - length, pair.width, pair.width)};
      }
    });
    return closest;
  }

  TS_DEVICE void operator()(int64_t centre) const {
    const Graph &graph = edges.graph;
    const int64_t type = graph.centre_types[centre];
    const double core = core_energies[centre];
    const double lone = model_energies[graph.centres + type];
    const double bound = model_energies[centre] - lone;
    const bool by_distance = edges.pairs.present();
    const Closest closest = by_distance ? find_closest(centre) : Closest{};
    const ValueAndSlope share =
        by_distance ? closest.share
                    : falling_step(core, density_steps[2 * type], density_steps[2 * type + 1]);
    if (by_distance && share.value == 1 && share.slope == 0) {
      energies[centre] = model_energies[centre];
      return;
    }
    const double of_core = by_distance ? 1 - share.value : 1;
    const double by_core = by_distance ? of_core : 1 + bound * share.slope;
    energies[centre] = static_cast<T>(lone + share.value * bound + of_core * core);
    for (int64_t at = graph.begin_of(centre), end = graph.end_of(centre); at < end; ++at) {
      const int64_t edge = graph.edge_at(at);
      const double along = edge == closest.edge ? (core - bound) * share.slope / closest.length : 0;
      for (int64_t i = 3 * edge; i < 3 * edge + 3; ++i) {
        gradient[i] = static_cast<T>(share.value * gradient[i] + by_core * core_gradient[i] +
                                     along * edges.vectors[i]);
      }
    }
  }
};

} // namespace torchsnap
