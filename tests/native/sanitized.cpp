// The entry points of the CPU backend as built with sanitizers.
//
// That build is slow, so the descriptor kernels are compiled for one SIMD width, which then serves
// every instruction set. The neighbour search is compiled for all.
#include "core/definition.h"
#include "cpu/simd.h"

namespace torchsnap {

template <> void evaluate_with_simd<16>(Context &, const Tables<float> &, const Job<float> &);
template <> void evaluate_with_simd<16>(Context &, const Tables<double> &, const Job<double> &);

template <int Bytes, class T>
void evaluate_with_simd(Context &context, const Tables<T> &tables, const Job<T> &job) {
  evaluate_with_simd<16>(context, tables, job);
}

template void evaluate_with_simd<32>(Context &, const Tables<float> &, const Job<float> &);
template void evaluate_with_simd<32>(Context &, const Tables<double> &, const Job<double> &);
template void evaluate_with_simd<64>(Context &, const Tables<float> &, const Job<float> &);
template void evaluate_with_simd<64>(Context &, const Tables<double> &, const Job<double> &);

extern "C" TS_EXPORT Backend *backend() { return &cpu_backend(); }

extern "C" TS_EXPORT int use_instruction_set(int index) { return choose_instruction_set(index); }

// Builds the tables of a definition, and returns whether it was accepted.
extern "C" TS_EXPORT bool builds_tables(const int64_t *words, int64_t count, bool batched) {
  struct : TableStore {
    const void *put_bytes(const void *data, std::size_t /*bytes*/) override { return data; }
  } store;
  try {
    build_tables<double>({words, static_cast<std::size_t>(count)}, batched, store);
    return true;
  } catch (const std::invalid_argument &) {
    return false;
  }
}

} // namespace torchsnap
