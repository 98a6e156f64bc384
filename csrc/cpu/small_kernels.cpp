// The loops around the small kernels, which the compiler vectorises for each instruction set.
#include <algorithm>

#include "cpu/simd.h"

namespace torchsnap {
namespace {

// Scatter::value, a block of columns at a time. `right` is a multiple of the block.
template <bool Dual, class T> void scatter_products(const Scatter<T> scatter) {
  using V __attribute__((vector_size(TS_SIMD_BYTES))) = T;
  constexpr int vectors = kMixingPadding / kLanes<V>;
  const int slopes = Dual ? scatter.left + scatter.right : 0;
  for (int64_t item = 0; item < scatter.items; ++item) {
    const T *entries = &scatter.values[item * scatter.stride];
    for (int first = 0; first < scatter.right; first += kMixingPadding) {
      V value[vectors];
      V slope[vectors];
      TS_UNROLL
      for (int v = 0; v < vectors; ++v) {
        value[v] = load_lanes<V>(entries + scatter.left + first + v * kLanes<V>);
        slope[v] = load_lanes<V>(entries + slopes + scatter.left + first + v * kLanes<V>);
      }
      T *out = &scatter.out[scatter.width * scatter.row_of(item) + first];
      for (int i = 0; i < scatter.left; ++i, out += scatter.right) {
        const T factor = entries[i];
        const T factor_slope = entries[slopes + i];
        TS_UNROLL
        for (int v = 0; v < vectors; ++v) {
          const V sum = load_lanes<V>(out + v * kLanes<V>) + value[v] * factor_slope;
          store_lanes<V>(out + v * kLanes<V>, Dual ? sum + slope[v] * factor : sum);
        }
      }
    }
  }
}

// One thread adds in a fixed order, so the sums have the same bits for any thread count.
template <class T> void scatter_rows(const Scatter<T> scatter) {
  if (scatter.left > 0) {
    scatter.dual ? scatter_products<true>(scatter) : scatter_products<false>(scatter);
    return;
  }
  for (int64_t i = 0; i < scatter.items; ++i) {
    T *out = &scatter.out[scatter.width * scatter.row_of(i)];
    const T *row = &scatter.values[i * scatter.stride];
    if (scatter.width == 3) {
      out[0] += scatter.scale * row[0];
      out[1] += scatter.scale * row[1];
      out[2] += scatter.scale * row[2];
      continue;
    }
    TS_INDEPENDENT
    for (int column = 0; column < scatter.width; ++column) {
      out[column] += scatter.scale * row[column];
    }
  }
}

// Items that walk all edges of a centre come in short chunks, so small systems use every thread.
template <class Kernel> constexpr int64_t kChunk = 8192;
template <class T> constexpr int64_t kChunk<EdgeVectors<T>> = 128;
template <class T> constexpr int64_t kChunk<SelectEdges<T>> = 128;
template <class T> constexpr int64_t kChunk<SumEdges<T>> = 128;
template <class T> constexpr int64_t kChunk<DetectCore<T>> = 128;
template <class T> constexpr int64_t kChunk<BlendCore<T>> = 128;
template <class T> constexpr int64_t kChunk<SumByCentre<T>> = 128;
template <class T> constexpr int64_t kChunk<SumJacobian<T>> = 8;
template <> constexpr int64_t kChunk<FindRows> = 128;
template <> constexpr int64_t kChunk<FindPairs> = 128;
template <> constexpr int64_t kChunk<FindCutoffs> = 64;
template <> constexpr int64_t kChunk<PlaceSites> = 256;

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

} // namespace

template <>
void for_each_with_simd<TS_SIMD_BYTES>(Context &context, const SmallKernel &kernel, int64_t items) {
  std::visit([&](const auto &chosen) { run_items(context, chosen, items); }, kernel);
}

template <> void scatter_with_simd<TS_SIMD_BYTES>(const Scatter<float> &scatter) {
  scatter_rows(scatter);
}
template <> void scatter_with_simd<TS_SIMD_BYTES>(const Scatter<double> &scatter) {
  scatter_rows(scatter);
}

} // namespace torchsnap
