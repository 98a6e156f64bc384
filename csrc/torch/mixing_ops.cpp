// The gradient of beta . A, or of its derivative along tangents, by the mixing of radial functions.
#include "torch/job_blocks.h"
#include "torch/mixing_factors.h"

namespace torchsnap {
namespace {

constexpr int64_t kBytesPerThread = 256 << 10; // a CPU sums these while they are in its cache
constexpr int64_t kGpuBytes = 256 << 20;
// Each piece of a GPU's work visits every centre, so their number is bounded too.
constexpr int64_t kMostGpuPieces = 16;

// The job of `count` edges from `first` on. The result is a sum over edges, so a piece may cut
// through a centre's, and the host need not wait to learn where centres begin.
template <class T>
Job<T> piece_of(OpContext &context, Job<T> job, const Tensor &offsets, int64_t first,
                int64_t count) {
  if (count < job.graph.edges) {
    job.graph.offsets =
        context.read<int64_t>("offsets", offsets.sub(first).clamp_(0, count), offsets.sizes());
    job.graph.edges = count;
    skip_edges(job, first);
  }
  return job;
}

template <class T>
Tensor sum_by_pair(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                   const EdgeExtras &extras, const KernelArguments &arguments) {
  OpContext context(edges);
  auto [tables, job] = read_job<T>(context, edges, arguments, mixing);
  TORCH_CHECK_VALUE(job.part == Part::Density, "this op needs the definition of a density");
  const bool is_dual = extras.has_direction();
  job.task = is_dual ? Task::Hessian : Task::Gradient;
  read_extras(context, *tables, edges, extras, job);
  job.beta = context.read<T>("beta", beta, {job.graph.centres, arguments.features});
  if (const MaybeTensor &order = arguments.order; order.has_value()) {
    KernelArguments sorted = arguments;
    sorted.order.reset();
    sorted.neighbors = arguments.neighbors.index_select(0, *order);
    const auto sort = [&](const MaybeTensor &by_edge) {
      return by_edge.has_value() ? MaybeTensor(by_edge->index_select(0, *order)) : by_edge;
    };
    return sum_by_pair<T>(
        edges.index_select(0, *order), mixing, beta,
        {sort(extras.tangents), sort(extras.weights), sort(extras.weight_tangents)}, sorted);
  }

  const Tensor result = context.output(mixing.sizes(), mixing.scalar_type()).zero_();
  const int64_t stride = count_mixing_factors(mixing, is_dual);
  const int64_t edge_bytes = stride * int64_t{sizeof(T)};
  Backend &backend = context.backend();
  const Tables<T> &programs = *tables;
  const auto add = [&](Job<T> block, int64_t /*centre*/ = 0, int64_t /*edge*/ = 0) {
    if (block.graph.edges > 0) {
      block.mixing_factors = context.allocate<T>(block.graph.edges * stride);
      backend.evaluate(context, programs, block);
      add_mixing_factors(context, block, is_dual, result);
    }
  };
  const Job<T> &whole = job;
  const int64_t count = whole.graph.edges;
  if (!backend.wants_batches()) {
    const int64_t per_centre = (count / std::max<int64_t>(whole.graph.centres, 1) + 1) * edge_bytes;
    for_blocks(context, whole, arguments.offsets,
               (kBytesPerThread / per_centre / 16 + 1) * 16 * context.threads(), add);
    return result;
  }
  const int64_t step = context.pretends_large
                           ? count / 2 + 1
                           : std::max(kGpuBytes / edge_bytes, count / kMostGpuPieces) + 1;
  for (int64_t first = 0; first < count; first += step) {
    context.with_scratch([&] {
      add(piece_of(context, whole, arguments.offsets, first, std::min(step, count - first)));
    });
  }
  return result;
}

} // namespace

Tensor mixing_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &beta,
                       const MaybeTensor &tangents, const KernelArguments &arguments) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    return sum_by_pair<T>(edges, mixing, beta, {tangents}, arguments);
  });
}

Tensor weighted_mixing_gradient(const Tensor &edges, const Tensor &weights, const Tensor &mixing,
                                const Tensor &beta, const MaybeTensor &tangents,
                                const MaybeTensor &weight_tangents,
                                const KernelArguments &arguments) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    return sum_by_pair<T>(edges, mixing, beta, {tangents, weights, weight_tangents}, arguments);
  });
}

} // namespace torchsnap
