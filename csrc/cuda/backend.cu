// The CUDA backend. The caller has made the tensors' device the current one.
#include "cuda/launch.cuh"

namespace torchsnap {
namespace gpu {
namespace {

// A thread sums one column of a few consecutive items, so rows that many items in a row add to
// (the cell of a large structure) see few atomics.
constexpr int kItemsPerThread = 8;

template <class T> struct AddAtomically {
  Scatter<T> scatter;
  TS_DEVICE void operator()(int64_t i) const {
    const int64_t column = i % scatter.width;
    const int64_t first = i / scatter.width * kItemsPerThread;
    const int64_t end =
        first + kItemsPerThread < scatter.items ? first + kItemsPerThread : scatter.items;
    T sum = 0;
    for (int64_t item = first; item < end; ++item) {
      sum += scatter.value(item, column);
      if (item + 1 == end || scatter.row_of(item + 1) != scatter.row_of(item)) {
        atomicAdd(&scatter.out[scatter.row_of(item) * scatter.width + column], sum);
        sum = 0;
      }
    }
  }
};

// Without an index there is one row, and no need to sort.
template <class T> struct AddInOrder {
  Scatter<T> scatter;
  Span<const int64_t> offsets, order;
  TS_DEVICE void operator()(int64_t i) const {
    const int64_t row = i / scatter.width;
    const bool sorted = order.present();
    T sum = scatter.out[i];
    for (int64_t at = sorted ? offsets[row] : 0; at < (sorted ? offsets[row + 1] : scatter.items);
         ++at) {
      sum += scatter.value(sorted ? order[at] : at, i % scatter.width);
    }
    scatter.out[i] = sum;
  }
};

template <class T> void scatter_rows(Context &context, const Scatter<T> &scatter) {
  if (!context.deterministic) {
    launch_items(context, AddAtomically<T>{scatter},
                 ceil_div(scatter.items, kItemsPerThread) * scatter.width);
    return;
  }
  Grouping grouping{scatter.index, scatter.items, scatter.rows, {}, {}};
  if (scatter.index.address() != nullptr) {
    grouping.offsets = context.allocate<int64_t>(scatter.rows + 1);
    grouping.order = context.allocate<int64_t>(scatter.items);
    group_items(context, grouping, true);
  }
  launch_items(context, AddInOrder<T>{scatter, grouping.offsets, grouping.order},
               scatter.rows * scatter.width);
}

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
    group_items(context, grouping, true);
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
