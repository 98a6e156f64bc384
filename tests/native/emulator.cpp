// The scheduler behind cuda_runtime.h, and the C functions that the tests steer it with.
#include <sanitizer/asan_interface.h>
#include <ucontext.h>

#include <algorithm>
#include <map>
#include <memory>
#include <numeric>
#include <random>

#include "cuda/launch.cuh"

dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace torchsnap::gpu {
alignas(16) unsigned char block_memory[256 * 1024];
}

namespace emulator {
namespace {

using torchsnap::gpu::block_memory;

constexpr std::size_t kStackBytes = 128 * 1024;
constexpr int kDefaultSharedBytes = 48 * 1024;

torchsnap::gpu::DeviceLimits device{4, 163 * 1024, 40 << 20};
std::mt19937 shuffler(0);
std::map<const void *, int> allowed_shared;
long synchronisations = 0;
long launches = 0;

using JumpBuffer = void *[5];

struct Fiber {
  JumpBuffer place;
  bool created = false;
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
};

enum class State { New, Ready, AtBarrier, AtExchange, Done };

struct Thread {
  State state = State::New;
  Fiber *fiber = nullptr;
  std::int64_t offered = 0;
};

// The block that is running.
struct Block {
  const std::function<void()> *body;
  std::vector<Thread> threads;
  std::vector<std::int64_t> exchanged;
  std::vector<unsigned> order;
  std::size_t started = 0;
  unsigned current = 0;
  bool failed = false;
  JumpBuffer scheduler;
  const void *scheduler_stack = nullptr;
  std::size_t scheduler_stack_bytes = 0;
  Fiber *running = nullptr;
} block;

std::vector<std::unique_ptr<Fiber>> fibers;

void select_thread(unsigned index) {
  block.current = index;
  threadIdx = {index % blockDim.x, index / blockDim.x % blockDim.y,
               index / blockDim.x / blockDim.y};
}

// The compiler's own jumps switch stacks some hundred times faster than swapcontext does under
// AddressSanitizer. For them to work, this file is compiled without its checks.
__attribute__((noinline)) void jump(JumpBuffer target) { __builtin_longjmp(target, 1); }

__attribute__((noinline)) void leave() {
  void *saved = nullptr;
  __sanitizer_start_switch_fiber(&saved, block.scheduler_stack, block.scheduler_stack_bytes);
  if (__builtin_setjmp(block.running->place) == 0) {
    jump(block.scheduler);
  }
  __sanitizer_finish_switch_fiber(saved, &block.scheduler_stack, &block.scheduler_stack_bytes);
}

void wait_in(State state) {
  block.threads[block.current].state = state;
  block.threads[block.current].fiber = block.running;
  leave();
}

// A fiber takes one new thread after another, so threads that never wait need no switch.
void fiber_main() {
  __sanitizer_finish_switch_fiber(nullptr, &block.scheduler_stack, &block.scheduler_stack_bytes);
  while (true) {
    while (block.started < block.order.size()) {
      select_thread(block.order[block.started++]);
      (*block.body)();
      block.threads[block.current].state = State::Done;
    }
    leave();
  }
}

__attribute__((noinline)) void create(Fiber &fiber) {
  static ucontext_t context;
  fiber.created = true;
  __asan_unpoison_memory_region(fiber.stack.get(), kStackBytes);
  getcontext(&context);
  context.uc_stack = {fiber.stack.get(), 0, kStackBytes};
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

__attribute__((noinline)) void enter(Fiber &fiber) {
  void *saved = nullptr;
  block.running = &fiber;
  __sanitizer_start_switch_fiber(&saved, fiber.stack.get(), kStackBytes);
  if (__builtin_setjmp(block.scheduler) == 0) {
    fiber.created ? jump(fiber.place) : create(fiber);
  }
  __sanitizer_finish_switch_fiber(saved, nullptr, nullptr);
}

void start_threads() {
  for (std::size_t used = 0; block.started < block.order.size(); ++used) {
    if (used == fibers.size()) {
      fibers.push_back(std::make_unique<Fiber>());
    }
    enter(*fibers[used]);
  }
}

// Releases the whole warps that wait for an exchange or, failing any, the block's barrier.
bool release() {
  auto &threads = block.threads;
  const auto in = [](State state) {
    return [state](const Thread &thread) { return thread.state == state; };
  };
  bool released = false;
  for (std::size_t first = 0; first + 32 <= threads.size(); first += 32) {
    if (std::all_of(&threads[first], &threads[first] + 32, in(State::AtExchange))) {
      for (std::size_t i = first; i < first + 32; ++i) {
        block.exchanged[i] = threads[i].offered;
        threads[i].state = State::Ready;
      }
      released = true;
    }
  }
  if (released || std::ranges::all_of(threads, in(State::Done))) {
    return released;
  }
  // A barrier or an exchange that only some threads reach is undefined on a GPU.
  block.failed |= !std::ranges::all_of(threads, in(State::AtBarrier));
  for (Thread &thread : threads) {
    thread.state = State::Ready;
  }
  return !block.failed;
}

void run_block(std::size_t shared_bytes) {
  __asan_unpoison_memory_region(block_memory, shared_bytes);
  std::memset(block_memory, 0xFF, shared_bytes);
  block.threads.assign(block.order.size(), Thread{});
  block.exchanged.resize(block.order.size());
  block.started = 0;
  std::ranges::shuffle(block.order, shuffler);
  start_threads();
  while (release()) {
    std::ranges::shuffle(block.order, shuffler);
    for (const unsigned index : block.order) {
      if (block.threads[index].state == State::Ready) {
        select_thread(index);
        enter(*block.threads[index].fiber);
      }
    }
  }
}

} // namespace

cudaError_t launch(const cudaLaunchConfig_t &config, const void *kernel,
                   const std::function<void()> &thread) {
  const auto &[grid, shape, shared_bytes, stream] = config;
  const std::uint64_t threads = std::uint64_t{shape.x} * shape.y * shape.z;
  const std::uint64_t blocks = std::uint64_t{grid.x} * grid.y * grid.z;
  if (threads == 0 || threads > 1024 || shape.z > 64 || blocks == 0 || grid.x > INT32_MAX ||
      grid.y > 65535 || grid.z > 65535) {
    return cudaErrorInvalidConfiguration;
  }
  const int allowed =
      allowed_shared.contains(kernel) ? allowed_shared[kernel] : kDefaultSharedBytes;
  if (shared_bytes > static_cast<std::size_t>(allowed)) {
    return cudaErrorInvalidValue;
  }
  ++launches;
  gridDim = grid;
  blockDim = shape;
  block.body = &thread;
  block.failed = false;
  block.order.resize(threads);
  std::iota(block.order.begin(), block.order.end(), 0);
  std::vector<unsigned> order(blocks);
  std::iota(order.begin(), order.end(), 0);
  std::ranges::shuffle(order, shuffler);
  __asan_poison_memory_region(block_memory, sizeof(block_memory));
  for (const unsigned index : order) {
    blockIdx = {index % grid.x, index / grid.x % grid.y, index / grid.x / grid.y};
    run_block(shared_bytes);
    if (block.failed) {
      fibers.clear(); // some are still inside the kernel
      return cudaErrorLaunchFailure;
    }
  }
  return cudaSuccess;
}

cudaError_t allow_shared(const void *kernel, int bytes) {
  if (bytes > device.shared_bytes) {
    return cudaErrorInvalidValue;
  }
  allowed_shared[kernel] = bytes;
  return cudaSuccess;
}

unsigned lane() { return block.current % 32; }

const std::int64_t *exchange(unsigned mask, std::int64_t value) {
  block.failed |= mask != torchsnap::gpu::kAllLanes; // partial masks are not emulated
  block.threads[block.current].offered = value;
  wait_in(State::AtExchange);
  return &block.exchanged[block.current - lane()];
}

} // namespace emulator

void __syncthreads() { emulator::wait_in(emulator::State::AtBarrier); }

const char *cudaGetErrorString(cudaError_t error) {
  const char *texts[] = {"no error", "invalid grid or block", "too much shared memory",
                         "threads wait in different places"};
  return texts[error];
}

cudaError_t cudaDeviceGetAttribute(int *value, cudaDeviceAttr attribute, int /*device*/) {
  const int values[] = {emulator::device.processors, emulator::device.shared_bytes,
                        emulator::device.cache_bytes};
  *value = values[attribute];
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t /*stream*/) {
  ++emulator::synchronisations;
  return cudaSuccess;
}

extern "C" {

TS_EXPORT torchsnap::Backend *backend() { return &torchsnap::cuda_backend(); }

TS_EXPORT void emulate_device(int processors, int shared_bytes, int cache_bytes, int seed) {
  emulator::device = {processors, shared_bytes, cache_bytes};
  emulator::allowed_shared.clear();
  emulator::shuffler.seed(seed);
}

TS_EXPORT long synchronisations() { return emulator::synchronisations; }
TS_EXPORT long launches() { return emulator::launches; }

} // extern "C"
