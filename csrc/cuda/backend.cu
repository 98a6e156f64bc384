// The CUDA backend. The caller has made the tensors' device the current one.
#include "cuda/scatter.cuh"

namespace torchsnap {
namespace gpu {
namespace {

class CudaBackend final : public Backend {
public:
  bool wants_batches() const override { return true; }

  void evaluate(Context &context, const Tables<float> &tables, const Job<float> &job) override {
    gpu::evaluate(context, tables, job);
  }
  void evaluate(Context &context, const Tables<double> &tables, const Job<double> &job) override {
    gpu::evaluate(context, tables, job);
  }

  void for_each(Context &context, const SmallKernel &kernel, int64_t items) override {
    std::visit([&](const auto &chosen) { launch_items(context, chosen, items); }, kernel);
  }

  void group(Context &context, const Grouping &grouping) override {
    if (context.deterministic) {
      sort_items(context, grouping);
    } else {
      group_items(context, grouping, true);
    }
  }

  void scatter(Context &context, const Scatter<float> &scatter) override {
    scatter_rows(context, scatter);
  }
  void scatter(Context &context, const Scatter<double> &scatter) override {
    scatter_rows(context, scatter);
  }

  void list_edges(Context &context, const Search &search, const CellList &cells,
                  const EdgeAllocator &allocate) override {
    gpu::list_edges(context, search, cells, allocate);
  }
};

} // namespace
} // namespace gpu

Backend &cuda_backend() {
  static gpu::CudaBackend backend;
  return backend;
}

} // namespace torchsnap
