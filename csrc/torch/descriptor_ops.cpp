// The descriptor ops: check the arguments, allocate the results, and hand a Job to the backend.
#include "torch/read_job.h"

namespace torchsnap {
namespace {

struct Request {
  Task task;
  Tensor edges;
  MaybeTensor beta;
  EdgeExtras extras;
  bool with_values = false;
  MaybeTensor mixing;
};

struct Results {
  Tensor features, values, gradient, weight_gradient, jacobian;
};

template <class T> Results evaluate_as(const Request &request, const KernelArguments &arguments) {
  OpContext context(request.edges);
  auto [tables, job] = read_job<T>(context, request.edges, arguments, request.mixing);
  TORCH_CHECK_VALUE(job.part == Part::Whole ||
                        (request.task != Task::Jacobian &&
                         (!request.with_values || job.part == Part::Invariants)),
                    "this op needs the definition of a whole descriptor");
  TORCH_CHECK_VALUE(!request.mixing.has_value() || request.task == Task::Jacobian ||
                        job.part == Part::Density,
                    "this op needs the definition of a density");
  TORCH_CHECK_VALUE(request.task != Task::Jacobian || !is_zbl(*tables), "ZBL has no Jacobian");
  job.task = request.task;
  read_extras(context, *tables, request.edges, request.extras, job);
  job.beta = context.read<T>("beta", request.beta, {job.graph.centres, arguments.features});

  const auto allocate = [&](Span<T> &target, at::IntArrayRef shape, bool by_edge) {
    Tensor tensor = context.output(shape, request.edges.scalar_type());
    target = writable<T>(tensor);
    // An order that is no permutation would leave some edges unwritten.
    return by_edge && arguments.order.has_value() ? tensor.zero_() : tensor;
  };
  const Graph &graph = job.graph;
  Results results;
  if (request.beta.has_value()) {
    results.gradient = allocate(job.gradient, {graph.edges, job.columns}, true);
    if (job.weight_count > 0) {
      results.weight_gradient =
          allocate(job.weight_gradient, {graph.edges, job.weight_count}, true);
    }
  } else {
    results.features = allocate(job.features, {graph.centres, arguments.features}, false);
  }
  if (request.with_values) {
    results.values = allocate(job.values, {graph.centres}, false);
  }
  if (request.task == Task::Jacobian) {
    results.jacobian = allocate(job.jacobian, {graph.edges, 3, arguments.features}, true);
  }
  if (graph.centres > 0) {
    context.backend().evaluate(context, *tables, job);
  }
  // A weight that is not finite shows in the features, which are far fewer numbers to look at.
  if (request.task == Task::Features && request.extras.weights.has_value() &&
      context.checks_values(arguments.validate) &&
      !std::isfinite(results.features.sum().item<double>())) {
    TORCH_CHECK_VALUE(request.extras.weights->isfinite().all().item<bool>(),
                      "weights has a NaN or infinite value");
  }
  return results;
}

Results evaluate(const Request &request, const KernelArguments &arguments) {
  return with_real_type("edges", request.edges,
                        [&](auto real) { return evaluate_as<decltype(real)>(request, arguments); });
}

// For the ops whose optional arguments say what the task is.
Results evaluate_any(const Tensor &edges, const MaybeTensor &mixing, const MaybeTensor &beta,
                     const EdgeExtras &extras, const KernelArguments &arguments) {
  const Task plain = beta.has_value() ? Task::Gradient : Task::Features;
  const Task dual = beta.has_value() ? Task::Hessian : Task::Tangent;
  return evaluate({extras.has_direction() ? dual : plain, edges, beta, extras, false, mixing},
                  arguments);
}

} // namespace

Tensor descriptor(const Tensor &edges, const KernelArguments &arguments) {
  return evaluate({Task::Features, edges, {}, {}}, arguments).features;
}

Tensor descriptor_tangent(const Tensor &edges, const Tensor &tangents,
                          const KernelArguments &arguments) {
  return evaluate({Task::Tangent, edges, {}, {tangents}}, arguments).features;
}

Tensor descriptor_backward(const Tensor &edges, const Tensor &beta,
                           const KernelArguments &arguments) {
  return evaluate({Task::Gradient, edges, beta, {}}, arguments).gradient;
}

TensorPair descriptor_linear(const Tensor &edges, const Tensor &beta,
                             const KernelArguments &arguments) {
  const Results results = evaluate({Task::Gradient, edges, beta, {}, true}, arguments);
  return {results.values, results.gradient};
}

Tensor descriptor_hessian(const Tensor &edges, const Tensor &beta, const Tensor &tangents,
                          const KernelArguments &arguments) {
  return evaluate({Task::Hessian, edges, beta, {tangents}}, arguments).gradient;
}

TensorPair descriptor_jacobian(const Tensor &edges, const KernelArguments &arguments) {
  const Results results = evaluate({Task::Jacobian, edges, {}, {}}, arguments);
  return {results.features, results.jacobian};
}

Tensor mixed_density(const Tensor &edges, const Tensor &mixing, const MaybeTensor &beta,
                     const MaybeTensor &tangents, const KernelArguments &arguments) {
  const Results results = evaluate_any(edges, mixing, beta, {tangents}, arguments);
  return beta.has_value() ? results.gradient : results.features;
}

TensorPair mixed_jacobian(const Tensor &edges, const Tensor &mixing,
                          const KernelArguments &arguments) {
  const Results results = evaluate({Task::Jacobian, edges, {}, {}, false, mixing}, arguments);
  return {results.features, results.jacobian};
}

Tensor weighted_descriptor(const Tensor &edges, const Tensor &weights, const MaybeTensor &mixing,
                           const MaybeTensor &tangents, const MaybeTensor &weight_tangents,
                           const KernelArguments &arguments) {
  return evaluate_any(edges, mixing, {}, {tangents, weights, weight_tangents}, arguments).features;
}

TensorPair weighted_backward(const Tensor &edges, const Tensor &weights, const MaybeTensor &mixing,
                             const Tensor &beta, const MaybeTensor &tangents,
                             const MaybeTensor &weight_tangents, const KernelArguments &arguments) {
  const Results results =
      evaluate_any(edges, mixing, beta, {tangents, weights, weight_tangents}, arguments);
  return {results.gradient, results.weight_gradient};
}

} // namespace torchsnap
