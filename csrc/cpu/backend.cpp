// The CPU backend: the choice of instruction set, and the loops around the small kernels.
#include <algorithm>
#include <atomic>

#include "cpu/simd.h"

namespace torchsnap {
namespace {

// Calls work with the register width of the instruction set in use, as a constant.
template <class Work> void with_simd(Work work) {
  switch (choose_instruction_set(-1)) {
#if defined(__x86_64__)
  case 2:
    return work(std::integral_constant<int, 64>());
  case 1:
    return work(std::integral_constant<int, 32>());
#endif
  default:
    return work(std::integral_constant<int, 16>());
  }
}

// One thread adds in a fixed order, so the sums have the same bits for any thread count.
template <class T> void scatter_rows(const Scatter<T> &scatter) {
  for (int64_t i = 0; i < scatter.items; ++i) {
    const T *in = &scatter.values[scatter.width * i];
    T *out = &scatter.out[scatter.width * scatter.row_of(i)];
    for (int column = 0; column < scatter.width; column += 3) {
      out[column] += in[column];
      out[column + 1] += in[column + 1];
      out[column + 2] += in[column + 2];
    }
  }
}

// Items that walk all edges of a centre come in short chunks, so small systems use every thread.
template <class Kernel> constexpr int64_t kChunk = 32768;
template <class T> constexpr int64_t kChunk<EdgeVectors<T>> = 512;
template <class T> constexpr int64_t kChunk<SumByCentre<T>> = 512;
template <> constexpr int64_t kChunk<FindCutoffs> = 64;
template <> constexpr int64_t kChunk<PlaceSites> = 1024;

template <class Kernel> void run_items(Context &context, const Kernel &kernel, int64_t items) {
  constexpr int64_t chunk = kChunk<Kernel>;
  context.parallel((items + chunk - 1) / chunk, [&](int64_t index, int /*thread*/) {
    const Kernel local = kernel;
    const int64_t end = std::min(items, (index + 1) * chunk);
    if constexpr (requires { local.is_bad(0); }) {
      // Nearly always there is nothing to report, and a loop without the report is vector code.
      int bad = 0;
      for (int64_t i = index * chunk; i < end; ++i) {
        bad |= local.is_bad(i);
      }
      if (bad == 0) {
        return;
      }
    }
    for (int64_t i = index * chunk; i < end; ++i) {
      local(i);
    }
  });
}

class CpuBackend final : public Backend {
public:
  bool wants_batches() const override { return false; }

  void evaluate(Context &context, const Model<float> &model, const Job<float> &job) override {
    with_simd([&](auto bytes) { evaluate_with_simd<bytes()>(context, model, job); });
  }
  void evaluate(Context &context, const Model<double> &model, const Job<double> &job) override {
    with_simd([&](auto bytes) { evaluate_with_simd<bytes()>(context, model, job); });
  }

  void for_each(Context &context, const ItemKernel &kernel, int64_t items) override {
    std::visit([&](const auto &chosen) { run_items(context, chosen, items); }, kernel);
  }

  void group(Context & /*context*/, const Grouping &grouping) override {
    int64_t *offsets = grouping.offsets.address();
    std::fill_n(offsets, grouping.groups + 1, 0);
    for (int64_t i = 0; i < grouping.items; ++i) {
      ++offsets[grouping.keys[i]];
    }
    for (int64_t g = 0; g < grouping.groups; ++g) {
      offsets[g + 1] += offsets[g];
    }
    for (int64_t i = grouping.items - 1; i >= 0; --i) {
      grouping.order[--offsets[grouping.keys[i]]] = i;
    }
  }

  void scatter(Context & /*context*/, const Scatter<float> &scatter) override {
    scatter_rows(scatter);
  }
  void scatter(Context & /*context*/, const Scatter<double> &scatter) override {
    scatter_rows(scatter);
  }

  void list_edges(Context &context, const Search &search, const CellList &cells,
                  const EdgeAllocator &allocate) override {
    with_simd([&](auto bytes) { list_edges_with_simd<bytes()>(context, search, cells, allocate); });
  }
};

} // namespace

Backend &cpu_backend() {
  static CpuBackend backend;
  return backend;
}

std::vector<std::string> instruction_sets() {
#if defined(__x86_64__)
  std::vector<std::string> names{"baseline"};
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    names.emplace_back("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      names.emplace_back("avx512");
    }
  }
  return names;
#else
  return {"baseline"};
#endif
}

int choose_instruction_set(int index) {
  static const auto count = static_cast<int>(instruction_sets().size());
  static std::atomic<int> chosen{count - 1};
  if (index >= 0 && index < count) {
    chosen = index;
  }
  return chosen;
}

} // namespace torchsnap
