// The CPU backend: it hands each kernel to the code of the chosen instruction set.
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

class CpuBackend final : public Backend {
public:
  bool wants_batches() const override { return false; }

  void evaluate(Context &context, const Tables<float> &tables, const Job<float> &job) override {
    with_simd([&](auto bytes) { evaluate_with_simd<bytes()>(context, tables, job); });
  }
  void evaluate(Context &context, const Tables<double> &tables, const Job<double> &job) override {
    with_simd([&](auto bytes) { evaluate_with_simd<bytes()>(context, tables, job); });
  }

  void for_each(Context &context, const SmallKernel &kernel, int64_t items) override {
    with_simd([&](auto bytes) { for_each_with_simd<bytes()>(context, kernel, items); });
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
    with_simd([&](auto bytes) { scatter_with_simd<bytes()>(scatter); });
  }
  void scatter(Context & /*context*/, const Scatter<double> &scatter) override {
    with_simd([&](auto bytes) { scatter_with_simd<bytes()>(scatter); });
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
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("bmi2")) {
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
