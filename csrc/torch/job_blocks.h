// A job in blocks of centres, so that what is kept of each edge stays small.
#pragma once

#include "torch/read_job.h"

namespace torchsnap {

template <class T> Span<T> from(Span<T> span, int64_t first) {
  return span.address() == nullptr ? span : Span<T>(span.address() + first);
}

// Makes `first` the job's edge 0, in all that it reads by edge.
template <class T> void skip_edges(Job<T> &job, int64_t first) {
  job.graph.neighbors = from(job.graph.neighbors, first);
  job.edges = from(job.edges, job.columns * first);
  job.tangents = from(job.tangents, job.columns * first);
  job.weights = from(job.weights, job.weight_count * first);
  job.weight_tangents = from(job.weight_tangents, job.weight_count * first);
}

// Calls work(block, its first centre, its first edge) for `step` centres at a time. The job's edges
// must be stored by centre. Scratch memory lasts for one call.
template <class T, class Work>
void for_blocks(OpContext &context, const Job<T> &job, const Tensor &offsets, int64_t step,
                Work work) {
  if (step >= job.graph.centres && job.graph.centres > 0) { // spares a GPU the wait for `offsets`
    Job<T> whole = job;
    work(whole, 0, 0);
    return;
  }
  const Tensor on_host = offsets.cpu().contiguous();
  const auto *starts = on_host.const_data_ptr<int64_t>();
  TORCH_CHECK_VALUE(starts[0] == 0 && std::is_sorted(starts, starts + job.graph.centres + 1) &&
                        starts[job.graph.centres] == job.graph.edges,
                    "offsets must rise from 0 to the number of edges");
  for (int64_t first = 0; first < job.graph.centres; first += step) {
    Job<T> block = job;
    Graph &graph = block.graph;
    graph.centres = std::min(step, job.graph.centres - first);
    graph.edges = starts[first + graph.centres] - starts[first];
    skip_edges(block, starts[first]);
    graph.centre_types = from(graph.centre_types, first);
    block.features = from(job.features, first * job.feature_count);
    block.beta = from(job.beta, first * job.feature_count);
    block.seeds = from(job.seeds, first);
    context.with_scratch([&] {
      const auto block_offsets = context.allocate<int64_t>(graph.centres + 1);
      context.backend().for_each(context, RebaseOffsets{from(graph.offsets, first), block_offsets},
                                 graph.centres + 1);
      graph.offsets = block_offsets;
      work(block, first, starts[first]);
    });
  }
}

} // namespace torchsnap
