// The ops that turn structures into edges, and edge gradients back into those of structures.

#include <sstream>

#include "torch/memory_limit.h"
#include "torch/read_edges.h"

namespace torchsnap {
namespace {

std::string element_name(int64_t number) {
  std::istringstream symbols(
      "X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As "
      "Se Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd "
      "Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am "
      "Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og");
  std::string symbol;
  for (int64_t z = 0; symbols >> symbol; ++z) {
    if (z == number) {
      return symbol + " (" + std::to_string(number) + ")";
    }
  }
  return std::to_string(number);
}

// The edges whose neighbour, shift and vector would fill the memory that the process may use.
int64_t most_edges() { return static_cast<int64_t>(usable_memory() / 44); }

} // namespace

Span<const double> read_as_double(OpContext &context, const char *name, const Tensor &tensor,
                                  at::IntArrayRef shape) {
  return with_real_type(name, tensor, [&]<class T>(T) {
    return context.read<double>(name, std::is_same_v<T, double> ? tensor : tensor.to(at::kDouble),
                                shape);
  });
}

PeriodicEdges read_edges(OpContext &context, int64_t atoms, int64_t structures,
                         const MaybeTensor &batch, const Tensor &offsets, const Tensor &neighbors,
                         const Tensor &shifts, bool validate) {
  PeriodicEdges edges{read_grouping(context, offsets, {}, length_of(neighbors)), {}, {}};
  Graph &graph = edges.graph;
  graph.atoms = atoms;
  graph.neighbors = context.read<int64_t>("neighbors", neighbors, {graph.edges});
  edges.shifts = context.read<std::int32_t>("shifts", shifts, {graph.edges, 3});
  edges.batch = context.read<int64_t>("batch", batch, {graph.centres});
  TORCH_CHECK_VALUE(batch.has_value() || structures == 1, "batch is needed for ", structures,
                    " cells");
  if (context.checks_values(validate)) {
    context.check_graph(graph);
    context.check_range(edges.batch, graph.centres, structures, Fault::Batch);
    context.raise_faults();
  }
  return edges;
}

void find_types(OpContext &context, const Tensor &numbers, const Tensor &known, Span<int64_t> types,
                bool validate) {
  const int64_t atoms = length_of(numbers);
  const FindTypes find{context.read<int64_t>("numbers", numbers, {kAnySize}),
                       context.read<int64_t>("known", known, {kAnySize}), length_of(known), types,
                       context.status()};
  context.backend().for_each(context, find, atoms);
  if (const int64_t status = context.checks_values(validate) ? context.read_status() : 0) {
    std::string names;
    for (int64_t i = 0; i < known.size(0); ++i) {
      names += (i > 0 ? ", " : "") + element_name(known[i].item<int64_t>());
    }
    const int64_t atom = status / kFaultKinds;
    TORCH_CHECK_VALUE(false, "numbers: atom ", atom, " has the unknown element ",
                      element_name(numbers[atom].item<int64_t>()), "; the descriptor has ", names);
  }
}

Search read_search(OpContext &context, const Tensor &positions, const Tensor &cell,
                   const Tensor &pbc, const MaybeTensor &batch, double cutoff) {
  TORCH_CHECK_VALUE(cutoff > 1e-100 && cutoff < 1e100, "cutoff must be positive and finite, got ",
                    cutoff);
  Search search;
  search.cutoff = cutoff;
  search.most_edges = most_edges();
  search.atoms = search.centres = read_count("the number of atoms", length_of(positions));
  search.structures = read_count("the number of cells", length_of(cell));
  search.positions = read_as_double(context, "positions", positions, {kAnySize, 3});
  search.cells = read_as_double(context, "cell", cell, {kAnySize, 3, 3});
  search.periodic = context.read<bool>("pbc", pbc, {search.structures, 3});
  search.batch = context.read<int64_t>("batch", batch, {search.atoms});
  search.status = context.status();
  return search;
}

void run_search(OpContext &context, const Search &search,
                const std::function<EdgeArrays(int64_t)> &allocate) {
  try {
    find_neighbors(context.backend(), context, search, [&](int64_t edges, int64_t status) {
      OpContext::raise_fault(status);
      return allocate(edges);
    });
  } catch (const std::length_error &error) { // newer torch would make that a RuntimeError
    TORCH_CHECK_VALUE(false, error.what());
  }
}

Tensor element_types(const Tensor &numbers, const Tensor &known, bool validate) {
  OpContext context(numbers);
  const Tensor types = context.output({length_of(numbers)}, at::kLong);
  find_types(context, numbers, known, writable<int64_t>(types), validate);
  return types;
}

TensorTriple neighbors(const Tensor &positions, const Tensor &cell, const Tensor &pbc,
                       const MaybeTensor &batch, const MaybeTensor &points,
                       const MaybeTensor &point_batch, double cutoff) {
  OpContext context(positions);
  Search search = read_search(context, positions, cell, pbc, batch, cutoff);
  if (points.has_value()) {
    search.centres = read_count("the number of points", length_of(*points));
    search.points = read_as_double(context, "points", *points, {kAnySize, 3});
    search.point_batch = context.read<int64_t>("point_batch", point_batch, {search.centres});
  }
  TORCH_CHECK_VALUE(search.structures == 1 ||
                        (batch.has_value() && points.has_value() == point_batch.has_value()),
                    "batch is needed for ", search.structures, " cells");

  const Tensor offsets = context.output({search.centres + 1}, at::kLong);
  search.offsets = writable<int64_t>(offsets);
  Tensor atoms;
  Tensor shifts;
  run_search(context, search, [&](int64_t edges) {
    atoms = context.output({edges}, at::kLong);
    shifts = context.output({edges, 3}, at::kInt);
    return EdgeArrays{writable<int64_t>(atoms), writable<std::int32_t>(shifts)};
  });
  return {offsets, atoms, shifts};
}

TensorPair group_edges(const Tensor &edge_index, c10::SymInt centres, c10::SymInt atoms,
                       bool validate) {
  OpContext context(edge_index);
  const int64_t groups = read_count("centres", centres);
  const auto keys = context.read<int64_t>("edge_index", edge_index, {2, kAnySize});
  const int64_t edges = edge_index.size(1);
  if (context.checks_values(validate)) {
    context.check_range(keys, edges, groups, Fault::Centre);
    context.check_range(Span(keys.address() + edges), edges, read_count("atoms", atoms),
                        Fault::Neighbor);
    context.raise_faults();
  }
  const Tensor offsets = context.output({groups + 1}, at::kLong);
  const Tensor order = context.output({edges}, at::kLong);
  context.backend().group(
      context, {keys, edges, groups, writable<int64_t>(offsets), writable<int64_t>(order)});
  return {offsets, order};
}

Tensor neighbor_cutoffs(const Tensor &lengths, const Tensor &offsets, const MaybeTensor &order,
                        int64_t count, double largest, double width, bool validate) {
  TORCH_CHECK_VALUE(count > 0, "count must be positive, got ", count);
  TORCH_CHECK_VALUE(largest > 0 && largest < 1e100, "largest must be positive and finite, got ",
                    largest);
  TORCH_CHECK_VALUE(width >= 0 && width < 1e100, "width must be finite and not negative, got ",
                    width);
  OpContext context(lengths);
  const Graph graph = read_grouping(context, offsets, order, length_of(lengths));
  const auto values = context.read<double>("lengths", lengths, {kAnySize});
  if (context.checks_values(validate)) {
    context.check_graph(graph);
    context.backend().for_each(context, CheckFinite<double>{values, 1, context.status()},
                               graph.edges);
    context.raise_faults();
  }
  const Tensor cutoffs = context.output({graph.centres}, at::kDouble);
  const FindCutoffs find{graph,   values, static_cast<double>(count),
                         largest, width,  writable<double>(cutoffs)};
  context.backend().for_each(context, find, graph.centres);
  return cutoffs;
}

Tensor edge_vectors(const Tensor &positions, const Tensor &centres, const Tensor &cell,
                    const MaybeTensor &batch, const Tensor &offsets, const Tensor &neighbors,
                    const Tensor &shifts, bool validate) {
  return with_real_type("positions", positions, [&]<class T>(T) {
    OpContext context(positions);
    const auto [graph, structure, images] =
        read_edges(context, length_of(positions), length_of(cell), batch, offsets, neighbors,
                   shifts, validate);
    const Tensor vectors = context.output({graph.edges, 3}, positions.scalar_type());
    const EdgeVectors<T> kernel{graph,
                                structure,
                                images,
                                context.read<T>("positions", positions, {kAnySize, 3}),
                                context.read<T>("centres", centres, {graph.centres, 3}),
                                context.read<T>("cell", cell, {kAnySize, 3, 3}),
                                writable<T>(vectors),
                                length_of(cell)};
    context.backend().for_each(context, kernel, graph.centres);
    return vectors;
  });
}

TensorTriple edge_vectors_backward(const Tensor &gradient, c10::SymInt atoms,
                                   c10::SymInt structures, const MaybeTensor &batch,
                                   const Tensor &offsets, const Tensor &neighbors,
                                   const Tensor &shifts, bool validate) {
  return with_real_type("gradient", gradient, [&]<class T>(T) {
    OpContext context(gradient);
    const int64_t cells = read_count("structures", structures);
    const auto [graph, structure, images] = read_edges(context, read_count("atoms", atoms), cells,
                                                       batch, offsets, neighbors, shifts, validate);
    const auto values = context.read<T>("gradient", gradient, {graph.edges, 3});
    const at::ScalarType dtype = gradient.scalar_type();
    const Tensor by_atom = context.output({graph.atoms, 3}, dtype).zero_();
    const Tensor by_centre = context.output({graph.centres, 3}, dtype);
    const Tensor shares = context.output({graph.centres, 3, 3}, dtype);
    Backend &backend = context.backend();
    backend.scatter(context, Scatter<T>{values, graph.neighbors, graph.edges, graph.atoms, 3,
                                        writable<T>(by_atom)});
    backend.for_each(
        context, SumByCentre<T>{graph, images, values, writable<T>(by_centre), writable<T>(shares)},
        graph.centres);
    const Tensor by_cell = context.output({cells, 3, 3}, dtype).zero_();
    backend.scatter(context, Scatter<T>{writable<T>(shares), structure, graph.centres, cells, 9,
                                        writable<T>(by_cell)});
    return TensorTriple{by_atom, by_centre, by_cell};
  });
}

} // namespace torchsnap
