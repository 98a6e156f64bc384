// The steps from structures to edges that the graph ops and the potential op share.
#pragma once

#include "torch/ops.h"

namespace torchsnap {

struct PeriodicEdges {
  Graph graph;
  Span<const int64_t> batch;
  Span<const std::int32_t> shifts;
};

Span<const double> read_as_double(OpContext &context, const char *name, const Tensor &tensor,
                                  at::IntArrayRef shape);

PeriodicEdges read_edges(OpContext &context, int64_t atoms, int64_t structures,
                         const MaybeTensor &batch, const Tensor &offsets, const Tensor &neighbors,
                         const Tensor &shifts, bool validate);

// The atoms are the centres. The offsets are left to the caller.
Search read_search(OpContext &context, const Tensor &positions, const Tensor &cell,
                   const Tensor &pbc, const MaybeTensor &batch, double cutoff);

// Raises a fault of the input before it asks for the arrays of so many edges.
void run_search(OpContext &context, const Search &search,
                const std::function<EdgeArrays(int64_t)> &allocate);

void find_types(OpContext &context, const Tensor &numbers, const Tensor &known, Span<int64_t> types,
                bool validate);

} // namespace torchsnap
