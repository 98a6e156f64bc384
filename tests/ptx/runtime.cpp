// Stands in for libcudart in nvcc's own object files, and gives device.py its controls.
#include <cuda_runtime_api.h>

#include <cstring>
#include <mutex>

#include "core/backend.h"
#include "launch.h"
#include "memory.h"

namespace {

// device.py has the same two.
struct Settings {
  int processors, shared_bytes, cache_bytes;
  unsigned block_order;
  int ignores_races;
  // If set, launches are costed. `before` sees a launch's shape, and gives one block's share of L1.
  std::size_t (*before)(const char *kernel, int blocks, int threads, int shared_bytes,
                        const char *last_parameter);
  void (*after)(const ptx::Cost *cost);
};
struct Counts {
  std::int64_t launches, copies, waits;
};

struct Device {
  Settings settings{};
  Counts counts{};
  std::map<const void *, std::string> names; // of the host's stubs
  std::map<std::string, ptx::Kernel> kernels;
  ptx::CostModel model;
  std::string error;
  std::mutex mutex;

  ptx::Kernel &kernel_of(const void *stub) { return kernels.at(names.at(stub)); }
};

Device &device() {
  static auto &only = *new Device;
  return only;
}

template <class Work> cudaError_t attempt(const std::string &where, Work work) {
  const std::lock_guard lock(device().mutex);
  try {
    work();
    return cudaSuccess;
  } catch (const std::exception &fault) {
    device().error = fault.what() + (" in " + where);
    return cudaErrorLaunchFailure;
  }
}

ptx::Launch checked_launch(const cudaLaunchConfig_t &config, const ptx::Kernel &kernel,
                           void **arguments) {
  const auto &[grid, block] = std::pair(config.gridDim, config.blockDim);
  ptx::Launch launch{kernel,
                     {grid.x, grid.y},
                     {block.x, block.y},
                     static_cast<int>(config.dynamicSmemBytes),
                     std::vector<char>(kernel.parameter_bytes)};
  if (launch.threads() == 0 || launch.threads() > kernel.most_threads || grid.x == 0 ||
      grid.y == 0 || grid.y > 65535 || grid.z * block.z != 1) {
    throw ptx::Fault("an invalid grid or block");
  }
  if (launch.shared_bytes > kernel.shared_limit || kernel.parameter_bytes > 4096) {
    throw ptx::Fault("too much shared or parameter memory");
  }
  for (const auto &[offset, bytes] : kernel.parameters) {
    std::memcpy(&launch.parameters[offset], *arguments++, bytes);
  }
  return launch;
}

} // namespace

extern "C" {

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t *config, const void *stub,
                                void **arguments) {
  return attempt(device().names[stub], [&] {
    ptx::Kernel &kernel = device().kernel_of(stub);
    const ptx::Launch launch = checked_launch(*config, kernel, arguments);
    const Settings &settings = device().settings;
    ++kernel.launches;
    ++device().counts.launches;
    if (settings.before == nullptr) {
      return ptx::run_launch(launch, {settings.block_order, settings.ignores_races != 0, nullptr});
    }
    ptx::CostModel &model = device().model;
    // A stage's groups lie along x, and the blocks of each along y.
    const bool is_stage = kernel.name.find("stage_kernel") != std::string::npos;
    model.start(launch, settings.before(kernel.name.c_str(),
                                        static_cast<int>(is_stage ? launch.grid.y : launch.grid.x),
                                        launch.threads(), launch.shared_bytes,
                                        &launch.parameters[kernel.parameters.back().offset]));
    ptx::run_launch(launch, {0, false, &model});
    settings.after(&model.cost);
  });
}

cudaError_t cudaFuncSetAttribute(const void *stub, cudaFuncAttribute /*shared_memory*/, int bytes) {
  return attempt(device().names[stub], [&] {
    if (bytes > device().settings.shared_bytes) {
      throw ptx::Fault("too much shared memory");
    }
    device().kernel_of(stub).shared_limit = bytes;
  });
}

cudaError_t cudaMemsetAsync(void *target, int value, size_t bytes, cudaStream_t /*stream*/) {
  return attempt("cudaMemsetAsync", [&] {
    ptx::device_region(static_cast<char *>(target), bytes);
    std::memset(target, value, bytes);
    ++device().counts.copies;
  });
}

cudaError_t cudaMemcpyAsync(void *target, const void *source, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t /*stream*/) {
  return attempt("cudaMemcpyAsync", [&] {
    if (kind != cudaMemcpyDeviceToHost) {
      ptx::device_region(static_cast<char *>(target), bytes);
    }
    ptx::device_region(static_cast<const char *>(source), bytes);
    std::memcpy(target, source, bytes);
    ++device().counts.copies;
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t /*stream*/) {
  ++device().counts.waits;
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int *index) {
  *index = 0;
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int *value, cudaDeviceAttr attribute, int /*index*/) {
  const Settings &settings = device().settings;
  *value = attribute == cudaDevAttrMultiProcessorCount ? settings.processors
           : attribute == cudaDevAttrL2CacheSize       ? settings.cache_bytes
                                                       : settings.shared_bytes;
  return cudaSuccess;
}

const char *cudaGetErrorString(cudaError_t /*error*/) { return device().error.c_str(); }

// nvcc's host code calls these as the library loads.
void **__cudaRegisterFatBinary(void * /*binary*/) {
  static void *handle = nullptr;
  return &handle;
}
void __cudaRegisterFatBinaryEnd(void ** /*handle*/) {}
void __cudaUnregisterFatBinary(void ** /*handle*/) {}
void __cudaRegisterFunction(void ** /*handle*/, const char *stub, char * /*device_function*/,
                            const char *name, ...) {
  device().names[stub] = name;
}

// It also refers to these, for the <<<...>>> syntax that our code does not use.
int __cudaGetKernel(...) { return cudaErrorNotSupported; }
int __cudaLaunchKernel(...) { return cudaErrorNotSupported; }
int __cudaPopCallConfiguration(...) { return cudaErrorNotSupported; }

TS_EXPORT torchsnap::Backend *backend() {
  ptx::take_over_torch_allocations();
  return &torchsnap::cuda_backend();
}

// Returns what is wrong with the file, or null.
TS_EXPORT const char *load_ptx(const char *path) {
  const cudaError_t error = attempt(path, [&] {
    for (ptx::Kernel &kernel : ptx::read_kernels(path)) {
      const std::string name = kernel.name;
      device().kernels[name] = std::move(kernel);
    }
  });
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

// Between cases, since a new table may lie where the last case's workspace did.
TS_EXPORT void forget_writes() { device().model = {}; }

TS_EXPORT Settings *settings() { return &device().settings; }
TS_EXPORT Counts *counts() { return &device().counts; }
TS_EXPORT std::int64_t launches_of(const char *kernel) {
  return device().kernels.at(kernel).launches;
}

} // extern "C"
