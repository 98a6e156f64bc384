// The ops' derivatives, in C++ so that they work in engines that have no Python. Each is another
// op, and a rule calls only those that the derivatives asked for need.
#include <ATen/TensorOperators.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/library.h>

#include <array>

#include "torch/differentiable.h"
#include "torch/ops.h"

namespace torchsnap {
namespace {

template <class Signature> auto find_op(const char *name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

MaybeTensor if_defined(const Tensor &tensor) {
  return tensor.defined() ? MaybeTensor(tensor) : std::nullopt;
}

Tensor plus(const Tensor &sum, const Tensor &term) {
  return sum.defined() && term.defined() ? sum + term : (sum.defined() ? sum : term);
}

// Calls a descriptor op, whose KernelArguments are those that `arguments` ends with.
template <auto Kernel, class... Leading>
auto dispatch(const char *name, const Arguments &arguments, const Leading &...leading) {
  static const auto op = find_op<decltype(Spread<Kernel, Leading...>::call)>(name);
  const auto tail = arguments.end() - 8;
  return op.call(leading..., tail[0].toTensor(), tail[1].toTensor(), tail[2].toOptional<Tensor>(),
                 tail[3].toTensor(), tail[4].toTensor(), tail[5].toTensor(), tail[6].toInt(),
                 false);
}

// Every descriptor op is a derivative of the scalar beta . B, or of beta . dB/dedges . tangents, by
// one of these. The scalar is linear in all but the edges. So an op's own derivatives are those of
// the same scalar, with other tensors in their places.
enum Operand : std::uint8_t { kEdges, kMixing, kBeta, kTangents };

// Edges with weights, and their tangents and gradients, come in two parts.
struct Value {
  Tensor main, of_weights;

  bool defined() const { return main.defined() || of_weights.defined(); }
};
using Operands = std::array<Value, 4>;

Value weighted_derivative(Operand by, const Value &edges, const Tensor &mixing, const Tensor &beta,
                          const Value &along, const Arguments &arguments) {
  const MaybeTensor tangents = if_defined(along.main);
  const MaybeTensor weight_tangents = if_defined(along.of_weights);
  if (by == kMixing) {
    return {dispatch<weighted_mixing_gradient>("torchsnap::weighted_mixing_gradient", arguments,
                                               edges.main, edges.of_weights, mixing, beta, tangents,
                                               weight_tangents)};
  }
  if (by == kBeta) {
    return {dispatch<weighted_descriptor>("torchsnap::weighted_descriptor", arguments, edges.main,
                                          edges.of_weights, if_defined(mixing), tangents,
                                          weight_tangents)};
  }
  const auto [by_edges, by_weights] = dispatch<weighted_backward>(
      "torchsnap::weighted_backward", arguments, edges.main, edges.of_weights, if_defined(mixing),
      beta, tangents, weight_tangents);
  return {by_edges, by_weights};
}

Tensor plain_derivative(Operand by, const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                        const Tensor &tangents, const Arguments &arguments) {
  if (by == kMixing) {
    return dispatch<mixing_gradient>("torchsnap::mixing_gradient", arguments, edges, mixing, beta,
                                     if_defined(tangents));
  }
  if (mixing.defined()) {
    return dispatch<mixed_density>("torchsnap::mixed_density", arguments, edges, mixing,
                                   if_defined(beta), if_defined(tangents));
  }
  if (!beta.defined()) {
    return tangents.defined() ? dispatch<descriptor_tangent>("torchsnap::descriptor_tangent",
                                                             arguments, edges, tangents)
                              : dispatch<descriptor>("torchsnap::descriptor", arguments, edges);
  }
  return tangents.defined() ? dispatch<descriptor_hessian>("torchsnap::descriptor_hessian",
                                                           arguments, edges, beta, tangents)
                            : dispatch<descriptor_backward>("torchsnap::descriptor_backward",
                                                            arguments, edges, beta);
}

Value derivative(Operand by, const Operands &operands, const Arguments &arguments) {
  const Value &edges = operands[kEdges];
  const Tensor &mixing = operands[kMixing].main;
  const Tensor beta = by == kBeta ? Tensor() : operands[kBeta].main;
  const Value along = by == kTangents ? Value() : operands[kTangents];
  if (edges.of_weights.defined()) {
    return weighted_derivative(by, edges, mixing, beta, along, arguments);
  }
  return {plain_derivative(by, edges.main, mixing, beta, along.main, arguments)};
}

Operands replaced(Operands operands, Operand which, const Value &value) {
  operands[which] = value;
  return operands;
}

constexpr const char *kNoThirdDerivative =
    "torchsnap descriptors have first and second derivatives, but no third";

// For an op whose first arguments are these operands. One that is named twice has two parts.
template <bool IsByMixing, Operand... Order> struct DescriptorRule {
  static constexpr int inputs = sizeof...(Order);
  static constexpr Operand order[] = {Order...};

  static void reduce(Arguments & /*arguments*/) {}

  static Tensor &part_of(Operands &operands, int input) {
    Value &value = operands[order[input]];
    return input > 0 && order[input - 1] == order[input] ? value.of_weights : value.main;
  }

  static std::pair<Operands, Operand> read(const Arguments &arguments) {
    Operands operands;
    for (int i = 0; i < inputs; ++i) {
      part_of(operands, i) = tensor_or_undefined(arguments[i]);
    }
    if (IsByMixing || !operands[kBeta].defined()) {
      return {operands, IsByMixing ? kMixing : kBeta};
    }
    return {operands, operands[kTangents].defined() ? kEdges : kTangents};
  }

  static variable_list backward(const Arguments &arguments, const variable_list &grads,
                                const Needs &needs) {
    const auto [given, by] = read(arguments);
    // The Hessian is symmetric, which gives its derivative by the tangents and no other.
    const Operands operands = replaced(given, by == kEdges ? kTangents : by,
                                       {grads[0], grads.size() > 1 ? grads[1] : Tensor()});
    Operands found;
    variable_list results(inputs);
    for (int i = 0; i < inputs; ++i) {
      if (needs(i) && !(by == kMixing && order[i] == kMixing)) {
        TORCH_CHECK_NOT_IMPLEMENTED(by != kEdges || order[i] == kTangents, kNoThirdDerivative);
        if (!found[order[i]].defined()) {
          found[order[i]] = derivative(by == kEdges ? kEdges : order[i], operands, arguments);
        }
        results[i] = part_of(found, i);
      }
    }
    return results;
  }

  static variable_list forward(const Arguments &arguments, const variable_list &tangents) {
    const auto [operands, by] = read(arguments);
    Operands changes;
    for (int i = 0; i < inputs; ++i) {
      part_of(changes, i) = tangents[i];
    }
    Value slope;
    for (const Operand which : {kEdges, kMixing, kBeta, kTangents}) {
      if (!changes[which].defined() || (by == kMixing && which == kMixing)) {
        continue;
      }
      if (which == kEdges) {
        TORCH_CHECK_NOT_IMPLEMENTED(by != kEdges, kNoThirdDerivative);
        TORCH_CHECK_NOT_IMPLEMENTED(!operands[kTangents].defined(),
                                    "a second derivative of a torchsnap descriptor needs reverse "
                                    "mode for one of its two steps, as in torch.func.hessian");
      }
      const Value term = which == kEdges
                             ? derivative(by == kTangents ? kEdges : by,
                                          replaced(operands, kTangents, changes[which]), arguments)
                             : derivative(by, replaced(operands, which, changes[which]), arguments);
      slope = {plus(slope.main, term.main), plus(slope.of_weights, term.of_weights)};
    }
    return {slope.main, slope.of_weights};
  }
};

using Features = DescriptorRule<false, kEdges>;
using Gradient = DescriptorRule<false, kEdges, kBeta>;

// Its results are (beta * B).sum(1), and what descriptor_backward gives.
struct Linear : Gradient {
  static variable_list backward(const Arguments &arguments, const variable_list &grads,
                                const Needs &needs) {
    variable_list results = grads[1].defined() ? Gradient::backward(arguments, {grads[1]}, needs)
                                               : variable_list(inputs);
    if (grads[0].defined()) {
      const Operands operands = read(arguments).first;
      const Tensor weights = grads[0].unsqueeze(1);
      if (needs(0)) {
        const Operands scaled = replaced(operands, kBeta, {weights * operands[kBeta].main});
        results[0] = plus(results[0], derivative(kTangents, scaled, arguments).main);
      }
      if (needs(1)) {
        results[1] = plus(results[1], weights * derivative(kBeta, operands, arguments).main);
      }
    }
    return results;
  }

  static variable_list forward(const Arguments &arguments, const variable_list &tangents) {
    const Operands operands = read(arguments).first;
    Tensor terms;
    if (tangents[0].defined()) {
      terms = operands[kBeta].main *
              derivative(kBeta, replaced(operands, kTangents, {tangents[0]}), arguments).main;
    }
    if (tangents[1].defined()) {
      terms = plus(terms, tangents[1] * derivative(kBeta, operands, arguments).main);
    }
    return {terms.sum(1), Gradient::forward(arguments, tangents)[0]};
  }
};

// The two edge ops are linear, and each is the other's adjoint. These take the arguments of
// edge_vectors_backward, but for its first.
variable_list to_vectors(const Arguments &arguments, variable_list parts) {
  static const auto op = find_op<decltype(edge_vectors)>("torchsnap::edge_vectors");
  const Tensor &offsets = arguments[4].toTensor();
  const std::vector<c10::SymInt> shapes[] = {
      {arguments[1].toSymInt(), 3}, {offsets.sym_size(0) - 1, 3}, {arguments[2].toSymInt(), 3, 3}};
  const Tensor like = *std::ranges::find_if(parts, &Tensor::defined);
  for (int i = 0; i < 3; ++i) {
    parts[i] = parts[i].defined() ? parts[i] : like.new_zeros_symint(shapes[i]);
  }
  return {op.call(parts[0], parts[1], parts[2], arguments[3].toOptional<Tensor>(), offsets,
                  arguments[5].toTensor(), arguments[6].toTensor(), false)};
}

variable_list from_vectors(const Arguments &arguments, const variable_list &vectors) {
  static const auto op =
      find_op<decltype(edge_vectors_backward)>("torchsnap::edge_vectors_backward");
  auto [by_atom, by_centre, by_cell] =
      op.call(vectors[0], arguments[1].toSymInt(), arguments[2].toSymInt(),
              arguments[3].toOptional<Tensor>(), arguments[4].toTensor(), arguments[5].toTensor(),
              arguments[6].toTensor(), false);
  return {by_atom, by_centre, by_cell};
}

template <bool IsAdjoint> struct EdgeRule {
  static constexpr int inputs = IsAdjoint ? 1 : 3;

  static void reduce(Arguments &arguments) {
    if (!IsAdjoint) {
      arguments[1] = arguments[0].toTensor().sym_size(0);
      arguments[2] = arguments[2].toTensor().sym_size(0);
    }
    arguments[0] = c10::IValue();
  }

  static variable_list backward(const Arguments &arguments, const variable_list &grads,
                                const Needs & /*needs*/) {
    return IsAdjoint ? to_vectors(arguments, grads) : from_vectors(arguments, grads);
  }

  static variable_list forward(const Arguments &arguments, const variable_list &tangents) {
    return IsAdjoint ? from_vectors(arguments, tangents) : to_vectors(arguments, tangents);
  }
};

// The same holds of the two ghost ops. The arguments kept are the rows of the input and result.
template <bool IsAdjoint> struct GhostRule {
  static constexpr int inputs = 1;

  static void reduce(Arguments &arguments) { arguments[0] = arguments[0].toTensor().sym_size(0); }

  static variable_list call(bool adjoint, const Tensor &values, const c10::IValue &rows) {
    static const auto spread = find_op<decltype(ghost_values)>("torchsnap::ghost_values");
    static const auto collect = find_op<decltype(ghost_values)>("torchsnap::ghost_values_backward");
    return {(adjoint ? collect : spread).call(values, rows.toSymInt())};
  }

  static variable_list backward(const Arguments &arguments, const variable_list &grads,
                                const Needs & /*needs*/) {
    return call(!IsAdjoint, grads[0], arguments[0]);
  }

  static variable_list forward(const Arguments &arguments, const variable_list &tangents) {
    return call(IsAdjoint, tangents[0], arguments[1]);
  }
};

template <class Rule> torch::CppFunction kernel() {
  return torch::CppFunction::makeFromBoxedFunction<&differentiable<Rule>>();
}

} // namespace

TORCH_LIBRARY_IMPL(torchsnap, Autograd, m) {
  m.impl("descriptor", kernel<Features>());
  m.impl("descriptor_tangent", kernel<DescriptorRule<false, kEdges, kTangents>>());
  m.impl("descriptor_backward", kernel<Gradient>());
  m.impl("descriptor_hessian", kernel<DescriptorRule<false, kEdges, kBeta, kTangents>>());
  m.impl("descriptor_linear", kernel<Linear>());
  m.impl("mixed_density", kernel<DescriptorRule<false, kEdges, kMixing, kBeta, kTangents>>());
  m.impl("mixing_gradient", kernel<DescriptorRule<true, kEdges, kMixing, kBeta, kTangents>>());
  m.impl("weighted_descriptor",
         kernel<DescriptorRule<false, kEdges, kEdges, kMixing, kTangents, kTangents>>());
  m.impl("weighted_backward",
         kernel<DescriptorRule<false, kEdges, kEdges, kMixing, kBeta, kTangents, kTangents>>());
  m.impl("weighted_mixing_gradient",
         kernel<DescriptorRule<true, kEdges, kEdges, kMixing, kBeta, kTangents, kTangents>>());
  m.impl("ghost_values", kernel<GhostRule<false>>());
  m.impl("ghost_values_backward", kernel<GhostRule<true>>());
  m.impl("edge_vectors", kernel<EdgeRule<false>>());
  m.impl("edge_vectors_backward", kernel<EdgeRule<true>>());
  // These give only indices.
  m.impl("neighbors", torch::CppFunction::makeFallthrough());
  m.impl("element_types", torch::CppFunction::makeFallthrough());
  // Differentiating these is an error, rather than a silent zero.
  for (const char *name : {"descriptor_jacobian", "mixed_jacobian", "descriptor_rows",
                           "jacobian_sums", "neighbor_cutoffs", "potential", "potential_single",
                           "potential_listed", "potential_edges", "network_gradient"}) {
    m.impl(name, torch::autograd::autogradNotImplementedFallback());
  }
}

} // namespace torchsnap
