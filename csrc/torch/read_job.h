// From the arguments that all descriptor ops share to the tables and a checked job.
#pragma once

#include <array>

#include "torch/ops.h"
#include "torch/table_cache.h"

namespace torchsnap {

template <class T>
void check_values(OpContext &context, int centre_types, int atom_types, const Job<T> &job) {
  const Graph &graph = job.graph;
  context.check_graph(graph);
  context.check_range(graph.centre_types, graph.centres, centre_types, Fault::CentreType);
  context.check_range(graph.atom_types, graph.atoms, atom_types, Fault::AtomType);
  if (!starts_from_density(job.part)) {
    context.backend().for_each(context, CheckFinite<T>{job.edges, job.columns, context.status()},
                               graph.edges * job.columns);
  }
  context.raise_faults();
}

template <class T>
void check_columns(const Tables<T> &tables, const Tensor &edges, int64_t centres) {
  if (starts_from_density(tables.part)) {
    TORCH_CHECK_VALUE(edges.sizes() == at::IntArrayRef({centres, tables.density_count}),
                      "edges must be the densities, of shape [", centres, ", ",
                      tables.density_count, "], got ", edges.sizes());
    return;
  }
  TORCH_CHECK_VALUE(edges.dim() == 2 && (edges.size(1) == 3 || edges.size(1) == 5),
                    "edges must have shape [any, 3] or [any, 5], got ", edges.sizes());
  TORCH_CHECK_VALUE(
      edges.size(1) == 3 || std::holds_alternative<std::vector<Snap<T>>>(tables.programs),
      "edges must have shape [any, 3]: only SNAP takes a cutoff and a weight per edge");
}

template <class T> bool is_zbl(const Tables<T> &tables) {
  return std::holds_alternative<std::vector<Zbl<T>>>(tables.programs);
}

// The radial functions of a definition that takes a mixing, or else null.
template <class T> const LearnedRadial<T> *learned_radial(const Tables<T> &tables) {
  const auto *programs = std::get_if<std::vector<LearnedAce<T>>>(&tables.programs);
  return programs == nullptr || starts_from_density(tables.part) ? nullptr
                                                                 : &programs->front().edge.radial;
}

template <class T>
void read_mixing(OpContext &context, const Tables<T> &tables, const MaybeTensor &mixing,
                 Job<T> &job) {
  const LearnedRadial<T> *radial = learned_radial(tables);
  TORCH_CHECK_VALUE((radial != nullptr) == mixing.has_value(), "the definition ",
                    radial != nullptr ? "needs an op with a" : "takes no", " mixing");
  if (radial != nullptr && mixing.has_value()) {
    const int64_t centres = length_of(*mixing) == 1 ? 1 : radial->types;
    job.mixing = context.read<T>("mixing", *mixing,
                                 {centres, radial->types, radial->splines, radial->padded});
    job.mixing_stride = centres == 1 ? 0 : radial->types;
  }
}

// Weights on the edges, if there are any, and the direction along which to differentiate.
struct EdgeExtras {
  MaybeTensor tangents, weights, weight_tangents;

  bool has_direction() const { return tangents.has_value() || weight_tangents.has_value(); }
};

template <class T>
void read_extras(OpContext &context, const Tables<T> &tables, const Tensor &edges,
                 const EdgeExtras &extras, Job<T> &job) {
  job.tangents = context.read<T>("tangents", extras.tangents, edges.sizes());
  if (!extras.weights.has_value()) {
    return;
  }
  TORCH_CHECK_VALUE(tables.weight_count > 0 && !starts_from_density(job.part),
                    "the definition takes no weights");
  TORCH_CHECK_VALUE(job.columns == 3, "with weights, edges must have shape [any, 3]");
  job.weight_count = tables.weight_count;
  const std::array<int64_t, 2> shape{job.graph.edges, job.weight_count};
  job.weights = context.read<T>("weights", extras.weights, shape);
  job.weight_tangents = context.read<T>("weight_tangents", extras.weight_tangents, shape);
  if (extras.has_direction() && !extras.tangents.has_value()) {
    job.tangents = context.read<T>("tangents", edges.new_zeros(edges.sizes()), edges.sizes());
  }
}

inline Graph read_graph(OpContext &context, int64_t edges, const Tensor &offsets,
                        const MaybeTensor &order, const Tensor &neighbors,
                        const Tensor &centre_types, const Tensor &atom_types) {
  Graph graph = read_grouping(context, offsets, order, edges);
  graph.atoms = length_of(atom_types);
  graph.neighbors = context.read<int64_t>("neighbors", neighbors, {edges});
  graph.centre_types = context.read<int64_t>("centre_types", centre_types, {graph.centres});
  graph.atom_types = context.read<int64_t>("atom_types", atom_types, {graph.atoms});
  return graph;
}

// The job's task, its other inputs and its results are left to the caller.
template <class T>
std::pair<std::shared_ptr<const Tables<T>>, Job<T>>
read_job(OpContext &context, const Tensor &edges, const KernelArguments &arguments,
         const MaybeTensor &mixing = {}) {
  const auto tables = find_tables<T>(context, arguments.definition);
  TORCH_CHECK_VALUE(arguments.features == tables->feature_count, "features is ", arguments.features,
                    ", but the definition has ", tables->feature_count);
  check_columns(*tables, edges, std::max<int64_t>(length_of(arguments.offsets) - 1, 0));
  Job<T> job;
  read_mixing(context, *tables, mixing, job);
  job.part = tables->part;
  job.columns = static_cast<int>(edges.size(1));
  job.feature_count = tables->feature_count;
  job.graph = read_graph(context, edges.size(0), arguments.offsets, arguments.order,
                         arguments.neighbors, arguments.centre_types, arguments.atom_types);
  job.edges = context.read<T>("edges", edges, edges.sizes());
  if (context.checks_values(arguments.validate)) {
    check_values(context, tables->centre_types, tables->atom_types, job);
  }
  return {tables, job};
}

} // namespace torchsnap
