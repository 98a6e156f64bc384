// The op schemas and their kernels. The schemas are public: exported models call them by name.
#include <c10/core/InferenceMode.h>
#include <torch/library.h>

#include "torch/ops.h"

namespace torchsnap {
namespace {

std::string with_kernel_arguments(const std::string &head, const char *results) {
  return head +
         ", Tensor definition, Tensor offsets, Tensor? order, Tensor neighbors, Tensor "
         "centre_types, Tensor atom_types, int features, bool validate) -> " +
         results;
}

void refuse_cuda(const c10::OperatorHandle & /*op*/, c10::Stack * /*stack*/) {
  TORCH_CHECK(false, "torchsnap was built without CUDA, but got a CUDA tensor. With a CUDA build "
                     "of torch and nvcc on PATH, rebuild it from its checkout: TORCHSNAP_CUDA=1 "
                     "pip install --force-reinstall --no-deps --no-build-isolation .");
}

// Enters or leaves inference mode, and returns the mode before. TorchScript has no way to do so.
bool set_inference_mode(bool enabled) {
  const bool before = c10::InferenceMode::is_enabled();
  if (enabled != before) {
    // A guard that is never destroyed, so that its effect outlasts this call. It owns nothing.
    alignas(c10::InferenceMode) std::byte storage[sizeof(c10::InferenceMode)];
    new (storage) c10::InferenceMode(enabled);
  }
  return before;
}

template <class Attach> void for_each_kernel(Attach attach) {
  attach("element_types", &element_types);
  attach("neighbors", &neighbors);
  attach("group_edges", &group_edges);
  attach("neighbor_cutoffs", &neighbor_cutoffs);
  attach("edge_vectors", &edge_vectors);
  attach("edge_vectors_backward", &edge_vectors_backward);
  attach("jacobian_sums", &jacobian_sums);
  attach("descriptor", &Spread<descriptor, Tensor>::call);
  attach("descriptor_tangent", &Spread<descriptor_tangent, Tensor, Tensor>::call);
  attach("descriptor_backward", &Spread<descriptor_backward, Tensor, Tensor>::call);
  attach("descriptor_linear", &Spread<descriptor_linear, Tensor, Tensor>::call);
  attach("descriptor_hessian", &Spread<descriptor_hessian, Tensor, Tensor, Tensor>::call);
  attach("descriptor_jacobian", &Spread<descriptor_jacobian, Tensor>::call);
  attach("descriptor_rows", &Spread<descriptor_rows, Tensor, Tensor, int64_t, int64_t>::call);
  attach("mixed_density", &Spread<mixed_density, Tensor, Tensor, MaybeTensor, MaybeTensor>::call);
  attach("mixing_gradient", &Spread<mixing_gradient, Tensor, Tensor, Tensor, MaybeTensor>::call);
  attach("mixed_jacobian", &Spread<mixed_jacobian, Tensor, Tensor>::call);
  attach("weighted_descriptor",
         &Spread<weighted_descriptor, Tensor, Tensor, MaybeTensor, MaybeTensor, MaybeTensor>::call);
  attach("weighted_backward", &Spread<weighted_backward, Tensor, Tensor, MaybeTensor, Tensor,
                                      MaybeTensor, MaybeTensor>::call);
  attach("weighted_mixing_gradient", &Spread<weighted_mixing_gradient, Tensor, Tensor, Tensor,
                                             Tensor, MaybeTensor, MaybeTensor>::call);
  attach("network_gradient", &Spread<network_gradient, Tensor, Tensor, Tensor, Tensor,
                                     at::IntArrayRef, at::TensorList>::call);
  attach("ghost_values", &ghost_values);
  attach("ghost_values_backward", &ghost_values_backward);
  using In = const Tensor &;
  using Maybe = const MaybeTensor &;
  using Ranges = at::ArrayRef<double>;
  attach("potential",
         &SpreadPotential<potential, In, In, In, In, In, Maybe, Maybe, Maybe, In, Ranges>::call);
  attach("potential_single", &SpreadPotential<potential_single, In, In, In, In, In, Maybe, Maybe,
                                              Maybe, In, Ranges>::call);
  attach("potential_listed",
         &SpreadPotential<potential_listed, In, In, In, In, bool, In, Ranges>::call);
  attach("potential_edges", &SpreadPotential<potential_edges, In, In, Maybe, In, In, In>::call);
}

} // namespace

TORCH_LIBRARY(torchsnap, m) {
  // CONSERVATIVE tells TorchScript that the op has a side effect.
  m.def(torch::schema("set_inference_mode(bool enabled) -> bool",
                      c10::AliasAnalysisKind::CONSERVATIVE),
        &set_inference_mode);
  // Each op may wait for the device to check its input, and most keep tables there between calls.
  const auto define = [&m](const std::string &schema) {
    m.def(schema.c_str(), {at::Tag::cudagraph_unsafe});
  };
  define("element_types(Tensor numbers, Tensor known, bool validate) -> Tensor");
  define("neighbors(Tensor positions, Tensor cell, Tensor pbc, Tensor? batch, Tensor? points, "
         "Tensor? point_batch, float cutoff) -> (Tensor, Tensor, Tensor)");
  define("group_edges(Tensor edge_index, SymInt centres, SymInt atoms, bool validate) -> (Tensor, "
         "Tensor)");
  define("neighbor_cutoffs(Tensor lengths, Tensor offsets, Tensor? order, int count, float "
         "largest, float width, bool validate) -> Tensor");
  define("edge_vectors(Tensor positions, Tensor centres, Tensor cell, Tensor? batch, Tensor "
         "offsets, Tensor neighbors, Tensor shifts, bool validate) -> Tensor");
  define("edge_vectors_backward(Tensor gradient, SymInt atoms, SymInt structures, Tensor? batch, "
         "Tensor offsets, Tensor neighbors, Tensor shifts, bool validate) -> (Tensor, Tensor, "
         "Tensor)");
  define("jacobian_sums(Tensor jacobian, Tensor vectors, Tensor offsets, Tensor targets, SymInt "
         "rows, bool validate) -> (Tensor, Tensor)");
  define(with_kernel_arguments("descriptor(Tensor edges", "Tensor"));
  define(with_kernel_arguments("descriptor_tangent(Tensor edges, Tensor tangents", "Tensor"));
  define(with_kernel_arguments("descriptor_backward(Tensor edges, Tensor beta", "Tensor"));
  define(with_kernel_arguments("descriptor_linear(Tensor edges, Tensor beta", "(Tensor, Tensor)"));
  define(with_kernel_arguments("descriptor_hessian(Tensor edges, Tensor beta, Tensor tangents",
                               "Tensor"));
  define(with_kernel_arguments("descriptor_jacobian(Tensor edges", "(Tensor, Tensor)"));
  define(
      with_kernel_arguments("descriptor_rows(Tensor edges, Tensor batch, int structures, int types",
                            "(Tensor, Tensor, Tensor)"));
  define(with_kernel_arguments(
      "mixed_density(Tensor edges, Tensor mixing, Tensor? beta, Tensor? tangents", "Tensor"));
  define(with_kernel_arguments(
      "mixing_gradient(Tensor edges, Tensor mixing, Tensor beta, Tensor? tangents", "Tensor"));
  define(with_kernel_arguments("mixed_jacobian(Tensor edges, Tensor mixing", "(Tensor, Tensor)"));
  const std::string along = ", Tensor? tangents, Tensor? weight_tangents";
  define(with_kernel_arguments(
      "weighted_descriptor(Tensor edges, Tensor weights, Tensor? mixing" + along, "Tensor"));
  define(with_kernel_arguments(
      "weighted_backward(Tensor edges, Tensor weights, Tensor? mixing, Tensor beta" + along,
      "(Tensor, Tensor)"));
  define(with_kernel_arguments(
      "weighted_mixing_gradient(Tensor edges, Tensor weights, Tensor mixing, Tensor beta" + along,
      "Tensor"));
  define(with_kernel_arguments("network_gradient(Tensor edges, Tensor mixing, Tensor seeds, Tensor "
                               "tangents, int[] form, Tensor[] parameters",
                               "Tensor[]"));
  define("ghost_values(Tensor values, SymInt atoms) -> Tensor");
  define("ghost_values_backward(Tensor gradient, SymInt centres) -> Tensor");
  const std::string terms = "Tensor definition, Tensor? mixing, Tensor? zbl, Tensor? core, Tensor? "
                            "core_table, int[] form, Tensor[] parameters, bool validate) -> ";
  const std::string of_structures =
      "(Tensor positions, Tensor numbers, Tensor cell, Tensor pbc, Tensor batch, Tensor? offsets, "
      "Tensor? neighbors, Tensor? shifts, Tensor known, float[] ranges, " +
      terms + "(Tensor, Tensor, Tensor, Tensor)";
  define("potential" + of_structures);
  define("potential_single" + of_structures);
  define("potential_listed(Tensor positions, Tensor numbers, Tensor offsets, Tensor neighbors, "
         "bool single, Tensor known, float[] ranges, " +
         terms + "(Tensor, Tensor, Tensor)");
  define("potential_edges(Tensor vectors, Tensor offsets, Tensor? order, Tensor neighbors, Tensor "
         "centre_types, Tensor atom_types, " +
         terms + "(Tensor, Tensor)");
}

TORCH_LIBRARY_IMPL(torchsnap, CPU, m) {
  for_each_kernel([&](const char *name, auto kernel) { m.impl(name, kernel); });
}

TORCH_LIBRARY_IMPL(torchsnap, CUDA, m) {
  for_each_kernel([&](const char *name, auto kernel) {
    if (built_with_cuda()) {
      m.impl(name, kernel);
    } else {
      m.impl(name, torch::CppFunction::makeFromBoxedFunction<&refuse_cuda>());
    }
  });
}

} // namespace torchsnap

// Questions about the build, which Python asks through ctypes. They are not public.
extern "C" {

TS_EXPORT bool torchsnap_built_with_cuda() { return torchsnap::built_with_cuda(); }

// The name of the instruction set at this position among those the machine can run, or null.
TS_EXPORT const char *torchsnap_instruction_set_name(int index) {
  static const std::vector<std::string> names = torchsnap::instruction_sets();
  return index >= 0 && index < static_cast<int>(names.size()) ? names[index].c_str() : nullptr;
}

// Switches to the instruction set at this position, unless it is -1, and returns the one in use.
TS_EXPORT int torchsnap_instruction_set(int index) {
  return torchsnap::choose_instruction_set(index);
}

} // extern "C"
