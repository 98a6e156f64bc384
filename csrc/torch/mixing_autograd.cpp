// Autograd of the density A(edges, mixing), which is linear in the mixing.
//
// Every op here is a derivative of beta . A, or of beta . dA/dx . tangents, by one of its
// arguments, and is linear in all but the edges. So its own derivatives are those of the same
// scalar, with the incoming gradient in the place of the argument that it was taken by.
#include <torch/library.h>

#include <array>

#include "torch/rules.h"

namespace torchsnap {
namespace {

enum Argument : std::uint8_t { kEdges, kMixing, kBeta, kTangents };
using Operands = std::array<Tensor, 4>;

Tensor derivative(int by, const Operands &operands, const KernelArguments &arguments) {
  const auto &[edges, mixing, beta, tangents] = operands;
  if (by == kMixing) {
    return dispatch<mixing_gradient>("torchsnap::mixing_gradient", arguments, edges, mixing, beta,
                                     if_defined(tangents));
  }
  return dispatch<mixed_density>("torchsnap::mixed_density", arguments, edges, mixing,
                                 by == kBeta ? MaybeTensor() : beta,
                                 by == kTangents ? MaybeTensor() : if_defined(tangents));
}

struct MixedDerivative : Function<MixedDerivative> {
  static Tensor forward(AutogradContext *context, const Tensor &edges, const Tensor &mixing,
                        const MaybeTensor &beta, const MaybeTensor &tangents, int by,
                        const KernelArguments &arguments) {
    const at::AutoDispatchBelowADInplaceOrView below;
    const Operands operands{edges, mixing, beta.value_or(Tensor()), tangents.value_or(Tensor())};
    keep_arguments(context, arguments, {operands.begin(), operands.end()});
    context->saved_data["by"] = by;
    return derivative(by, operands, arguments);
  }

  static variable_list backward(AutogradContext *context, const variable_list &grads) {
    const auto [saved, arguments] = restore_arguments(context);
    const auto by = static_cast<int>(context->saved_data["by"].toInt());
    Operands operands{saved[0], saved[1], saved[2], saved[3]};
    // The Hessian is symmetric, which gives its derivative by the tangents and no other.
    operands[by == kEdges ? kTangents : by] = grads[0];
    variable_list result(6);
    // Autograd counts only the tensors that were given.
    for (int argument = kEdges, given = 0; argument <= kTangents; ++argument) {
      if (!saved[argument].defined() || !context->needs_input_grad(given++) ||
          (argument == kMixing && by == kMixing)) {
        continue;
      }
      TORCH_CHECK_NOT_IMPLEMENTED(by != kEdges || argument == kTangents, kNoThirdDerivative);
      result[argument] = derivative(by == kEdges ? kEdges : argument, operands, arguments);
    }
    return result;
  }
};

Tensor apply_density(const Tensor &edges, const Tensor &mixing, const MaybeTensor &beta,
                     const MaybeTensor &tangents, const KernelArguments &arguments) {
  const int by_edges = tangents.has_value() ? kEdges : kTangents;
  return MixedDerivative::apply(edges, mixing, beta, tangents,
                                beta.has_value() ? by_edges : int{kBeta}, arguments);
}

Tensor apply_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                      const MaybeTensor &tangents, const KernelArguments &arguments) {
  return MixedDerivative::apply(edges, mixing, MaybeTensor(beta), tangents, int{kMixing},
                                arguments);
}

} // namespace

TORCH_LIBRARY_IMPL(torchsnap, Autograd, m) {
  m.impl("mixed_density", &Spread<apply_density, Tensor, Tensor, MaybeTensor, MaybeTensor>::call);
  m.impl("mixing_gradient", &Spread<apply_gradient, Tensor, Tensor, Tensor, MaybeTensor>::call);
}

} // namespace torchsnap
