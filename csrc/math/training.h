// The gradient of a loss on energies and forces by the parameters, in one pass.
//
// With the loss's derivatives `seeds` by the energies E, and `tangents` by dE/d(edges), it is
//
//     d/d(eps) of the gradient of the sum over centres of (1 + eps seed) E(edges + eps tangents).
//
// So the usual way forward and back is run on dual numbers. A layer's gradient is the outer
// product of its inputs with the gradient by its sums. Each centre stores those factors, and
// Scatter sums their products by type. A centre's row of job.centre_factors has
//   for each layer       [value, slope][outputs, then inputs, a 1 for the bias, and padding]
//   with element sums    the slope of the gradient by its type's part of the mixing
#pragma once

#include "math/ace_sums.h"
#include "math/readout.h"

namespace torchsnap {

template <class T> int padded_inputs(const Layer<T> &layer) {
  return (layer.inputs / kMixingPadding + 1) * kMixingPadding;
}

// Where a layer's factors start in a centre's row. Past the last layer, it is the mixing's place.
template <class T> int64_t first_factor(const Readout<T> &network, int layer) {
  int64_t first = 0;
  for (int index = 0; index < layer; ++index) {
    first += 2 * int64_t{network.layers[index].outputs + padded_inputs(network.layers[index])};
  }
  return first;
}

// target[0] *= 1 + eps seed
template <class V> struct ApplySeeds {
  Span<const RealOf<V>> seeds;
  Buffer target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    if (team.first == 0) {
      V seed{};
      for (int l = 0; l < Team::lanes; ++l) {
        set_lane(seed, l, team.centre[l] < 0 ? 0 : seeds[team.centre[l]]);
      }
      Dual<V> &slope = team.template rows<Dual<V>>(target)[0];
      slope.slope[0] += slope.value * seed;
    }
  }
};

// Stores `count` numbers in each centre's row, and up to `padded` a 1 and zeros. The slopes of dual
// numbers go `to_slopes` further on.
template <class N> struct StoreFactors {
  using V = LanesOf<N>;
  Buffer source;
  int count, padded, to_slopes;
  Span<RealOf<N>> target;
  int64_t first, stride;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto in = team.template rows<N>(source);
    const int run = team.step == 1 ? padded : kFeatureRun;
    TS_UNROLL
    for (int part = 0; part <= kDirections<N>; ++part) {
      RealOf<N> *rows[Team::lanes];
      for (int l = 0; l < Team::lanes; ++l) {
        rows[l] = team.centre[l] < 0 ? nullptr
                                     : &target[team.centre[l] * stride + first + part * to_slopes];
      }
      for (int begin = team.first * run; begin < padded; begin += team.step * run) {
        store_rows<V>(rows, begin, lesser(begin + run, padded), [&](int k) {
          return k < count ? component(in[k], part) : constant<V>(k == count && part == 0 ? 1 : 0);
        });
      }
    }
  }
};

// From dual features: stores the factors of the network's layers, and returns the dual beta.
template <class V, class Exec>
Buffer train_network(Exec &exec, const Job<RealOf<V>> &job, Buffer features) {
  using N = Dual<V>;
  const Readout<RealOf<V>> &network = *job.readout;
  ReadoutStages<N, Exec> stages(exec, job);
  NetworkPass pass = stages.forward(features, {});
  exec.run(ApplySeeds<V>{job.seeds, pass.slopes[network.layer_count - 1]}, 1);
  const Buffer beta = stages.backward(pass);
  for (int index = 0; index < network.layer_count; ++index) {
    const int outputs = network.layers[index].outputs;
    const int padded = padded_inputs(network.layers[index]);
    const int64_t first = first_factor(network, index);
    exec.run(StoreFactors<N>{pass.by_sums[index], outputs, outputs, outputs + padded,
                             job.centre_factors, first, job.factor_stride},
             outputs / kFeatureRun);
    exec.run(StoreFactors<N>{pass.inputs[index], network.layers[index].inputs, padded,
                             outputs + padded, job.centre_factors, first + outputs,
                             job.factor_stride},
             padded / kFeatureRun);
  }
  return beta;
}

template <class V, class Exec, class T>
void store_mixing_slopes(Exec &exec, const Job<T> &job, const SumLayout<T> &layout, Buffer sums,
                         Buffer adjoint) {
  const int count = layout.types * layout.splines * layout.padded;
  const Buffer slopes = zeros<V>(exec, count);
  exec.run(MixingSlopes<V>{layout, sums, adjoint, slopes}, layout.run_count * layout.types);
  const int64_t first = first_factor(*job.readout, job.readout->layer_count);
  exec.run(StoreFactors<V>{slopes, count, count, 0, job.centre_factors, first, job.factor_stride},
           count / kFeatureRun);
}

} // namespace torchsnap
