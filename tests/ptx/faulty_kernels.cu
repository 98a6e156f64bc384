// A kernel that reverses 64 numbers, with faults to choose from: the interpreter must catch each.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

// check_faults.py has them in this order.
enum Mistake {
  None,
  MissingBarrier,
  LostUpdate,
  RaceBetweenBlocks,
  GlobalOverrun,
  SharedOverrun,
  Misaligned,
  TooMuchShared,
  DivergentBarrier,
  TooManyThreads
};

__global__ void planted_faults(double *values, int mistake) {
  double *tile = shared_memory<double>();
  const unsigned thread = threadIdx.x;
  if (mistake == LostUpdate) {
    *values += 1;
    return;
  }
  values = reinterpret_cast<double *>(reinterpret_cast<char *>(values) +
                                      (mistake == Misaligned ? 4 : 0));
  tile[thread] = values[thread + (mistake == GlobalOverrun ? 1 : 0)];
  if (mistake == DivergentBarrier && thread >= 32) {
    return;
  }
  if (mistake != MissingBarrier) {
    __syncthreads();
  }
  values[thread] = tile[63 - thread + (mistake == SharedOverrun ? 1 : 0)];
}

} // namespace

// Returns what went wrong, or null.
extern "C" TS_EXPORT const char *run_reversal(double *values, int mistake) {
  const cudaLaunchConfig_t config{
      dim3(mistake == RaceBetweenBlocks ? 2 : 1), dim3(mistake == TooManyThreads ? 2048 : 64),
      mistake == TooMuchShared ? 49 * 1024 : 64 * sizeof(double), nullptr};
  const cudaError_t error = cudaLaunchKernelEx(&config, planted_faults, values, mistake);
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

} // namespace torchsnap::gpu
