// What the rules of autograd share: calling an op, and keeping its arguments.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/csrc/autograd/custom_function.h>

#include "torch/ops.h"

namespace torchsnap {

using torch::autograd::AutogradContext;
using torch::autograd::Function;
using torch::autograd::variable_list;

template <class Signature> auto find_op(const char *name) {
  return c10::Dispatcher::singleton().findSchemaOrThrow(name, "").typed<Signature>();
}

template <auto Kernel, class... Leading>
auto dispatch(const char *name, const KernelArguments &arguments, const Leading &...leading) {
  static const auto op = find_op<decltype(Spread<Kernel, Leading...>::call)>(name);
  return op.call(leading..., arguments.definition, arguments.offsets, arguments.order,
                 arguments.neighbors, arguments.centre_types, arguments.atom_types,
                 arguments.features, arguments.validate);
}

inline MaybeTensor if_defined(const Tensor &tensor) {
  return tensor.defined() ? MaybeTensor(tensor) : std::nullopt;
}

inline void keep_arguments(AutogradContext *context, const KernelArguments &arguments,
                           variable_list leading) {
  leading.insert(leading.end(),
                 {arguments.definition, arguments.offsets, arguments.order.value_or(Tensor()),
                  arguments.neighbors, arguments.centre_types, arguments.atom_types});
  context->save_for_backward(leading);
  context->saved_data["features"] = arguments.features;
}

// The forward op has checked the values, so the backward ops need not.
inline std::pair<variable_list, KernelArguments> restore_arguments(AutogradContext *context) {
  const variable_list saved = context->get_saved_variables();
  const auto tail = saved.end() - 6;
  return {saved,
          {tail[0], tail[1], if_defined(tail[2]), tail[3], tail[4], tail[5],
           context->saved_data["features"].toInt(), false}};
}

inline constexpr const char *kNoThirdDerivative =
    "torchsnap descriptors have first and second derivatives, but no third";

} // namespace torchsnap
