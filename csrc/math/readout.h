// From a centre's features to its energy E and to beta = dE/dB, without leaving the workspace.
#pragma once

#include <array>

#include "math/embedding.h"
#include "math/lane_types.h"
#include "math/linear_stages.h"

namespace torchsnap {

// The ops take these two by number.
enum class ReadoutKind : std::uint8_t { Linear, Quadratic, Network, FinnisSinclair, PaceDensities };
enum class Activation : std::uint8_t { Linear, Sigmoid, Tanh, Relu, Silu, Softplus };

inline constexpr int kMaxLayers = 16;

template <class T> struct Layer {
  int inputs = 0;
  int outputs = 0;
  Span<const T> weights; // [type][output][input]
  Span<const T> biases;  // [type][output], or absent
  Activation activation = Activation::Linear;
};

template <class T> struct Readout {
  ReadoutKind kind = ReadoutKind::Linear;
  Span<const double> constants; // [type]; a network has none
  Span<const T> weights;        // [type][feature], of a linear or a quadratic model
  Span<const T> offset, scale;  // [type][feature], of a network's input
  // A quadratic model's matrix is one layer, and so are the weights of densities.
  int layer_count = 0;
  std::array<Layer<T>, kMaxLayers> layers;
  int densities = 0;
  Span<const double> terms;      // [type][weight, exponent, whether it is shifted][density]
  Span<const double> core_steps; // [type][end, width], or absent if the core density is unused
};

// target = (source - baseline - offset) / scale. Each of the three may be absent.
template <class N> struct Standardise {
  using T = RealOf<N>;
  Span<const int64_t> centre_types;
  Span<const T> baseline, offset, scale;
  int count;
  Buffer source, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const LaneTypes<LanesOf<N>> lanes(team, centre_types);
    const auto in = team.template rows<N>(source);
    const auto out = team.template rows<N>(target);
    for (int place = 0; place < lanes.count; ++place) {
      for (int k = team.first; k < count; k += team.step) {
        const int64_t at = lanes.types[place] * count + k;
        const T shift =
            (baseline.present() ? baseline[at] : 0) + (offset.present() ? offset[at] : 0);
        lanes.store(place, (in[k] - shift) * (scale.present() ? 1 / scale[at] : 1), out[k]);
      }
    }
  }
};

template <class N> struct Activated {
  N value, slope;
};

template <class N> TS_DEVICE Activated<N> activate(Activation activation, const N &x) {
  using T = RealOf<N>;
  using V = LanesOf<N>;
  const N zero = constant<N>(0);
  const N one = constant<N>(1);
  if (activation == Activation::Linear) {
    return {x, one};
  }
  if (activation == Activation::Relu) {
    return {select(primal(x) <= T(0), zero, x), select(primal(x) > T(0), one, zero)};
  }
  const N gate = reciprocal(exponential(x * T(activation == Activation::Tanh ? -2 : -1)) + T(1));
  if (activation == Activation::Tanh) {
    const N y = gate * T(2) - T(1);
    return {y, one - y * y};
  }
  if (activation == Activation::Sigmoid) {
    return {gate, gate * (one - gate)};
  }
  if (activation == Activation::Silu) {
    return {x * gate, gate * (one + x * (one - gate))};
  }
  V y{};
  for (int l = 0; l < kLanes<V>; ++l) {
    const T input = lane(primal(x), l);
    set_lane(y, l, (input > 0 ? input : 0) + std::log1p(std::exp(-std::abs(input))));
  }
  if constexpr (Plain<N>) {
    return {y, gate};
  } else {
    return {chain(x, y, primal(gate)), gate};
  }
}

// Forward: target = f(W source + b), and slopes = f' there.
// Backward: target = W^T (slopes * source), where the product is formed beforehand.
template <class N, bool Forward> struct ApplyLayer {
  using T = RealOf<N>;
  // The results that share each load of the source. A GPU thread has registers for fewer. The
  // automatic fit's networks have two neurons more than a multiple of 8.
  static constexpr int block = kLanes<N> == 1 ? 4 : (Plain<N> ? (Forward ? 9 : 8) : 6);
  Span<const int64_t> centre_types;
  Layer<T> layer;
  Buffer source, target;
  Buffer slopes; // backward: those of the layer before, to multiply the target by
  bool has_slopes;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const LaneTypes<LanesOf<N>> lanes(team, centre_types);
    const int count = Forward ? layer.outputs : layer.inputs;
    for (int first = team.first * block; first < count; first += team.step * block) {
      const auto out = team.template rows<N>(target).from(first);
      for (int place = 0; place < lanes.count; ++place) {
        N sums[block];
        if (Team::lanes > 1 && first + block <= count) {
          multiply_block<true>(lanes.types[place], first, count, team.template rows<N>(source),
                               sums);
        } else {
          multiply_block<false>(lanes.types[place], first, count, team.template rows<N>(source),
                                sums);
        }
        TS_UNROLL
        for (int i = 0; i < block; ++i) {
          if (first + i < count) {
            lanes.store(place, sums[i], out[i]);
          }
        }
      }
      const auto slope = team.template rows<N>(slopes).from(has_slopes ? first : 0);
      for (int i = 0; has_slopes && i < block && first + i < count; ++i) {
        if constexpr (Forward) {
          const Activated<N> activated = activate(layer.activation, out[i]);
          out[i] = activated.value;
          slope[i] = activated.slope;
        } else {
          out[i] = out[i] * slope[i];
        }
      }
    }
  }

  // Past the last result, that one is computed again.
  template <bool IsWhole, class Source>
  TS_DEVICE void multiply_block(int64_t type, int first, int count, Source in,
                                N (&sums)[block]) const {
    const T *rows[block];
    TS_UNROLL
    for (int i = 0; i < block; ++i) {
      const int64_t index = IsWhole ? int64_t{first} + i : lesser(first + i, count - 1);
      rows[i] =
          &layer
               .weights[type * layer.outputs * layer.inputs + index * (Forward ? layer.inputs : 1)];
      sums[i] =
          constant<N>(Forward && layer.biases.present() ? layer.biases[type * count + index] : 0);
    }
    const int terms = Forward ? layer.inputs : layer.outputs;
    const int64_t stride = Forward ? 1 : layer.inputs;
    TS_KEEP_LOOP
    for (int k = 0; k < terms; ++k) {
      const N x = in[k];
      TS_UNROLL
      for (int i = 0; i < block; ++i) {
        sums[i] += x * rows[i][k * stride];
      }
    }
  }
};

// E = share * sum over p of weight_p sign(rho_p) F(|rho_p|) + core. With `has_core` the core
// density follows the others, and with `core_steps` it counts, and decides the share.
template <class V> struct Embed {
  Span<const int64_t> centre_types;
  Span<const double> terms, core_steps;
  int count;
  bool has_core;
  Buffer densities, energy, slopes;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto rho = team.template rows<V>(densities);
    const auto by_rho = team.template rows<V>(slopes);
    for (int l = 0; team.first == 0 && l < Team::lanes; ++l) {
      const int64_t type = team.centre[l] < 0 ? 0 : centre_types[team.centre[l]];
      const double core = core_steps.present() ? lane(rho[count], l) : 0;
      const ValueAndSlope share =
          core_steps.present() ? falling_step(core, core_steps[2 * type], core_steps[2 * type + 1])
                               : ValueAndSlope{1, 0};
      double sum = 0;
      for (int p = 0; p < count; ++p) {
        const double *term = &terms[3 * type * count + p];
        const double density = lane(rho[p], l);
        const ValueAndSlope f = term[2 * count] > 0
                                    ? shifted_power(std::abs(density), term[count])
                                    : finnis_sinclair(std::abs(density), term[count]);
        sum += term[0] * (density < 0 ? -f.value : f.value);
        set_lane(by_rho[p], l, term[0] * f.slope * share.value);
      }
      if (has_core) {
        set_lane(by_rho[count], l, core_steps.present() ? 1 + sum * share.slope : 0);
      }
      set_lane(team.template rows<V>(energy)[0], l, share.value * sum + core);
    }
  }
};

// values[centre] = energy + constants[type of the centre]; the constants may be absent.
template <class V> struct StoreEnergies {
  Span<const int64_t> centre_types;
  Span<const double> constants;
  Buffer energy;
  Span<RealOf<V>> values;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int l = 0; team.first == 0 && l < Team::lanes; ++l) {
      if (const int64_t centre = team.centre[l]; centre >= 0) {
        const double offset = constants.present() ? constants[centre_types[centre]] : 0;
        values[centre] = static_cast<RealOf<V>>(offset + lane(team.template rows<V>(energy)[0], l));
      }
    }
  }
};

// What a network leaves in the workspace, for each layer and then for its output.
struct NetworkPass {
  std::array<Buffer, kMaxLayers + 1> inputs;
  std::array<Buffer, kMaxLayers> slopes;  // of the activations
  std::array<Buffer, kMaxLayers> by_sums; // the gradient by W input + b
};

// Hands out the stages of a read-out that is not linear. Only a network takes dual numbers.
template <class V, class Exec> class ReadoutStages {
public:
  using T = RealOf<V>;
  struct Result {
    Buffer energy, beta;
  };

  ReadoutStages(Exec &exec, const Job<T> &job) : exec_(exec), job_(job), model_(*job.readout) {}

  // B is `raw` less the baseline.
  Result run(Buffer raw, Span<const T> baseline) {
    if (model_.kind == ReadoutKind::Network) {
      NetworkPass pass = forward(raw, baseline);
      return {pass.inputs[model_.layer_count], backward(pass)};
    }
    const Buffer features = standardise(raw, baseline, {}, {});
    if (model_.kind == ReadoutKind::Quadratic) {
      return quadratic(features);
    }
    if (model_.kind == ReadoutKind::PaceDensities) {
      return embed(features, true);
    }
    const Result embedded = embed(layer<true>(0, features, {}, false), false);
    return {embedded.energy, layer<false>(0, embedded.beta, {}, false)};
  }

  NetworkPass forward(Buffer raw, Span<const T> baseline) {
    NetworkPass pass;
    pass.inputs[0] = standardise(raw, baseline, model_.offset, model_.scale);
    for (int index = 0; index < model_.layer_count; ++index) {
      pass.slopes[index] = exec_.template reserve<V>(model_.layers[index].outputs);
      pass.inputs[index + 1] = layer<true>(index, pass.inputs[index], pass.slopes[index], true);
    }
    return pass;
  }

  // Returns beta. It starts from the slope of the last activation.
  Buffer backward(NetworkPass &pass) {
    Buffer gradient = pass.slopes[model_.layer_count - 1];
    for (int index = model_.layer_count - 1; index >= 0; --index) {
      pass.by_sums[index] = gradient;
      gradient =
          layer<false>(index, gradient, index > 0 ? pass.slopes[index - 1] : Buffer{}, index > 0);
    }
    return standardise(gradient, {}, {}, model_.scale);
  }

private:
  Buffer standardise(Buffer source, Span<const T> baseline, Span<const T> offset,
                     Span<const T> scale) {
    if (baseline.address() == nullptr && scale.address() == nullptr) {
      return source;
    }
    const int count = job_.feature_count;
    const Buffer target = exec_.template reserve<V>(count);
    exec_.run(
        Standardise<V>{job_.graph.centre_types, baseline, offset, scale, count, source, target},
        count / 8);
    return target;
  }

  template <bool Forward> Buffer layer(int index, Buffer source, Buffer slopes, bool has_slopes) {
    using Stage = ApplyLayer<V, Forward>;
    const Layer<T> &weights = model_.layers[index];
    const int count = Forward ? weights.outputs : weights.inputs;
    const Buffer target = exec_.template reserve<V>(count);
    exec_.run(Stage{job_.graph.centre_types, weights, source, target, slopes, has_slopes},
              (count + Stage::block - 1) / Stage::block);
    return target;
  }

  // beta = w + A B, and E = (w + beta) . B / 2
  Result quadratic(Buffer features) {
    const int count = job_.feature_count;
    const Result result{zeros<V>(exec_, 1), layer<true>(0, features, {}, false)};
    const Buffer weights = load_by_type<V>(exec_, job_.graph, model_.weights, count);
    add_dot<V>(exec_, result.beta, features, count, T(0.5), result.energy);
    add_dot<V>(exec_, weights, features, count, T(0.5), result.energy);
    return result;
  }

  Result embed(Buffer densities, bool has_core) {
    const Result result{exec_.template reserve<V>(1),
                        exec_.template reserve<V>(model_.densities + 1)};
    exec_.run(Embed<V>{job_.graph.centre_types, model_.terms, model_.core_steps, model_.densities,
                       has_core, densities, result.energy, result.beta},
              1);
    return result;
  }

  Exec &exec_;
  const Job<T> &job_;
  const Readout<T> &model_;
};

} // namespace torchsnap
