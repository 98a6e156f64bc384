// From a model's `form` and `parameters` to a checked Readout.
//
// The form starts with the kind. The parameters, each with the type first, are
//   Linear           constants, weights
//   Quadratic        constants, weights, the symmetric matrix
//   Network          offset, scale, each layer's biases and weights (activations are in the form)
//   FinnisSinclair   constants, terms, the weights of the densities
//   PaceDensities    constants, terms, and the core's steps unless the core density is unused
#pragma once

#include "math/readout.h"
#include "torch/op_context.h"

namespace torchsnap {

template <class T> class ReadoutReader {
public:
  ReadoutReader(OpContext &context, at::TensorList parameters, int64_t types, int features)
      : context_(context), parameters_(parameters), types_(types), features_(features) {}

  Readout<T> read(at::IntArrayRef form) {
    TORCH_CHECK_VALUE(!form.empty() && form[0] >= 0 &&
                          form[0] <= static_cast<int>(ReadoutKind::PaceDensities),
                      "form must start with the kind of a read-out, got ", form);
    model_.kind = static_cast<ReadoutKind>(form[0]);
    if (model_.kind == ReadoutKind::Network) {
      read_network(form.slice(1));
    } else {
      model_.constants = next<double>({types_});
      if (model_.kind == ReadoutKind::Linear || model_.kind == ReadoutKind::Quadratic) {
        read_polynomial();
      } else {
        read_embedding();
      }
    }
    TORCH_CHECK_VALUE(parameters_.empty(), "parameters has entries left over");
    return model_;
  }

private:
  int next_size(int64_t dimension) const {
    TORCH_CHECK_VALUE(!parameters_.empty() && parameters_[0].dim() > dimension &&
                          parameters_[0].size(dimension) > 0 &&
                          parameters_[0].size(dimension) <= kMaxWidth,
                      "parameters lacks an entry, or has one of the wrong shape");
    return static_cast<int>(parameters_[0].size(dimension));
  }

  template <class Real> Span<const Real> next(at::IntArrayRef shape) {
    next_size(0);
    Tensor tensor = parameters_[0];
    parameters_ = parameters_.slice(1);
    const at::ScalarType dtype = c10::CppTypeToScalarType<Real>();
    if (tensor.scalar_type() != dtype || tensor.device() != context_.device()) {
      tensor = tensor.to(context_.device(), dtype);
    }
    return context_.read<Real>("parameters", tensor, shape);
  }

  void read_polynomial() {
    model_.weights = next<T>({types_, features_});
    if (model_.kind == ReadoutKind::Quadratic) {
      model_.layers[0] = {features_, features_, next<T>({types_, features_, features_}),
                          model_.weights};
    }
  }

  void read_network(at::IntArrayRef activations) {
    TORCH_CHECK_VALUE(activations.size() <= kMaxLayers, "form has more than ", kMaxLayers,
                      " layers");
    model_.offset = next<T>({types_, features_});
    model_.scale = next<T>({types_, features_});
    int inputs = features_;
    for (const int64_t activation : activations) {
      TORCH_CHECK_VALUE(activation >= 0 && activation <= static_cast<int>(Activation::Softplus),
                        "form has the unknown activation ", activation);
      const int outputs = next_size(1);
      const auto biases = next<T>({types_, outputs});
      model_.layers[model_.layer_count++] = {inputs, outputs, next<T>({types_, outputs, inputs}),
                                             biases, static_cast<Activation>(activation)};
      inputs = outputs;
    }
    TORCH_CHECK_VALUE(!activations.empty() && inputs == 1, "a network must end in one output");
  }

  void read_embedding() {
    const int count = model_.densities = next_size(2);
    model_.terms = next<double>({types_, 3, count});
    if (model_.kind == ReadoutKind::FinnisSinclair) {
      model_.layers[0] = {features_, count, next<T>({types_, count, features_}), {}};
      return;
    }
    TORCH_CHECK_VALUE(features_ == count + 1, "the features must be the densities and the core's");
    if (!parameters_.empty()) {
      model_.core_steps = next<double>({types_, 2});
    }
  }

  static constexpr int64_t kMaxWidth = 1 << 20;

  OpContext &context_;
  at::TensorList parameters_;
  int64_t types_;
  int features_;
  Readout<T> model_;
};

} // namespace torchsnap
