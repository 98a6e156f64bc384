// A whole potential in one op, with no derivative by its parameters.
#include "torch/potential_terms.h"
#include "torch/read_edges.h"

namespace torchsnap {
namespace {

// Rounding must not drop an edge that the descriptor would count.
constexpr double kCutoffMargin = 1 + 1e-5;

struct Structures {
  const Tensor &positions, &cell, &pbc, &batch;
  const MaybeTensor &offsets, &neighbors, &shifts;
};

struct EdgeList : PeriodicEdges {
  Span<const double> positions, cells;
};

// Searches, unless the caller has a list.
EdgeList find_edges(OpContext &context, const Structures &structures, double radius,
                    bool validate) {
  const auto &[positions, cell, pbc, batch, offsets, neighbors, shifts] = structures;
  const int64_t atoms = length_of(positions);
  if (offsets.has_value() || neighbors.has_value() || shifts.has_value()) {
    TORCH_CHECK_VALUE(offsets.has_value() && neighbors.has_value() && shifts.has_value() &&
                          length_of(*offsets) == atoms + 1,
                      "offsets, neighbors and shifts must be a list for these atoms");
    return {
        read_edges(context, atoms, length_of(cell), batch, *offsets, *neighbors, *shifts, validate),
        read_as_double(context, "positions", positions, {kAnySize, 3}),
        read_as_double(context, "cell", cell, {kAnySize, 3, 3})};
  }
  Search search = read_search(context, positions, cell, pbc, batch, radius);
  search.offsets = context.allocate<int64_t>(atoms + 1);
  EdgeList list{
      {{atoms, 0, atoms, search.offsets}, search.batch, {}}, search.positions, search.cells};
  run_search(context, search, [&](int64_t edges) {
    const EdgeArrays arrays{context.allocate<int64_t>(edges),
                            context.allocate<std::int32_t>(3 * edges)};
    list.graph.edges = edges;
    list.graph.neighbors = arrays.neighbors;
    list.shifts = arrays.shifts;
    return arrays;
  });
  return list;
}

struct Results {
  Tensor energies, forces;
  Tensor sums; // [structures, kStructureSums]
};

// From a neighbour list, which may reach further than the potential, to forces.
template <class T> class ListPotential {
public:
  ListPotential(OpContext &context, const Tensor &numbers, int64_t atoms, const Tensor &known,
                at::ArrayRef<double> ranges, const PotentialArguments &arguments)
      : context_(context), terms_(context, arguments), ranges_(ranges),
        types_(context.allocate<int64_t>(atoms)) {
    TORCH_CHECK_VALUE(ranges.size() == 2 && ranges[0] > 0,
                      "ranges must be those of the descriptor and of ZBL");
    TORCH_CHECK_VALUE(length_of(known) == terms_.types() && length_of(numbers) == atoms,
                      "known must have an entry for each element, and numbers one for each atom");
    find_types(context, numbers, known, types_, arguments.validate);
  }

  Results evaluate(const EdgeList &list, int64_t structures, bool checks_positions) {
    Backend &backend = context_.backend();
    Graph graph = list.graph;
    const auto vectors = context_.allocate<T>(3 * graph.edges);
    const auto gradient = context_.allocate<T>(3 * graph.edges);
    const SelectEdges<T> select{{graph, list.batch, list.shifts, list.positions, list.positions,
                                 list.cells, vectors, structures},
                                static_cast<T>(ranges_[0] * kCutoffMargin),
                                context_.allocate<int64_t>(graph.centres),
                                context_.allocate<int64_t>(graph.edges),
                                gradient,
                                context_.status()};
    backend.for_each(context_, select, graph.centres);
    if (checks_positions) {
      context_.raise_faults();
    }
    graph.neighbors = select.neighbors;
    graph.ends = select.ends;
    graph.centre_types = graph.atom_types = types_;

    constexpr at::ScalarType dtype = c10::CppTypeToScalarType<T>();
    const Results results{context_.output({graph.centres}, dtype),
                          context_.output({graph.atoms, 3}, dtype),
                          context_.output({structures, kStructureSums}, at::kDouble).zero_()};
    const Span<T> energies = writable<T>(results.energies);
    const Span<T> forces = writable<T>(results.forces);
    const Span<const int64_t> last = ranges_[1] > ranges_[0] ? Span<const int64_t>() : graph.ends;
    terms_.evaluate(graph, last, vectors, energies, gradient);
    graph.ends = last;

    if (graph.atoms > graph.centres) {
      results.forces.zero_();
    }
    const auto shares = context_.allocate<double>(kStructureSums * graph.centres);
    backend.for_each(context_, SumEdges<T>{graph, vectors, gradient, energies, forces, shares},
                     graph.centres);
    backend.scatter(context_,
                    Scatter<T>{gradient, graph.neighbors, graph.edges, graph.atoms, 3, forces, -1});
    backend.scatter(context_, Scatter<double>{shares, list.batch, graph.centres, structures,
                                              kStructureSums, writable<double>(results.sums)});
    return results;
  }

private:
  OpContext &context_;
  PotentialTerms<T> terms_;
  at::ArrayRef<double> ranges_;
  Span<int64_t> types_;
};

// Computes in T from the edge vectors on, whatever the precision of the positions.
template <class T>
TensorQuadruple evaluate_structures(const Structures &structures, const Tensor &numbers,
                                    const Tensor &known, at::ArrayRef<double> ranges,
                                    const PotentialArguments &arguments) {
  OpContext context(structures.positions);
  context.reuse_scratch();
  ListPotential<T> potential(context, numbers, length_of(structures.positions), known, ranges,
                             arguments);
  const EdgeList list =
      find_edges(context, structures, std::max(ranges[0], ranges[1]), arguments.validate);
  const int64_t cells = length_of(structures.cell);
  const auto [energies, forces, sums] = potential.evaluate(
      list, cells, structures.offsets.has_value() && context.checks_values(arguments.validate));
  const Tensor energy = context.output({cells}, energies.scalar_type());
  const Tensor stress = context.output({cells, 3, 3}, energies.scalar_type());
  context.backend().for_each(context,
                             FinishStructures<T>{writable<double>(sums), list.cells,
                                                 writable<T>(energy), writable<T>(stress)},
                             cells);
  return {energy, energies, forces, stress};
}

} // namespace

TensorQuadruple potential(const Tensor &positions, const Tensor &numbers, const Tensor &cell,
                          const Tensor &pbc, const Tensor &batch, const MaybeTensor &offsets,
                          const MaybeTensor &neighbors, const MaybeTensor &shifts,
                          const Tensor &known, at::ArrayRef<double> ranges,
                          const PotentialArguments &arguments) {
  return with_real_type("positions", positions, [&]<class T>(T) {
    return evaluate_structures<T>({positions, cell, pbc, batch, offsets, neighbors, shifts},
                                  numbers, known, ranges, arguments);
  });
}

TensorQuadruple potential_single(const Tensor &positions, const Tensor &numbers, const Tensor &cell,
                                 const Tensor &pbc, const Tensor &batch, const MaybeTensor &offsets,
                                 const MaybeTensor &neighbors, const MaybeTensor &shifts,
                                 const Tensor &known, at::ArrayRef<double> ranges,
                                 const PotentialArguments &arguments) {
  return evaluate_structures<float>({positions, cell, pbc, batch, offsets, neighbors, shifts},
                                    numbers, known, ranges, arguments);
}

TensorTriple potential_listed(const Tensor &positions, const Tensor &numbers, const Tensor &offsets,
                              const Tensor &neighbors, bool single, const Tensor &known,
                              at::ArrayRef<double> ranges, const PotentialArguments &arguments) {
  const auto evaluate = [&]<class T>(T) {
    OpContext context(positions);
    context.reuse_scratch();
    EdgeList list{{read_grouping(context, offsets, {}, length_of(neighbors))}};
    Graph &graph = list.graph;
    graph.atoms = length_of(positions);
    graph.neighbors = context.read<int64_t>("neighbors", neighbors, {graph.edges});
    list.positions = read_as_double(context, "positions", positions, {kAnySize, 3});
    TORCH_CHECK_VALUE(graph.centres <= graph.atoms,
                      "offsets has more centres than there are atoms");
    ListPotential<T> potential(context, numbers, graph.atoms, known, ranges, arguments);
    const bool checks = context.checks_values(arguments.validate);
    if (checks) {
      context.check_graph(graph);
      context.raise_faults();
    }
    const auto [energies, forces, sums] = potential.evaluate(list, 1, checks);
    return TensorTriple{energies, forces, sums.as_strided({3, 3}, {3, 1})};
  };
  return single ? evaluate(float{}) : evaluate(double{});
}

TensorPair potential_edges(const Tensor &vectors, const Tensor &offsets, const MaybeTensor &order,
                           const Tensor &neighbors, const Tensor &centre_types,
                           const Tensor &atom_types, const PotentialArguments &arguments) {
  return with_real_type("vectors", vectors, [&]<class T>(T) {
    OpContext context(vectors);
    context.reuse_scratch();
    PotentialTerms<T> terms(context, arguments);
    Job<T> job;
    job.edges = context.read<T>("vectors", vectors, {kAnySize, 3});
    job.graph =
        read_graph(context, vectors.size(0), offsets, order, neighbors, centre_types, atom_types);
    if (context.checks_values(arguments.validate)) {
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
