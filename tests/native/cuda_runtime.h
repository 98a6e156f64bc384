// Stands in for CUDA's header, so that the unchanged .cu sources run on the host. Only for tests.
//
// A block's threads are fibers. Each runs until it ends or waits for others, in a shuffled order,
// so a missing barrier gives a wrong result. Shared memory starts as NaN, and ends for
// AddressSanitizer where the launch said. Launches past the device's limits fail as on a GPU.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <tuple>

// NOLINTBEGIN: these names are CUDA's
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__
#define __align__(bytes) __attribute__((aligned(bytes)))

struct dim3 {
  unsigned x, y, z;
  constexpr dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorInvalidValue,
  cudaErrorLaunchFailure
};
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrL2CacheSize
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
enum cudaMemcpyKind { cudaMemcpyDeviceToHost, cudaMemcpyDeviceToDevice };
using cudaStream_t = struct CUstream_st *;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  std::size_t dynamicSmemBytes;
  cudaStream_t stream;
};

namespace emulator {

cudaError_t launch(const cudaLaunchConfig_t &config, const void *kernel,
                   const std::function<void()> &thread);
cudaError_t allow_shared(const void *kernel, int bytes);
// Waits for the whole warp, and returns the value of each lane.
const std::int64_t *exchange(unsigned mask, std::int64_t value);
unsigned lane();

} // namespace emulator

const char *cudaGetErrorString(cudaError_t error);
cudaError_t cudaDeviceGetAttribute(int *value, cudaDeviceAttr attribute, int device);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);
void __syncthreads();

inline cudaError_t cudaGetDevice(int *device) {
  *device = 0;
  return cudaSuccess;
}

inline cudaError_t cudaMemsetAsync(void *target, int value, std::size_t bytes, cudaStream_t) {
  std::memset(target, value, bytes);
  return cudaSuccess;
}

inline cudaError_t cudaMemcpyAsync(void *target, const void *source, std::size_t bytes,
                                   cudaMemcpyKind, cudaStream_t) {
  std::memcpy(target, source, bytes);
  return cudaSuccess;
}

template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel *kernel, cudaFuncAttribute, int bytes) {
  return emulator::allow_shared(reinterpret_cast<const void *>(kernel), bytes);
}

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t *config, void (*kernel)(Parameters...),
                               Arguments &&...arguments) {
  static_assert((sizeof(Parameters) + ... + 0) <= 4096,
                "a kernel's parameters are limited to 4 kB");
  static_assert((std::is_trivially_copyable_v<Parameters> && ...),
                "parameters are copied as bytes");
  const std::tuple<Parameters...> copies(arguments...);
  return emulator::launch(*config, reinterpret_cast<const void *>(kernel),
                          [&] { std::apply(kernel, copies); });
}

template <class T> T atomicAdd(T *target, T value) {
  const T old = *target;
  *target += value;
  return old;
}

inline int __shfl_xor_sync(unsigned mask, int value, int distance) {
  const std::int64_t *values = emulator::exchange(mask, value);
  return static_cast<int>(values[emulator::lane() ^ distance]);
}

inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const std::int64_t *votes = emulator::exchange(mask, vote);
  unsigned bits = 0;
  for (unsigned lane = 0; lane < 32; ++lane) {
    bits |= static_cast<unsigned>(votes[lane]) << lane;
  }
  return bits;
}

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
// NOLINTEND
