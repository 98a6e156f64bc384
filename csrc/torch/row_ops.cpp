// The ops that sum a Jacobian into the force and virial rows of a linear model.
#include <ATen/ops/_foreach_zero.h>

#include "torch/job_blocks.h"

namespace torchsnap {
namespace {

// A Jacobian [edges, 3, features], with the edges that it belongs to.
template <class T> struct JacobianBlock {
  Graph graph;
  Span<const T> jacobian, vectors;
  int features;
};

// The one route from a stored Jacobian to rows.
//   by_centre [centres, 9, features] = the sums of SumJacobian
//   by_target[targets[edge]] += scale * jacobian[edge], for `rows` rows [3, features]
template <class T>
void sum_jacobian(OpContext &context, const JacobianBlock<T> &block, Span<T> by_centre,
                  Span<const int64_t> targets, int64_t rows, Span<T> by_target, T scale) {
  const auto &[graph, jacobian, vectors, features] = block;
  Backend &backend = context.backend();
  // A GPU thread takes one feature, and a CPU thread all of them.
  const int64_t width = backend.wants_batches() ? 1 : features;
  backend.for_each(context, SumJacobian<T>{graph, jacobian, vectors, features, width, by_centre},
                   graph.centres * (features / width));
  backend.scatter(context,
                  Scatter<T>{jacobian, targets, graph.edges, rows, 3 * features, by_target, scale});
}

constexpr int64_t kBytesPerThread = 600 << 10; // a CPU sums these while they are still in its cache
constexpr int64_t kMostBytes = 256 << 20;

// Whether the kernels add each edge's derivatives to the rows as they find them.
bool sums_at_once(const OpContext &context) {
  return context.backend().wants_batches() && !context.deterministic;
}

// The centres whose Jacobian or sums are held at once.
template <class T>
int64_t block_centres(const OpContext &context, const Tables<T> &tables, const Graph &graph) {
  const int64_t stored_edges =
      sums_at_once(context) ? 0 : graph.edges / std::max<int64_t>(graph.centres, 1);
  const int64_t per_centre =
      (3 * stored_edges + kCentreRows) * tables.feature_count * int64_t{sizeof(T)};
  const int64_t most = std::max<int64_t>(kMostBytes / per_centre, 8);
  if (context.backend().wants_batches()) {
    return context.pretends_large ? 64 : most;
  }
  // It takes this many to fill the SIMD lanes, which ACE's elements cannot share.
  const bool by_element =
      std::visit([](const auto &programs) { return programs.size() > 1; }, tables.programs);
  const int64_t least = by_element ? 32 * std::min(tables.atom_types, 8) : 64 / int64_t{sizeof(T)};
  const int64_t per_thread = std::max<int64_t>(kBytesPerThread / per_centre / least, 1) * least;
  return std::min(per_thread * context.threads(), most);
}

template <class T> struct RowSums {
  FindRows rows;
  int64_t force_rows, virial_rows;
  Span<T> forces, virials;

  // `block` is the job of the centres from `centre` on, whose edges start at `edge`.
  void add(OpContext &context, const Tables<T> &tables, Job<T> block, int64_t centre,
           int64_t edge) const {
    Backend &backend = context.backend();
    const Graph &graph = block.graph;
    const int features = block.feature_count;
    const int64_t stride = int64_t{kCentreRows} * features;
    const auto sums = context.allocate<T>(graph.centres * stride);
    if (sums_at_once(context)) {
      block.by_centre = sums;
      block.by_neighbor = forces;
      block.neighbor_rows = from(rows.of_neighbor, edge);
      block.row_count = force_rows;
      backend.evaluate(context, tables, block);
    } else {
      block.jacobian = context.allocate<T>(3 * graph.edges * features);
      backend.evaluate(context, tables, block);
      sum_jacobian<T>(context, {graph, block.jacobian, block.edges, features}, sums,
                      from(rows.of_neighbor, edge), force_rows, forces, -1);
    }
    backend.scatter(context, Scatter<T>{sums, from(rows.of_centre, centre), graph.centres,
                                        force_rows, 3 * features, forces, 1, stride});
    backend.scatter(context,
                    Scatter<T>{from(sums, 3 * features), from(rows.of_structure, centre),
                               graph.centres, virial_rows, 6 * features, virials, 1, stride});
  }
};

} // namespace

TensorPair jacobian_sums(const Tensor &jacobian, const Tensor &vectors, const Tensor &offsets,
                         const Tensor &targets, c10::SymInt rows, bool validate) {
  return with_real_type("jacobian", jacobian, [&]<class T>(T) {
    OpContext context(jacobian);
    const auto derivatives = context.read<T>("jacobian", jacobian, {kAnySize, 3, kAnySize});
    const int64_t features = jacobian.size(2);
    TORCH_CHECK_VALUE(features > 0 && features <= kMaxCount / 3, "jacobian has ", features,
                      " features");
    const Graph graph = read_grouping(context, offsets, {}, jacobian.size(0));
    const auto index = context.read<int64_t>("targets", targets, {graph.edges});
    const int64_t count = read_count("rows", rows);
    if (context.checks_values(validate)) {
      context.check_graph(graph);
      context.check_range(index, graph.edges, count, Fault::Target);
      context.raise_faults();
    }
    const Tensor by_centre =
        context.output({graph.centres, kCentreRows, features}, jacobian.scalar_type());
    const Tensor by_target = context.output({count, 3, features}, jacobian.scalar_type()).zero_();
    const auto edges = context.read<T>("vectors", vectors, {graph.edges, 3});
    sum_jacobian<T>(context, {graph, derivatives, edges, static_cast<int>(features)},
                    writable<T>(by_centre), index, count, writable<T>(by_target), 1);
    return TensorPair{by_centre, by_target};
  });
}

TensorTriple descriptor_rows(const Tensor &edges, const Tensor &batch, int64_t structures,
                             int64_t types, const KernelArguments &arguments) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    OpContext context(edges);
    auto [tables, job] = read_job<T>(context, edges, arguments);
    const Graph &graph = job.graph;
    TORCH_CHECK_VALUE(job.part == Part::Whole && !is_zbl(*tables),
                      "this op needs the definition of a whole descriptor");
    TORCH_CHECK_VALUE(job.columns == 3, "edges must have shape [any, 3], got ", edges.sizes());
    TORCH_CHECK_VALUE(!arguments.order.has_value(), "order must be None: the edges go by centre");
    TORCH_CHECK_VALUE(graph.centres == graph.atoms,
                      "centre_types must have one entry for each atom");
    TORCH_CHECK_VALUE(types == tables->atom_types, "types is ", types, ", but the definition has ",
                      tables->atom_types);
    const int64_t cells = read_count("structures", structures);
    const FindRows rows{graph,
                        context.read<int64_t>("batch", batch, {graph.centres}),
                        types,
                        context.allocate<int64_t>(graph.centres),
                        context.allocate<int64_t>(graph.centres),
                        context.allocate<int64_t>(graph.edges)};
    if (context.checks_values(arguments.validate)) {
      context.check_range(rows.batch, graph.centres, cells, Fault::Batch);
      context.check_range(graph.centre_types, graph.centres, types, Fault::CentreType);
      context.raise_faults();
    }
    context.backend().for_each(context, rows, graph.centres);

    const at::ScalarType dtype = edges.scalar_type();
    const Tensor features = context.output({graph.centres, arguments.features}, dtype);
    const Tensor forces = context.output({graph.atoms, types, 3, arguments.features}, dtype);
    const Tensor virials = context.output({cells, types, 6, arguments.features}, dtype);
    at::_foreach_zero_({forces, virials}); // one launch
    job.task = Task::Jacobian;
    job.features = writable<T>(features);
    const RowSums<T> sums{rows, graph.atoms * types, cells * types, writable<T>(forces),
                          writable<T>(virials)};
    const Tables<T> &program = *tables;
    for_blocks(context, job, arguments.offsets, block_centres(context, program, graph),
               [&](const Job<T> &block, int64_t centre, int64_t edge) {
                 sums.add(context, program, block, centre, edge);
               });
    return TensorTriple{features, forces, virials};
  });
}

} // namespace torchsnap
