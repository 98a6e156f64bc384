// From the factors that MixingFactors stores for each edge to the gradient by the mixing.
#pragma once

#include "torch/read_job.h"

namespace torchsnap {

inline int64_t count_mixing_factors(const Tensor &mixing, bool is_dual) {
  return (mixing.size(2) + mixing.size(3)) * (is_dual ? 2 : 1);
}

// `result` has the shape of the mixing.
template <class T>
void add_mixing_factors(OpContext &context, const Job<T> &job, bool is_dual, const Tensor &result) {
  const Graph &graph = job.graph;
  const auto splines = static_cast<int>(result.size(2));
  const auto functions = static_cast<int>(result.size(3));
  const auto pairs = context.allocate<int64_t>(graph.edges);
  context.backend().for_each(context, FindPairs{graph, job.mixing_stride, pairs}, graph.centres);
  context.backend().scatter(
      context, Scatter<T>{job.mixing_factors, pairs, graph.edges, result.size(0) * result.size(1),
                          splines * functions, writable<T>(result), 1,
                          count_mixing_factors(result, is_dual), splines, functions, is_dual});
}

} // namespace torchsnap
