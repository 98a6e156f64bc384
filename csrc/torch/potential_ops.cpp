// A whole potential in one op, with no derivative by its parameters.
#include "torch/read_edges.h"
#include "torch/read_job.h"
#include "torch/read_readout.h"

namespace torchsnap {
namespace {

// Rounding must not drop an edge that the descriptor would count.
constexpr double kCutoffMargin = 1 + 1e-5;

struct Structures {
  const Tensor &positions, &numbers, &cell, &pbc, &batch;
};

struct PotentialArguments {
  const Tensor &definition;
  const MaybeTensor &mixing, &zbl;
  at::IntArrayRef form;
  at::TensorList parameters;
  bool validate;
};

// The checked tables and parameters of a potential.
template <class T> class Terms {
public:
  Terms(OpContext &context, const PotentialArguments &arguments)
      : context_(context), descriptor_(find_tables<T>(context, arguments.definition)) {
    TORCH_CHECK_VALUE(descriptor_->part == Part::Whole && !is_zbl(*descriptor_),
                      "definition must be that of a whole descriptor");
    readout_ = ReadoutReader<T>(context, arguments.parameters, types(), descriptor_->feature_count)
                   .read(arguments.form);
    read_mixing(context, *descriptor_, arguments.mixing, job_);
    if (arguments.zbl.has_value()) {
      try {
        zbl_ = find_tables<T>(context, *arguments.zbl, "zbl");
      } catch (const std::invalid_argument &error) {
        TORCH_CHECK_VALUE(false, "zbl: ", error.what());
      }
      TORCH_CHECK_VALUE(is_zbl(*zbl_) && zbl_->atom_types == types(),
                        "zbl must be the definition of ZBL, for the descriptor's elements");
    }
  }

  int types() const { return descriptor_->atom_types; }

  // ZBL takes a centre's edges up to `zbl_ends`, or all of them.
  void evaluate(const Graph &graph, Span<const int64_t> zbl_ends, Span<const T> vectors,
                Span<T> energies, Span<T> gradient) {
    if (graph.centres == 0) {
      return;
    }
    Job<T> job = job_;
    job.task = Task::Energy;
    job.graph = graph;
    job.feature_count = descriptor_->feature_count;
    job.edges = vectors;
    job.values = energies;
    job.gradient = gradient;
    job.readout = &readout_;
    context_.backend().evaluate(context_, *descriptor_, job);
    if (zbl_ != nullptr) {
      job.graph.ends = zbl_ends;
      context_.backend().evaluate(context_, *zbl_, job);
    }
  }

private:
  OpContext &context_;
  std::shared_ptr<const Tables<T>> descriptor_, zbl_;
  Readout<T> readout_;
  Job<T> job_;
};

// Searches, unless the caller has a list.
PeriodicEdges find_edges(OpContext &context, const Structures &structures, at::TensorList listed,
                         double radius, bool validate) {
  const int64_t atoms = length_of(structures.positions);
  if (!listed.empty()) {
    TORCH_CHECK_VALUE(listed.size() == 3 && length_of(listed[0]) == atoms + 1,
                      "listed must be the three results of `neighbors` for these atoms");
    return read_edges(context, atoms, length_of(structures.cell), structures.batch, listed[0],
                      listed[1], listed[2], validate);
  }
  Search search = read_search(context, structures.positions, structures.cell, structures.pbc,
                              structures.batch, radius);
  search.offsets = context.allocate<int64_t>(atoms + 1);
  PeriodicEdges found{{atoms, 0, atoms, search.offsets}, search.batch, {}};
  find_neighbors(context.backend(), context, search, [&](int64_t edges, int64_t status) {
    OpContext::raise_fault(status);
    const EdgeArrays arrays{context.allocate<int64_t>(edges),
                            context.allocate<std::int32_t>(3 * edges)};
    found.graph.edges = edges;
    found.graph.neighbors = arrays.neighbors;
    found.shifts = arrays.shifts;
    return arrays;
  });
  return found;
}

template <class T>
std::vector<Tensor> run_potential(const Structures &structures, at::TensorList listed,
                                  const Tensor &known, at::ArrayRef<double> ranges,
                                  const PotentialArguments &arguments) {
  TORCH_CHECK_VALUE(ranges.size() == 3 && ranges[0] > 0,
                    "ranges must be those of the descriptor, of ZBL and of the core");
  OpContext context(structures.positions);
  context.reuse_scratch();
  Backend &backend = context.backend();
  Terms<T> terms(context, arguments);
  const int64_t atoms = length_of(structures.positions);
  const int64_t cells = length_of(structures.cell);
  const auto positions = context.read<T>("positions", structures.positions, {kAnySize, 3});
  const auto cell = context.read<T>("cell", structures.cell, {kAnySize, 3, 3});
  TORCH_CHECK_VALUE(length_of(known) == terms.types() && length_of(structures.numbers) == atoms,
                    "known must have an entry for each element, and numbers one for each atom");
  const auto types = context.allocate<int64_t>(atoms);
  find_types(context, structures.numbers, known, types, arguments.validate);

  auto [graph, batch, shifts] = find_edges(
      context, structures, listed, std::max({ranges[0], ranges[1], ranges[2]}), arguments.validate);
  const auto vectors = context.allocate<T>(3 * graph.edges);
  const auto gradient = context.allocate<T>(3 * graph.edges);
  const SelectEdges<T> select{
      {graph.offsets, graph.neighbors, batch, shifts, positions, positions, cell, vectors},
      static_cast<T>(ranges[0] * kCutoffMargin),
      static_cast<T>(ranges[2]),
      context.allocate<int64_t>(atoms),
      context.allocate<int64_t>(graph.edges),
      gradient,
      context.status()};
  backend.for_each(context, select, atoms);
  if (!listed.empty() && context.checks_values(arguments.validate)) {
    context.raise_faults();
  }
  if (ranges[2] > 0 && context.read_status(kCoreWord) != 0) {
    return {};
  }
  graph.neighbors = select.neighbors;
  graph.ends = select.ends;
  graph.centre_types = graph.atom_types = types;

  const at::ScalarType dtype = structures.positions.scalar_type();
  const Tensor energies = context.output({atoms}, dtype);
  const Span<const int64_t> last = ranges[1] > ranges[0] ? Span<const int64_t>() : graph.ends;
  terms.evaluate(graph, last, vectors, writable<T>(energies), gradient);

  const Tensor forces = context.output({atoms, 3}, dtype);
  const auto shares = context.allocate<double>(kStructureSums * atoms);
  backend.for_each(context,
                   SumEdges<T>{graph.offsets, last, vectors, gradient, writable<T>(energies),
                               writable<T>(forces), shares},
                   atoms);
  backend.scatter(context, Scatter<T>{gradient, graph.neighbors, graph.edges, atoms, 3,
                                      writable<T>(forces), -1});
  const Tensor sums = context.output({cells, kStructureSums}, at::kDouble).zero_();
  backend.scatter(context, Scatter<double>{shares, batch, atoms, cells, kStructureSums,
                                           writable<double>(sums)});
  const Tensor energy = context.output({cells}, dtype);
  const Tensor stress = context.output({cells, 3, 3}, dtype);
  backend.for_each(
      context,
      FinishStructures<T>{writable<double>(sums), cell, writable<T>(energy), writable<T>(stress)},
      cells);
  return {energy, energies, forces, stress};
}

} // namespace

std::vector<Tensor> potential(const Tensor &positions, const Tensor &numbers, const Tensor &cell,
                              const Tensor &pbc, const Tensor &batch, at::TensorList listed,
                              const Tensor &known, at::ArrayRef<double> ranges,
                              const Tensor &definition, const MaybeTensor &mixing,
                              const MaybeTensor &zbl, at::IntArrayRef form,
                              at::TensorList parameters, bool validate) {
  return with_real_type("positions", positions, [&]<class T>(T) {
    return run_potential<T>({positions, numbers, cell, pbc, batch}, listed, known, ranges,
                            {definition, mixing, zbl, form, parameters, validate});
  });
}

TensorPair potential_edges(const Tensor &vectors, const Tensor &offsets, const MaybeTensor &order,
                           const Tensor &neighbors, const Tensor &centre_types,
                           const Tensor &atom_types, const Tensor &definition,
                           const MaybeTensor &mixing, const MaybeTensor &zbl, at::IntArrayRef form,
                           at::TensorList parameters, bool validate) {
  return with_real_type("vectors", vectors, [&]<class T>(T) {
    OpContext context(vectors);
    context.reuse_scratch();
    Terms<T> terms(context, {definition, mixing, zbl, form, parameters, validate});
    Job<T> job;
    job.edges = context.read<T>("vectors", vectors, {kAnySize, 3});
    job.graph =
        read_graph(context, vectors.size(0), offsets, order, neighbors, centre_types, atom_types);
    if (context.checks_values(validate)) {
      check_values(context, terms.types(), terms.types(), job);
    }
    const Tensor energies = context.output({job.graph.centres}, vectors.scalar_type());
    Tensor gradient = context.output(vectors.sizes(), vectors.scalar_type());
    if (order.has_value()) { // one that is no permutation would leave some edges unwritten
      gradient.zero_();
    }
    terms.evaluate(job.graph, {}, job.edges, writable<T>(energies), writable<T>(gradient));
    return TensorPair{energies, gradient};
  });
}

} // namespace torchsnap
