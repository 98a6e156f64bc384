// The ops' C++ signatures. library.cpp has their schemas, and docs/architecture.md their meaning.
#pragma once

#include "torch/op_context.h"

namespace torchsnap {

using TensorPair = std::tuple<Tensor, Tensor>;
using TensorTriple = std::tuple<Tensor, Tensor, Tensor>;
using TensorQuadruple = std::tuple<Tensor, Tensor, Tensor, Tensor>;

Tensor element_types(const Tensor &numbers, const Tensor &known, bool validate);
TensorTriple neighbors(const Tensor &positions, const Tensor &cell, const Tensor &pbc,
                       const MaybeTensor &batch, const MaybeTensor &points,
                       const MaybeTensor &point_batch, double cutoff);
TensorPair group_edges(const Tensor &edge_index, c10::SymInt centres, c10::SymInt atoms,
                       bool validate);
Tensor neighbor_cutoffs(const Tensor &lengths, const Tensor &offsets, const MaybeTensor &order,
                        int64_t count, double largest, double width, bool validate);
Tensor edge_vectors(const Tensor &positions, const Tensor &centres, const Tensor &cell,
                    const MaybeTensor &batch, const Tensor &offsets, const Tensor &neighbors,
                    const Tensor &shifts, bool validate);
TensorTriple edge_vectors_backward(const Tensor &gradient, c10::SymInt atoms,
                                   c10::SymInt structures, const MaybeTensor &batch,
                                   const Tensor &offsets, const Tensor &neighbors,
                                   const Tensor &shifts, bool validate);

TensorPair jacobian_sums(const Tensor &jacobian, const Tensor &vectors, const Tensor &offsets,
                         const Tensor &targets, c10::SymInt rows, bool validate);

// From the values of a rank's centres to those of all its atoms, and the adjoint; see halo.h.
Tensor ghost_values(const Tensor &values, c10::SymInt atoms);
Tensor ghost_values_backward(const Tensor &gradient, c10::SymInt centres);

// The arguments that every descriptor op ends with.
struct KernelArguments {
  Tensor definition, offsets;
  MaybeTensor order;
  Tensor neighbors, centre_types, atom_types;
  int64_t features;
  bool validate;
};

Tensor descriptor(const Tensor &edges, const KernelArguments &arguments);
Tensor descriptor_tangent(const Tensor &edges, const Tensor &tangents,
                          const KernelArguments &arguments);
Tensor descriptor_backward(const Tensor &edges, const Tensor &beta,
                           const KernelArguments &arguments);
TensorPair descriptor_linear(const Tensor &edges, const Tensor &beta,
                             const KernelArguments &arguments);
Tensor descriptor_hessian(const Tensor &edges, const Tensor &beta, const Tensor &tangents,
                          const KernelArguments &arguments);
TensorPair descriptor_jacobian(const Tensor &edges, const KernelArguments &arguments);
TensorTriple descriptor_rows(const Tensor &edges, const Tensor &batch, int64_t structures,
                             int64_t types, const KernelArguments &arguments);

// The density with a mixing of radial functions. As `beta` and `tangents` are given, it is what
// descriptor, descriptor_tangent, descriptor_backward or descriptor_hessian would return.
Tensor mixed_density(const Tensor &edges, const Tensor &mixing, const MaybeTensor &beta,
                     const MaybeTensor &tangents, const KernelArguments &arguments);
Tensor mixing_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                       const MaybeTensor &tangents, const KernelArguments &arguments);
TensorPair mixed_jacobian(const Tensor &edges, const Tensor &mixing,
                          const KernelArguments &arguments);

// The same with weights [edges, any] on the edges: B, the gradient of beta . B by the edges and by
// the weights, and that by the mixing. With either of the tangents, they give the derivative of
// that result along both.
Tensor weighted_descriptor(const Tensor &edges, const Tensor &weights, const MaybeTensor &mixing,
                           const MaybeTensor &tangents, const MaybeTensor &weight_tangents,
                           const KernelArguments &arguments);
TensorPair weighted_backward(const Tensor &edges, const Tensor &weights, const MaybeTensor &mixing,
                             const Tensor &beta, const MaybeTensor &tangents,
                             const MaybeTensor &weight_tangents, const KernelArguments &arguments);
Tensor weighted_mixing_gradient(const Tensor &edges, const Tensor &weights, const Tensor &mixing,
                                const Tensor &beta, const MaybeTensor &tangents,
                                const MaybeTensor &weight_tangents,
                                const KernelArguments &arguments);

// The arguments that every potential op ends with. read_readout.h describes the model's. `core` is
// a definition whose last feature is the core's energy; its table is of CorePair, or of steps in
// that energy. In place of ZBL's definition, `zbl` may be that of a fixed ACE basis, whose first
// feature is then added. No list may be empty, since AOTInductor cannot pass one.
struct PotentialArguments {
  const Tensor &definition;
  const MaybeTensor &mixing, &zbl, &core, &core_table;
  at::IntArrayRef form;
  at::TensorList parameters;
  bool validate;
};

// Energy, atomic energies, forces and stress. `offsets`, `neighbors` and `shifts` may be a list for
// a radius that still holds every pair. `ranges` are the reach of the descriptor with its core, and
// of ZBL.
TensorQuadruple potential(const Tensor &positions, const Tensor &numbers, const Tensor &cell,
                          const Tensor &pbc, const Tensor &batch, const MaybeTensor &offsets,
                          const MaybeTensor &neighbors, const MaybeTensor &shifts,
                          const Tensor &known, at::ArrayRef<double> ranges,
                          const PotentialArguments &arguments);
// The same in float32 from the edge vectors on, so that its error does not grow with the box.
decltype(potential) potential_single;
// From an MD engine's list, whose centres come before its ghosts: the centres' energies, the forces
// on all atoms, and the derivative by strain. `single` computes in float32 from the edge vectors
// on.
TensorTriple potential_listed(const Tensor &positions, const Tensor &numbers, const Tensor &offsets,
                              const Tensor &neighbors, bool single, const Tensor &known,
                              at::ArrayRef<double> ranges, const PotentialArguments &arguments);
// Atomic energies, and the gradient of their sum by the vectors.
TensorPair potential_edges(const Tensor &vectors, const Tensor &offsets, const MaybeTensor &order,
                           const Tensor &neighbors, const Tensor &centre_types,
                           const Tensor &atom_types, const PotentialArguments &arguments);

// The gradient of seeds . E + tangents . dE/dedges, for learned ACE and a network. First comes that
// by the mixing. Each layer's is [type][output][the inputs, the bias, and padding].
std::vector<Tensor> network_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &seeds,
                                     const Tensor &tangents, const at::IntArrayRef &form,
                                     const at::TensorList &parameters,
                                     const KernelArguments &arguments);

// Spreads the KernelArguments of such a function into the separate arguments that the dispatcher
// passes.
template <auto Function, class... Leading> struct Spread {
  static auto call(const Leading &...leading, const Tensor &definition, const Tensor &offsets,
                   const MaybeTensor &order, const Tensor &neighbors, const Tensor &centre_types,
                   const Tensor &atom_types, int64_t features, bool validate) {
    return Function(leading..., KernelArguments{definition, offsets, order, neighbors, centre_types,
                                                atom_types, features, validate});
  }
};

// The same for PotentialArguments.
template <auto Function, class... Leading> struct SpreadPotential {
  static auto call(Leading... leading, const Tensor &definition, const MaybeTensor &mixing,
                   const MaybeTensor &zbl, const MaybeTensor &core, const MaybeTensor &core_table,
                   at::IntArrayRef form, at::TensorList parameters, bool validate) {
    return Function(leading..., PotentialArguments{definition, mixing, zbl, core, core_table, form,
                                                   parameters, validate});
  }
};

} // namespace torchsnap
