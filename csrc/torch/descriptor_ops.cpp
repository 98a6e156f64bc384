// The descriptor ops: check the arguments, allocate the results, and hand a Job to the backend.
#include "torch/model_cache.h"
#include "torch/ops.h"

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

template <class T>
Job<T> read_job(Session &session, const Request &request, const Setting &setting) {
  const Tensor &edges = request.edges;
  TORCH_CHECK_VALUE(edges.dim() == 2 && (edges.size(1) == 3 || edges.size(1) == 5),
                    "edges must have shape [any, 3] or [any, 5], got ", edges.sizes());
  Job<T> job;
  job.task = request.task;
  job.columns = static_cast<int>(edges.size(1));
  job.feature_count = static_cast<int>(setting.features);
  Graph &graph = job.graph = read_grouping(session, setting.offsets, setting.order, edges.size(0));
  graph.atoms = length_of(setting.atom_types);
  graph.neighbors = session.read<int64_t>("neighbors", setting.neighbors, {graph.edges});
  graph.centre_types = session.read<int64_t>("centre_types", setting.centre_types, {graph.centres});
  graph.atom_types = session.read<int64_t>("atom_types", setting.atom_types, {graph.atoms});
  job.edges = session.read<T>("edges", edges, edges.sizes());
  job.tangents = session.read<T>("tangents", request.tangents, edges.sizes());
  job.beta = session.read<T>("beta", request.beta, {graph.centres, setting.features});
  return job;
}

template <class T> void check_values(Session &session, const Model<T> &model, const Job<T> &job) {
  const Graph &graph = job.graph;
  session.check_graph(graph);
  session.check_range(graph.centre_types, graph.centres, model.centre_types, Fault::CentreType);
  session.check_range(graph.atom_types, graph.atoms, model.atom_types, Fault::AtomType);
  session.backend().for_each(session, CheckFinite<T>{job.edges, job.columns, session.status()},
                             graph.edges * job.columns);
  session.raise_faults();
}

template <class T> Results evaluate_as(const Request &request, const Setting &setting) {
  Session session(request.edges);
  const auto model = find_model<T>(session, setting.definition);
  TORCH_CHECK_VALUE(setting.features == model->feature_count, "features is ", setting.features,
                    ", but the definition has ", model->feature_count);
  Job<T> job = read_job<T>(session, request, setting);
  TORCH_CHECK_VALUE(
      job.columns == 3 || std::holds_alternative<Snap<T>>(model->programs),
      "edges must have shape [any, 3]: only SNAP takes a cutoff and a weight per edge");
  if (session.checks_values(setting.validate)) {
    check_values(session, *model, job);
  }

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
