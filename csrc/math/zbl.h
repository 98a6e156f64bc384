// The ZBL repulsion as a descriptor with one feature, which is the centre's half of each pair's
//
//     E = strength * (sum of w_i exp(-k_i r / length) / r + a s^3 / 3 + b s^4 / 4 + shift)
//
// below the pair's `outer`, where s is the distance past its `inner`.
#pragma once

#include "math/edge_lanes.h"

namespace torchsnap {

inline constexpr int kScreeningTerms = 4;

template <class T> struct ZblPair {
  T strength, per_length, a, b, shift, inner, outer;
};

template <class T> struct Zbl {
  int types = 0;
  Span<const ZblPair<T>> pairs; // [centre type][neighbour type]
  T weights[kScreeningTerms] = {};
  T rates[kScreeningTerms] = {};
};

// One pass serves every task. Task::Energy adds to the values and the gradient that are there.
template <class N> struct SumRepulsion {
  using T = RealOf<N>;
  using V = LanesOf<N>;
  Job<T> job;
  Zbl<T> zbl;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const bool adds = job.task == Task::Energy;
    V beta = constant<V>(1);
    for (int l = 0; job.beta.present() && l < Team::lanes; ++l) {
      set_lane(beta, l, team.centre[l] < 0 ? 0 : job.beta[team.centre[l]]);
    }
    N energy = constant<N>(0);
    EdgeWalk<Team::lanes> walk(team, job.graph, {}, 0);
    const ZblPair<T> any = zbl.pairs[0];
    ZblPair<V> pair{constant<V>(any.strength), constant<V>(any.per_length), constant<V>(any.a),
                    constant<V>(any.b),        constant<V>(any.shift),      constant<V>(any.inner),
                    constant<V>(any.outer)};
    for (int index = 0; team.first == 0 && index < walk.slots; ++index) {
      const Slot<Team::lanes> slot = walk.at(index);
      load_pairs(team, slot, pair);
      energy += add_slot(slot, pair, beta, adds);
    }
    for (int l = 0; team.first == 0 && l < Team::lanes; ++l) {
      const int64_t centre = team.centre[l];
      if (centre >= 0 && job.features.present()) {
        job.features[centre] = lane(outcome(energy), l);
      }
      if (centre >= 0 && job.values.present()) {
        job.values[centre] = (adds ? job.values[centre] : 0) + lane(primal(energy) * beta, l);
      }
    }
  }

  template <int L>
  TS_DEVICE N add_slot(const Slot<L> &slot, const ZblPair<V> &pair, const V &beta,
                       bool adds) const {
    const EdgeGeometry<N> geometry = load_geometry<N>(job, slot, pair.outer);
    T counting = 0;
    for (int l = 0; l < L; ++l) {
      counting += lane(geometry.counts, l);
    }
    if (adds && counting == 0) {
      return constant<N>(0);
    }
    const N reduced = geometry.length * pair.per_length;
    N screening = constant<N>(0);
    N decay = constant<N>(0);
    TS_UNROLL
    for (int i = 0; i < kScreeningTerms; ++i) {
      const N term = exponential(reduced * -zbl.rates[i]) * zbl.weights[i];
      screening += term;
      decay += term * zbl.rates[i];
    }
    const V strength = pair.strength * geometry.counts;
    const N screened = screening * geometry.inverse_length;
    const N s =
        select(primal(geometry.length) > pair.inner, geometry.length - pair.inner, constant<N>(0));
    if (job.gradient.present()) {
      const N slope = (s * s * (s * pair.b + pair.a) -
                       (decay * pair.per_length + screened) * geometry.inverse_length) *
                      (strength * beta);
      V before[3] = {};
      if (adds) {
        gather_columns<V>(job.gradient, 3, slot, 0, before);
      }
      const N gradient[3] = {slope * geometry.unit[0] + before[0],
                             slope * geometry.unit[1] + before[1],
                             slope * geometry.unit[2] + before[2]};
      store_columns(job, slot, 0, gradient);
    }
    return (screened + s * s * s * (s * (pair.b * T(0.25)) + pair.a * T(1.0 / 3)) + pair.shift) *
           strength;
  }

  // With one element, the lanes keep the only pair.
  template <class Team>
  TS_DEVICE void load_pairs(const Team &team, const Slot<Team::lanes> &slot,
                            ZblPair<V> &lanes) const {
    const Graph &graph = job.graph;
    for (int l = 0; zbl.types > 1 && l < Team::lanes; ++l) {
      if (slot.edge[l] >= 0) {
        const int64_t neighbor = graph.neighbor_type(slot.edge[l]);
        const ZblPair<T> pair =
            zbl.pairs[graph.centre_types[team.centre[l]] * zbl.types + neighbor];
        set_lane(lanes.strength, l, pair.strength);
        set_lane(lanes.per_length, l, pair.per_length);
        set_lane(lanes.a, l, pair.a);
        set_lane(lanes.b, l, pair.b);
        set_lane(lanes.shift, l, pair.shift);
        set_lane(lanes.inner, l, pair.inner);
        set_lane(lanes.outer, l, pair.outer);
      }
    }
  }
};

} // namespace torchsnap
