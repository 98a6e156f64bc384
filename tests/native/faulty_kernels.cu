// A kernel that reverses 64 numbers, with faults to choose from: the emulator must catch each.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

enum Mistake {
  None,
  MissingBarrier,
  GlobalOverrun,
  SharedOverrun,
  TooMuchShared,
  DivergentBarrier,
  TooManyThreads
};

__global__ void reverse(Span<double> values, int mistake) {
  double *tile = shared_memory<double>();
  const unsigned thread = threadIdx.x;
  tile[thread] = values[thread + (mistake == GlobalOverrun ? 1 : 0)];
  if (mistake != MissingBarrier && (mistake != DivergentBarrier || thread < 32)) {
    __syncthreads();
  }
  values[thread] = tile[63 - thread + (mistake == SharedOverrun ? 1 : 0)];
}

} // namespace

// Returns what went wrong, or null.
extern "C" TS_EXPORT const char *run_reversal(int mistake) {
  std::vector<double> values(64);
  for (int i = 0; i < 64; ++i) {
    values[i] = i;
  }
  const cudaLaunchConfig_t config{dim3(1), dim3(mistake == TooManyThreads ? 2048 : 64),
                                  mistake == TooMuchShared ? 49 * 1024 : 64 * sizeof(double),
                                  nullptr};
  if (const cudaError_t error =
          cudaLaunchKernelEx(&config, reverse, Span(values.data()), mistake)) {
    return cudaGetErrorString(error);
  }
  for (int i = 0; i < 64; ++i) {
    if (!(values[i] == 63 - i)) {
      return "wrong result";
    }
  }
  return nullptr;
}

} // namespace torchsnap::gpu
