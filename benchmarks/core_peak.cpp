// Prints this core's float64 multiply-adds a second, and then, for the SNAP definition on standard
// input, the multiply-adds an atom in the product tables for B and for Y, and an edge in the
// moments.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <list>

#include "core/definition.h"

namespace {

using namespace torchsnap;

#if defined(__AVX512F__)
using Vector = double __attribute__((vector_size(64)));
#elif defined(__AVX__)
using Vector = double __attribute__((vector_size(32)));
#else
using Vector = double __attribute__((vector_size(16)));
#endif

double measure_rate(double factor) {
  constexpr int kChains = 12;
  constexpr int kTurns = 2000000;
  Vector sums[kChains];
  for (int chain = 0; chain < kChains; ++chain) {
    sums[chain] = Vector{} + factor * chain;
  }
  const auto start = std::chrono::steady_clock::now();
  for (int turn = 0; turn < kTurns; ++turn) {
    TS_UNROLL
    for (Vector &sum : sums) {
      sum = sum * factor + factor;
    }
  }
  static volatile double kept = 0;
  for (const Vector &sum : sums) {
    kept = kept + sum[0] + sum[1];
  }
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  return 1.0 * kTurns * kChains * kLanes<Vector> / elapsed.count();
}

struct HostStore final : TableStore {
  std::list<std::vector<char>> tables;
  const void *put_bytes(const void *data, std::size_t bytes) override {
    const auto *first = static_cast<const char *>(data);
    return tables.emplace_back(first, first + bytes).data();
  }
};

long count_operations(const ProductTable<double> &table) {
  long count = 0;
  for (int r = 0; r < table.batches[table.batch_count]; ++r) {
    count += table.runs[r].term_count * (4L + 2L * table.runs[r].couplings);
  }
  return count;
}

} // namespace

int main(int count, char ** /*arguments*/) {
  double peak = 0;
  for (int round = 0; round < 200; ++round) {
    peak = std::max(peak, measure_rate(0.5 / count));
  }
  std::vector<int64_t> words(4096);
  words.resize(std::fread(words.data(), sizeof(int64_t), words.size(), stdin));
  HostStore store;
  const auto snap =
      std::get<std::vector<Snap<double>>>(build_tables<double>(words, false, store).programs)
          .front();
  std::printf("%g %ld %ld %d\n", peak, count_operations(snap.forward),
              count_operations(snap.backward), snap.expansion.moment_count);
}
