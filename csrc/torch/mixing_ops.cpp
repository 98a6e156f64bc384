// The gradient of beta . A, or of its derivative along tangents, by the mixing of radial functions.
#include "torch/job_blocks.h"

namespace torchsnap {
namespace {

constexpr int64_t kBytesPerThread = 256 << 10; // a CPU sums these while they are in its cache
constexpr int64_t kGpuBytes = 256 << 20;

template <class T>
Tensor sum_by_pair(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                   const MaybeTensor &tangents, const KernelArguments &arguments) {
  OpContext context(edges);
  auto [tables, job] = read_job<T>(context, edges, arguments, mixing);
  TORCH_CHECK_VALUE(job.part == Part::Density, "this op needs the definition of a density");
  job.task = tangents.has_value() ? Task::Hessian : Task::Gradient;
  job.tangents = context.read<T>("tangents", tangents, edges.sizes());
  job.beta = context.read<T>("beta", beta, {job.graph.centres, arguments.features});
  if (const MaybeTensor &order = arguments.order; order.has_value()) {
    KernelArguments sorted = arguments;
    sorted.order.reset();
    sorted.neighbors = arguments.neighbors.index_select(0, *order);
    return mixing_gradient(
        edges.index_select(0, *order), mixing, beta,
        tangents.has_value() ? MaybeTensor(tangents->index_select(0, *order)) : tangents, sorted);
  }

  const Tensor result = context.output(mixing.sizes(), mixing.scalar_type()).zero_();
  const auto splines = static_cast<int>(mixing.size(2));
  const auto functions = static_cast<int>(mixing.size(3));
  const int64_t stride = int64_t{splines + functions} * (tangents.has_value() ? 2 : 1);
  const int64_t per_centre =
      (job.graph.edges / std::max<int64_t>(job.graph.centres, 1) + 1) * stride * int64_t{sizeof(T)};
  Backend &backend = context.backend();
  const int64_t step = backend.wants_batches()
                           ? kGpuBytes / per_centre + 1
                           : (kBytesPerThread / per_centre / 16 + 1) * 16 * context.threads();
  const Tables<T> &programs = *tables;
  for_blocks(
      context, job, arguments.offsets, step,
      [&](Job<T> &block, int64_t /*centre*/, int64_t /*edge*/) {
        const Graph &graph = block.graph;
        if (graph.edges == 0) {
          return;
        }
        const auto pairs = context.allocate<int64_t>(graph.edges);
        backend.for_each(context, FindPairs{graph, block.mixing_stride, pairs}, graph.centres);
        block.mixing_factors = context.allocate<T>(graph.edges * stride);
        backend.evaluate(context, programs, block);
        backend.scatter(context, Scatter<T>{block.mixing_factors, pairs, graph.edges,
                                            mixing.size(0) * mixing.size(1), splines * functions,
                                            writable<T>(result), 1, stride, splines, functions,
                                            tangents.has_value()});
      });
  return result;
}

} // namespace

Tensor mixing_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                       const MaybeTensor &tangents, const KernelArguments &arguments) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    return sum_by_pair<T>(edges, mixing, beta, tangents, arguments);
  });
}

} // namespace torchsnap
