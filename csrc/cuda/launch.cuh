// Checked kernel launches on the context's stream, and what they need to know of the device.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "core/backend.h"

namespace torchsnap::gpu {

inline constexpr int kWarp = 32;
inline constexpr int kItemThreads = 256;
inline constexpr unsigned kAllLanes = 0xFFFFFFFFU;

inline void check(cudaError_t error, const char *action) {
  if (error == cudaSuccess) {
    return;
  }
  const bool is_for_other_gpu = error == cudaErrorNoKernelImageForDevice ||
                                error == cudaErrorInvalidDeviceFunction ||
                                error == cudaErrorUnsupportedPtxVersion;
  throw std::runtime_error(
      std::string("torchsnap: CUDA failed to ") + action + ": " + cudaGetErrorString(error) +
      (is_for_other_gpu ? ". The library was built for other GPUs. Reinstall it on this machine, "
                          "or with this GPU's "
                          "compute capability in TORCH_CUDA_ARCH_LIST: pip install "
                          "--force-reinstall --no-deps --no-build-isolation ."
                        : ""));
}

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

inline cudaStream_t stream_of(const Context &context) {
  return static_cast<cudaStream_t>(context.stream);
}

struct DeviceLimits {
  int processors = 0;
  int shared_bytes = 0; // the most that one block can ask for
  int cache_bytes = 0;
};

inline DeviceLimits device_limits() {
  int device = 0;
  check(cudaGetDevice(&device), "find the device");
  const auto attribute = [device](cudaDeviceAttr which) {
    int value = 0;
    check(cudaDeviceGetAttribute(&value, which, device), "query the device");
    return value;
  };
  return {attribute(cudaDevAttrMultiProcessorCount),
          attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin), attribute(cudaDevAttrL2CacheSize)};
}

template <class... Parameters, class... Arguments>
void launch(const Context &context, void (*kernel)(Parameters...), dim3 grid, dim3 block,
            std::size_t shared_bytes, const Arguments &...arguments) {
  cudaLaunchConfig_t config{};
  config.gridDim = grid;
  config.blockDim = block;
  config.dynamicSmemBytes = shared_bytes;
  config.stream = stream_of(context);
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
}

template <class Kernel>
__global__ void __launch_bounds__(kItemThreads, 1)
    item_kernel(const __grid_constant__ Kernel kernel, int64_t items) {
  const int64_t stride = int64_t{gridDim.x} * blockDim.x;
  for (int64_t i = int64_t{blockIdx.x} * blockDim.x + threadIdx.x; i < items; i += stride) {
    kernel(i);
  }
}

// Calls kernel(i) for every i below `items`, which may be past 2^31.
template <class Kernel>
void launch_items(const Context &context, const Kernel &kernel, int64_t items) {
  if (items > 0) {
    // Few items go in small blocks, which reach more multiprocessors.
    const bool fills_device = items >= int64_t{kItemThreads} * device_limits().processors;
    const int threads = fills_device ? kItemThreads : kWarp;
    const auto blocks = static_cast<unsigned>(std::min<int64_t>(ceil_div(items, threads), 1 << 20));
    launch(context, item_kernel<Kernel>, dim3(blocks), dim3(threads), 0, kernel, items);
  }
}

template <class T> __device__ __forceinline__ T *shared_memory() {
  extern __shared__ __align__(16) unsigned char block_memory[];
  return reinterpret_cast<T *>(block_memory);
}

// Replaces each count by the sum of those before it. `last`, if present, gets the last result too.
void exclusive_scan(Context &context, Span<int64_t> counts, int64_t size, Span<int64_t> last = {});

// Without `sorted`, the order within a group is left to chance. With it, groups must be short.
void group_items(Context &context, const Grouping &grouping, bool sorted);

// The same, sorted, in a time that does not depend on the groups' lengths. It takes more launches.
void sort_items(Context &context, const Grouping &grouping);

template <class T> void evaluate(Context &context, const Tables<T> &tables, const Job<T> &job);

void list_edges(Context &context, const Search &search, const CellList &cells,
                const EdgeAllocator &allocate);

} // namespace torchsnap::gpu
