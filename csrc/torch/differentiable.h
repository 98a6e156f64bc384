// An autograd kernel for both modes, from an op's rule. It is built like torch's own, since
// torch.func refuses a torch::autograd::Function.
//
// A rule has
//   inputs                              how many of the op's first arguments can be differentiated
//   reduce(arguments)                   replaces those that the derivatives do not need
//   backward(arguments, grads, needs)   a gradient for each input for which needs(input)
//   forward(arguments, tangents)        a tangent for each result
// A tensor that is undefined stands for zeros.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/csrc/autograd/saved_variable.h>

#include "torch/versions.h"

namespace torchsnap {

using torch::autograd::variable_list;
using Arguments = std::vector<c10::IValue>;
using Needs = std::function<bool(int)>;

inline at::Tensor tensor_or_undefined(const c10::IValue &value) {
  return value.isTensor() ? value.toTensor() : at::Tensor();
}

inline bool any_defined(const variable_list &tensors) {
  return std::ranges::any_of(tensors, &at::Tensor::defined);
}

template <class Rule> class RuleNode final : public torch::autograd::Node {
public:
  RuleNode(const c10::OperatorHandle &op, Arguments arguments)
      : op_(op), others_(std::move(arguments)) {
    for (c10::IValue &value : others_) {
      tensors_.emplace_back(tensor_or_undefined(value), false);
      if (value.isTensor()) {
        value = c10::IValue();
      }
    }
  }

  std::string name() const override { return op_.schema().name() + " backward"; }

  void release_variables() override {
    const std::lock_guard lock(mutex_);
    for (auto &tensor : tensors_) {
      tensor.reset_data();
    }
  }

private:
  variable_list apply(variable_list &&grads) override {
    const std::lock_guard lock(mutex_);
    if (!any_defined(grads)) {
      return variable_list(Rule::inputs);
    }
    Arguments arguments = others_;
    for (std::size_t i = 0; i < arguments.size(); ++i) {
      if (at::Tensor tensor = tensors_[i].unpack(); tensor.defined()) {
        arguments[i] = std::move(tensor);
      }
    }
    return Rule::backward(arguments, grads,
                          [this](int input) { return task_should_compute_output(input); });
  }

  c10::OperatorHandle op_;
  Arguments others_;
  std::vector<torch::autograd::SavedVariable> tensors_;
};

template <class Rule>
void differentiable(const c10::OperatorHandle &op, c10::DispatchKeySet keys,
                    torch::jit::Stack *stack) {
  const auto given = torch::jit::last(*stack, op.schema().arguments().size());
  variable_list inputs(Rule::inputs);
  variable_list tangents(Rule::inputs);
  for (int i = 0; i < Rule::inputs; ++i) {
    inputs[i] = tensor_or_undefined(given[i]);
    tangents[i] = inputs[i].defined() ? inputs[i]._fw_grad(0) : at::Tensor();
  }
  const bool records = torch::autograd::compute_requires_grad(inputs);
  Arguments arguments = records || any_defined(tangents) ? given.vec() : Arguments();
  {
    const at::AutoDispatchBelowADInplaceOrView below;
    op.redispatchBoxed(keys & c10::after_autograd_keyset, stack);
  }
  if (arguments.empty()) {
    return;
  }
  if (arguments.back().isBool()) {
    arguments.back() = false; // the op has validated them, so its derivatives need not
  }
  Rule::reduce(arguments);
  const auto results = torch::jit::last(*stack, op.schema().returns().size());
  if (records) {
    const auto node = make_node<RuleNode<Rule>>(op, arguments);
    node->set_next_edges(torch::autograd::collect_next_edges(inputs));
    for (const c10::IValue &result : results) {
      torch::autograd::set_history(result.toTensor(), node);
    }
  }
  if (any_defined(tangents)) {
    for (int i = 0; i < Rule::inputs; ++i) {
      if (tangents[i].defined() && arguments[i].isTensor()) {
        arguments[i] = inputs[i]._fw_primal(0);
      }
    }
    const variable_list slopes = Rule::forward(arguments, tangents);
    for (std::size_t i = 0; i < results.size(); ++i) {
      if (slopes[i].defined()) {
        results[i].toTensor()._set_fw_grad(slopes[i], 0, false);
      }
    }
  }
}

} // namespace torchsnap
