// The gradient of a loss by the parameters of learned ACE and its network; see math/training.h.
#include "math/training.h"
#include "torch/job_blocks.h"
#include "torch/mixing_factors.h"
#include "torch/read_readout.h"

namespace torchsnap {
namespace {

// The CPU works on so many centres at a time for each thread, so that their factors stay in its
// caches. A GPU takes all at once, which spares it a wait.
constexpr int64_t kCentresPerThread = 288;

template <class T>
void add_block(OpContext &context, const Tables<T> &tables, Job<T> block,
               const std::vector<Tensor> &results) {
  const Graph &graph = block.graph;
  const Readout<T> &network = *block.readout;
  const Tensor &by_mixing = results[0];
  const bool has_sums = std::get<std::vector<LearnedAce<T>>>(tables.programs)[0].sums.serve(block);
  const auto of_type = static_cast<int>(by_mixing.numel() / by_mixing.size(0));
  const int64_t of_layers = first_factor(network, network.layer_count);
  block.factor_stride = of_layers + (has_sums ? of_type : 0);
  block.centre_factors = context.allocate<T>(graph.centres * block.factor_stride);
  if (!has_sums) {
    block.mixing_factors = context.allocate<T>(graph.edges * count_mixing_factors(by_mixing, true));
  }
  Backend &backend = context.backend();
  backend.evaluate(context, tables, block);

  for (int index = 0; index < network.layer_count; ++index) {
    const int outputs = network.layers[index].outputs;
    const int padded = padded_inputs(network.layers[index]);
    backend.scatter(context, Scatter<T>{from(block.centre_factors, first_factor(network, index)),
                                        graph.centre_types, graph.centres, tables.centre_types,
                                        outputs * padded, writable<T>(results[1 + index]), 1,
                                        block.factor_stride, outputs, padded, true});
  }
  if (has_sums) {
    const auto rows = block.mixing_stride > 0 ? graph.centre_types : Span<const int64_t>();
    backend.scatter(context, Scatter<T>{from(block.centre_factors, of_layers), rows, graph.centres,
                                        by_mixing.size(0), of_type, writable<T>(by_mixing), 1,
                                        block.factor_stride});
  } else {
    add_mixing_factors(context, block, true, by_mixing);
  }
}

} // namespace

std::vector<Tensor> network_gradient(const Tensor &edges, const Tensor &mixing, const Tensor &seeds,
                                     const Tensor &tangents, const at::IntArrayRef &form,
                                     const at::TensorList &parameters,
                                     const KernelArguments &arguments) {
  return with_real_type("edges", edges, [&]<class T>(T) {
    OpContext context(edges);
    context.reuse_scratch();
    auto [tables, job] = read_job<T>(context, edges, arguments, mixing);
    TORCH_CHECK_VALUE(job.part == Part::Whole,
                      "this op needs the definition of a whole descriptor");
    TORCH_CHECK_VALUE(!arguments.order.has_value(),
                      "this op takes no order: store the edges by centre");
    const Readout<T> network =
        ReadoutReader<T>(context, parameters, tables->centre_types, job.feature_count).read(form);
    TORCH_CHECK_VALUE(network.kind == ReadoutKind::Network, "form must be that of a network");
    job.task = Task::Training;
    job.readout = &network;
    job.seeds = context.read<T>("seeds", seeds, {job.graph.centres});
    job.tangents = context.read<T>("tangents", tangents, edges.sizes());

    std::vector<Tensor> results{context.output(mixing.sizes(), edges.scalar_type()).zero_()};
    for (int index = 0; index < network.layer_count; ++index) {
      const Layer<T> &layer = network.layers[index];
      TORCH_CHECK_VALUE(int64_t{layer.outputs} * padded_inputs(layer) <= INT32_MAX,
                        "parameters has too large a layer");
      results.push_back(context
                            .output({tables->centre_types, layer.outputs, padded_inputs(layer)},
                                    edges.scalar_type())
                            .zero_());
    }
    const int64_t step = context.backend().wants_batches() ? std::max<int64_t>(job.graph.centres, 1)
                                                           : kCentresPerThread * context.threads();
    const Tables<T> &programs = *tables;
    for_blocks(context, job, arguments.offsets, step,
               [&](const Job<T> &block, int64_t /*centre*/, int64_t /*edge*/) {
                 add_block(context, programs, block, results);
               });
    return results;
  });
}

} // namespace torchsnap
