// The ops that sum a Jacobian into the force and virial rows of a linear model.
#include "torch/read_job.h"

namespace torchsnap {
namespace {

template <class T> Span<T> from(Span<T> span, int64_t first) {
  return Span<T>(span.address() + first);
}

template <class T>
void sum_by_centre(Session &session, const Graph &graph, Span<const T> jacobian,
                   Span<const T> vectors, int64_t features, Span<T> sums) {
  // A GPU thread takes one feature, and a CPU thread all of them.
  const int64_t width = session.backend().wants_batches() ? 1 : features;
  session.backend().for_each(
      session, SumJacobian<T>{graph.offsets, jacobian, vectors, features, width, sums},
      graph.centres * (features / width));
}

constexpr int64_t kBytesPerThread = 600 << 10; // a CPU sums these while they are still in its cache
constexpr int64_t kMostBytes = 256 << 20;

// The centres whose Jacobian is held at once.
template <class T>
int64_t block_centres(const Session &session, const Model<T> &model, const Graph &graph) {
  const int64_t per_centre = (3 * graph.edges / std::max<int64_t>(graph.centres, 1) + 9) *
                             model.feature_count * int64_t{sizeof(T)};
  const int64_t most = std::max<int64_t>(kMostBytes / per_centre, 8);
  if (session.backend().wants_batches()) {
    return most;
  }
  // It takes this many to fill the SIMD lanes, which ACE's elements cannot share.
  const bool by_element = model.atom_types > 1 && !std::holds_alternative<Snap<T>>(model.programs);
  const int64_t least = by_element ? 32 * std::min(model.atom_types, 8) : 64 / int64_t{sizeof(T)};
  const int64_t per_thread = std::max<int64_t>(kBytesPerThread / per_centre / least, 1) * least;
  return std::min(per_thread * session.threads(), most);
}

template <class T> struct RowSums {
  FindRows rows;
  int64_t force_rows, virial_rows;
  Span<T> forces, virials;

  // `block` is the job of the centres from `centre` on, whose edges start at `edge`.
  void add(Session &session, const Job<T> &block, int64_t centre, int64_t edge) const {
    const Graph &graph = block.graph;
    const int features = block.feature_count;
    const int64_t stride = int64_t{9} * features;
    const auto sums = session.allocate<T>(graph.centres * stride);
    sum_by_centre<T>(session, graph, block.jacobian, block.edges, features, sums);
    Backend &backend = session.backend();
    backend.scatter(session, Scatter<T>{block.jacobian, from(rows.of_neighbor, edge), graph.edges,
                                        force_rows, 3 * features, forces, -1});
    backend.scatter(session, Scatter<T>{sums, from(rows.of_centre, centre), graph.centres,
                                        force_rows, 3 * features, forces, 1, stride});
    backend.scatter(session,
                    Scatter<T>{from(sums, 3 * features), from(rows.of_structure, centre),
                               graph.centres, virial_rows, 6 * features, virials, 1, stride});
  }
};

template <class T>
void sum_in_blocks(Session &session, const Model<T> &model, const Job<T> &job,
                   const Tensor &offsets, const RowSums<T> &sums) {
  const Tensor on_host = offsets.cpu().contiguous();
  const auto *starts = on_host.const_data_ptr<int64_t>();
  const int64_t step = block_centres(session, model, job.graph);
  for (int64_t first = 0; first < job.graph.centres; first += step) {
    Job<T> block = job;
    Graph &graph = block.graph;
    graph.centres = std::min(step, job.graph.centres - first);
    graph.edges = starts[first + graph.centres] - starts[first];
    graph.neighbors = from(graph.neighbors, starts[first]);
    graph.centre_types = from(graph.centre_types, first);
    block.edges = from(job.edges, 3 * starts[first]);
    block.features = from(job.features, first * job.feature_count);
    session.with_scratch([&] {
      const auto own_offsets = session.allocate<int64_t>(graph.centres + 1);
      session.backend().for_each(session, RebaseOffsets{from(graph.offsets, first), own_offsets},
                                 graph.centres + 1);
      graph.offsets = own_offsets;
      block.jacobian = session.allocate<T>(3 * graph.edges * job.feature_count);
      session.backend().evaluate(session, model, block);
      sums.add(session, block, first, starts[first]);
    });
  }
}

} // namespace

TensorPair jacobian_sums(const Tensor &jacobian, const Tensor &vectors, const Tensor &offsets,
                         const Tensor &targets, c10::SymInt rows, bool validate) {
  return with_real_type("jacobian", jacobian, [&]<class T>(T) {
    Session session(jacobian);
    const auto slopes = session.read<T>("jacobian", jacobian, {kAnySize, 3, kAnySize});
    const int64_t features = jacobian.size(2);
    TORCH_CHECK_VALUE(features > 0 && features <= kMaxCount / 3, "jacobian has ", features,
                      " features");
    const Graph graph = read_grouping(session, offsets, {}, jacobian.size(0));
    const auto index = session.read<int64_t>("targets", targets, {graph.edges});
    const int64_t count = read_count("rows", rows);
    if (session.checks_values(validate)) {
      session.check_graph(graph);
      session.check_range(index, graph.edges, count, Fault::Target);
      session.raise_faults();
    }
    const Tensor by_centre = session.output({graph.centres, 9, features}, jacobian.scalar_type());
    const Tensor by_target = session.output({count, 3, features}, jacobian.scalar_type()).zero_();
    sum_by_centre(session, graph, slopes, session.read<T>("vectors", vectors, {graph.edges, 3}),
                  features, writable<T>(by_centre));
    session.backend().scatter(session,
                              Scatter<T>{slopes, index, graph.edges, count,
                                         static_cast<int>(3 * features), writable<T>(by_target)});
    return TensorPair{by_centre, by_target};
  });
}

TensorTriple descriptor_rows(const Tensor &edges, const Tensor &batch, int64_t structures,
                             int64_t types, const Setting &setting) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    Session session(edges);
    auto [model, job] = read_job<T>(session, edges, setting);
    const Graph &graph = job.graph;
    TORCH_CHECK_VALUE(job.columns == 3, "edges must have shape [any, 3], got ", edges.sizes());
    TORCH_CHECK_VALUE(!setting.order.has_value(), "order must be None: the edges go by centre");
    TORCH_CHECK_VALUE(graph.centres == graph.atoms,
                      "centre_types must have one entry for each atom");
    TORCH_CHECK_VALUE(types == model->atom_types, "types is ", types, ", but the definition has ",
                      model->atom_types);
    const int64_t cells = read_count("structures", structures);
    const FindRows rows{graph,
                        session.read<int64_t>("batch", batch, {graph.centres}),
                        types,
                        session.allocate<int64_t>(graph.centres),
                        session.allocate<int64_t>(graph.centres),
                        session.allocate<int64_t>(graph.edges)};
    if (session.checks_values(setting.validate)) {
      session.check_range(rows.batch, graph.centres, cells, Fault::Batch);
      session.check_range(graph.centre_types, graph.centres, types, Fault::CentreType);
      session.raise_faults();
    }
    session.backend().for_each(session, rows, graph.centres);

    const at::ScalarType dtype = edges.scalar_type();
    const Tensor features = session.output({graph.centres, setting.features}, dtype);
    const Tensor forces = session.output({graph.atoms, types, 3, setting.features}, dtype).zero_();
    const Tensor virials = session.output({cells, types, 6, setting.features}, dtype).zero_();
    job.task = Task::Jacobian;
    job.features = writable<T>(features);
    sum_in_blocks(session, *model, job, setting.offsets,
                  RowSums<T>{rows, graph.atoms * types, cells * types, writable<T>(forces),
                             writable<T>(virials)});
    return TensorTriple{features, forces, virials};
  });
}

} // namespace torchsnap
