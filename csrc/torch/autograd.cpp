// Autograd, in C++ so that it works in engines that have no Python. Each derivative is another op,
// and each rule calls only the ops that the gradients actually asked for need.
#include <ATen/TensorOperators.h>
#include <torch/csrc/autograd/autograd_not_implemented_fallback.h>
#include <torch/library.h>

#include "torch/rules.h"

namespace torchsnap {
namespace {

Tensor call_descriptor(const KernelArguments &arguments, const Tensor &edges) {
  return dispatch<descriptor>("torchsnap::descriptor", arguments, edges);
}
Tensor call_tangent(const KernelArguments &arguments, const Tensor &edges, const Tensor &tangents) {
  return dispatch<descriptor_tangent>("torchsnap::descriptor_tangent", arguments, edges, tangents);
}
Tensor call_backward(const KernelArguments &arguments, const Tensor &edges, const Tensor &beta) {
  return dispatch<descriptor_backward>("torchsnap::descriptor_backward", arguments, edges, beta);
}
Tensor call_hessian(const KernelArguments &arguments, const Tensor &edges, const Tensor &beta,
                    const Tensor &tangents) {
  return dispatch<descriptor_hessian>("torchsnap::descriptor_hessian", arguments, edges, beta,
                                      tangents);
}

Tensor plus(const Tensor &sum, const Tensor &term) { return sum.defined() ? sum + term : term; }

struct Saved {
  Tensor edges, beta_or_tangents;
  KernelArguments arguments;

  static void keep(AutogradContext *context, const KernelArguments &arguments, const Tensor &edges,
                   const Tensor &other = {}) {
    keep_arguments(context, arguments, {edges, other});
  }

  static Saved restore(AutogradContext *context) {
    const auto [saved, arguments] = restore_arguments(context);
    return {saved[0], saved[1], arguments};
  }
};

struct Descriptor : Function<Descriptor> {
  static Tensor forward(AutogradContext *context, const Tensor &edges,
                        const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Saved::keep(context, arguments, edges);
    return call_descriptor(arguments, edges);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    const Saved saved = Saved::restore(context);
    return {call_backward(saved.arguments, saved.edges, grads[0]), {}};
  }
};

struct Tangent : Function<Tangent> {
  static Tensor forward(AutogradContext *context, const Tensor &edges, const Tensor &tangents,
                        const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Saved::keep(context, arguments, edges, tangents);
    return call_tangent(arguments, edges, tangents);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    const auto [edges, tangents, arguments] = Saved::restore(context);
    return {context->needs_input_grad(0) ? call_hessian(arguments, edges, grads[0], tangents)
                                         : Tensor(),
            context->needs_input_grad(1) ? call_backward(arguments, edges, grads[0]) : Tensor(),
            {}};
  }
};

struct Backward : Function<Backward> {
  static Tensor forward(AutogradContext *context, const Tensor &edges, const Tensor &beta,
                        const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Saved::keep(context, arguments, edges, beta);
    return call_backward(arguments, edges, beta);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    const auto [edges, beta, arguments] = Saved::restore(context);
    return {context->needs_input_grad(0) ? call_hessian(arguments, edges, beta, grads[0])
                                         : Tensor(),
            context->needs_input_grad(1) ? call_tangent(arguments, edges, grads[0]) : Tensor(),
            {}};
  }
};

struct Linear : Function<Linear> {
  static variable_list forward(AutogradContext *context, const Tensor &edges, const Tensor &beta,
                               const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Saved::keep(context, arguments, edges, beta);
    context->set_materialize_grads(false);
    auto [values, gradient] =
        dispatch<descriptor_linear>("torchsnap::descriptor_linear", arguments, edges, beta);
    return {values, gradient};
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    variable_list result =
        grads[1].defined() ? Backward::backward(context, {grads[1]}) : variable_list(3);
    if (grads[0].defined()) {
      const auto [edges, beta, arguments] = Saved::restore(context);
      const Tensor weights = grads[0].unsqueeze(1);
      if (context->needs_input_grad(0)) {
        result[0] = plus(result[0], call_backward(arguments, edges, weights * beta));
      }
      if (context->needs_input_grad(1)) {
        result[1] = plus(result[1], weights * call_descriptor(arguments, edges));
      }
    }
    return result;
  }
};

// The Hessian is symmetric, which gives the derivative by the tangents that `hvp` relies on.
struct Hessian : Function<Hessian> {
  static Tensor forward(AutogradContext *context, const Tensor &edges, const Tensor &beta,
                        const Tensor &tangents, const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Saved::keep(context, arguments, edges, beta);
    return call_hessian(arguments, edges, beta, tangents);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    TORCH_CHECK_NOT_IMPLEMENTED(!context->needs_input_grad(0) && !context->needs_input_grad(1),
                                kNoThirdDerivative);
    const auto [edges, beta, arguments] = Saved::restore(context);
    return {{}, {}, call_hessian(arguments, edges, beta, grads[0]), {}};
  }
};

// The two edge ops are linear, and each is the other's derivative.
struct Connections {
  MaybeTensor batch;
  Tensor offsets, neighbors, shifts;
  bool validate;

  void keep(AutogradContext *context) const {
    context->save_for_backward({batch.value_or(Tensor()), offsets, neighbors, shifts});
  }

  static Connections restore(AutogradContext *context) {
    const variable_list saved = context->get_saved_variables();
    return {if_defined(saved[0]), saved[1], saved[2], saved[3], false};
  }

  Tensor vectors(const Tensor &positions, const Tensor &centres, const Tensor &cell) const {
    static const auto op = find_op<decltype(edge_vectors)>("torchsnap::edge_vectors");
    return op.call(positions, centres, cell, batch, offsets, neighbors, shifts, validate);
  }

  variable_list gradients(const Tensor &gradient, const c10::SymInt &atoms,
                          const c10::SymInt &structures) const {
    static const auto op =
        find_op<decltype(edge_vectors_backward)>("torchsnap::edge_vectors_backward");
    auto [by_atom, by_centre, by_cell] =
        op.call(gradient, atoms, structures, batch, offsets, neighbors, shifts, validate);
    return {by_atom, by_centre, by_cell};
  }
};

struct Vectors : Function<Vectors> {
  static Tensor forward(AutogradContext *context, const Tensor &positions, const Tensor &centres,
                        const Tensor &cell, const Connections &connections) {
    const at::AutoDispatchBelowADInplaceOrView below;
    Tensor vectors = connections.vectors(positions, centres, cell);
    connections.keep(context);
    context->saved_data["atoms"] = positions.sym_size(0);
    context->saved_data["structures"] = cell.sym_size(0);
    return vectors;
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    variable_list result =
        Connections::restore(context).gradients(grads[0], context->saved_data["atoms"].toSymInt(),
                                                context->saved_data["structures"].toSymInt());
    result.emplace_back();
    return result;
  }
};

struct VectorsBackward : Function<VectorsBackward> {
  static variable_list forward(AutogradContext *context, const Tensor &gradient,
                               const c10::SymInt &atoms, const c10::SymInt &structures,
                               const Connections &connections) {
    const at::AutoDispatchBelowADInplaceOrView below;
    connections.keep(context);
    return connections.gradients(gradient, atoms, structures);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    return {Connections::restore(context).vectors(grads[0], grads[1], grads[2]), {}, {}, {}};
  }
};

template <class Rule, class... Leading>
Tensor apply_rule(const Leading &...leading, const KernelArguments &arguments) {
  return Rule::apply(leading..., arguments);
}

template <class Rule, class... Leading> constexpr auto rule_kernel() {
  return &Spread<apply_rule<Rule, Leading...>, Leading...>::call;
}

TensorPair apply_linear(const Tensor &edges, const Tensor &beta, const KernelArguments &arguments) {
  const variable_list results = Linear::apply(edges, beta, arguments);
  return {results[0], results[1]};
}

Tensor apply_vectors(const Tensor &positions, const Tensor &centres, const Tensor &cell,
                     const MaybeTensor &batch, const Tensor &offsets, const Tensor &neighbors,
                     const Tensor &shifts, bool validate) {
  return Vectors::apply(positions, centres, cell,
                        Connections{batch, offsets, neighbors, shifts, validate});
}

TensorTriple apply_vectors_backward(const Tensor &gradient, c10::SymInt atoms,
                                    c10::SymInt structures, const MaybeTensor &batch,
                                    const Tensor &offsets, const Tensor &neighbors,
                                    const Tensor &shifts, bool validate) {
  const variable_list results = VectorsBackward::apply(
      gradient, atoms, structures, Connections{batch, offsets, neighbors, shifts, validate});
  return {results[0], results[1], results[2]};
}

} // namespace

TORCH_LIBRARY_IMPL(torchsnap, Autograd, m) {
  m.impl("descriptor", rule_kernel<Descriptor, Tensor>());
  m.impl("descriptor_tangent", rule_kernel<Tangent, Tensor, Tensor>());
  m.impl("descriptor_backward", rule_kernel<Backward, Tensor, Tensor>());
  m.impl("descriptor_hessian", rule_kernel<Hessian, Tensor, Tensor, Tensor>());
  m.impl("descriptor_linear", &Spread<apply_linear, Tensor, Tensor>::call);
  m.impl("edge_vectors", &apply_vectors);
  m.impl("edge_vectors_backward", &apply_vectors_backward);
  // These give only indices.
  m.impl("neighbors", torch::CppFunction::makeFallthrough());
  m.impl("element_types", torch::CppFunction::makeFallthrough());
  // Differentiating these is an error, rather than a silent zero.
  for (const char *name : {"descriptor_jacobian", "mixed_jacobian", "descriptor_rows",
                           "jacobian_sums", "neighbor_cutoffs"}) {
    m.impl(name, torch::autograd::autogradNotImplementedFallback());
  }
}

} // namespace torchsnap
