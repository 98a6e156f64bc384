// From the arguments that all descriptor ops share to a model and a checked job.
#pragma once

#include "torch/model_cache.h"
#include "torch/ops.h"

namespace torchsnap {

template <class T> void check_values(Session &session, const Model<T> &model, const Job<T> &job) {
  const Graph &graph = job.graph;
  session.check_graph(graph);
  session.check_range(graph.centre_types, graph.centres, model.centre_types, Fault::CentreType);
  session.check_range(graph.atom_types, graph.atoms, model.atom_types, Fault::AtomType);
  session.backend().for_each(session, CheckFinite<T>{job.edges, job.columns, session.status()},
                             graph.edges * job.columns);
  session.raise_faults();
}

// The job's task, its other inputs and its results are left to the caller.
template <class T>
std::pair<std::shared_ptr<const Model<T>>, Job<T>> read_job(Session &session, const Tensor &edges,
                                                            const Setting &setting) {
  const auto model = find_model<T>(session, setting.definition);
  TORCH_CHECK_VALUE(setting.features == model->feature_count, "features is ", setting.features,
                    ", but the definition has ", model->feature_count);
  TORCH_CHECK_VALUE(edges.dim() == 2 && (edges.size(1) == 3 || edges.size(1) == 5),
                    "edges must have shape [any, 3] or [any, 5], got ", edges.sizes());
  TORCH_CHECK_VALUE(
      edges.size(1) == 3 || std::holds_alternative<Snap<T>>(model->programs),
      "edges must have shape [any, 3]: only SNAP takes a cutoff and a weight per edge");
  Job<T> job;
  job.columns = static_cast<int>(edges.size(1));
  job.feature_count = model->feature_count;
  Graph &graph = job.graph = read_grouping(session, setting.offsets, setting.order, edges.size(0));
  graph.atoms = length_of(setting.atom_types);
  graph.neighbors = session.read<int64_t>("neighbors", setting.neighbors, {graph.edges});
  graph.centre_types = session.read<int64_t>("centre_types", setting.centre_types, {graph.centres});
  graph.atom_types = session.read<int64_t>("atom_types", setting.atom_types, {graph.atoms});
  job.edges = session.read<T>("edges", edges, edges.sizes());
  if (session.checks_values(setting.validate)) {
    check_values(session, *model, job);
  }
  return {model, job};
}

} // namespace torchsnap
