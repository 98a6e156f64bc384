// The descriptor ops: check the arguments, allocate the results, and hand a Job to the backend.
#include "torch/read_job.h"

namespace torchsnap {
namespace {

struct Request {
  Task task;
  Tensor edges;
  MaybeTensor beta, tangents;
  bool with_values = false;
};

struct Results {
  Tensor features, values, gradient, jacobian;
};

template <class T> Results evaluate_as(const Request &request, const Setting &setting) {
  Session session(request.edges);
  auto [model, job] = read_job<T>(session, request.edges, setting);
  job.task = request.task;
  job.tangents = session.read<T>("tangents", request.tangents, request.edges.sizes());
  job.beta = session.read<T>("beta", request.beta, {job.graph.centres, setting.features});

  const auto allocate = [&](Span<T> &target, at::IntArrayRef shape, bool by_edge) {
    Tensor tensor = session.output(shape, request.edges.scalar_type());
    target = writable<T>(tensor);
    // An order that is no permutation would leave some edges unwritten.
    return by_edge && setting.order.has_value() ? tensor.zero_() : tensor;
  };
  const Graph &graph = job.graph;
  Results results;
  if (request.beta.has_value()) {
    results.gradient = allocate(job.gradient, {graph.edges, job.columns}, true);
  } else {
    results.features = allocate(job.features, {graph.centres, setting.features}, false);
  }
  if (request.with_values) {
    results.values = allocate(job.values, {graph.centres}, false);
  }
  if (request.task == Task::Jacobian) {
    results.jacobian = allocate(job.jacobian, {graph.edges, 3, setting.features}, true);
  }
  if (graph.centres > 0) {
    session.backend().evaluate(session, *model, job);
  }
  return results;
}

Results evaluate(const Request &request, const Setting &setting) {
  return with_real_type("edges", request.edges,
                        [&](auto real) { return evaluate_as<decltype(real)>(request, setting); });
}

} // namespace

Tensor descriptor(const Tensor &edges, const Setting &setting) {
  return evaluate({Task::Features, edges, {}, {}}, setting).features;
}

Tensor descriptor_tangent(const Tensor &edges, const Tensor &tangents, const Setting &setting) {
  return evaluate({Task::Tangent, edges, {}, tangents}, setting).features;
}

Tensor descriptor_backward(const Tensor &edges, const Tensor &beta, const Setting &setting) {
  return evaluate({Task::Gradient, edges, beta, {}}, setting).gradient;
}

TensorPair descriptor_linear(const Tensor &edges, const Tensor &beta, const Setting &setting) {
  const Results results = evaluate({Task::Gradient, edges, beta, {}, true}, setting);
  return {results.values, results.gradient};
}

Tensor descriptor_hessian(const Tensor &edges, const Tensor &beta, const Tensor &tangents,
                          const Setting &setting) {
  return evaluate({Task::Hessian, edges, beta, tangents}, setting).gradient;
}

TensorPair descriptor_jacobian(const Tensor &edges, const Setting &setting) {
  const Results results = evaluate({Task::Jacobian, edges, {}, {}}, setting);
  return {results.features, results.jacobian};
}

} // namespace torchsnap
