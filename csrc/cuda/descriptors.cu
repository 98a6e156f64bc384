// Runs the pipelines on a GPU: the lanes of a warp are 32 centres, and each stage is one kernel.
//
// A block is (32 lanes, warps) and works on group blockIdx.x; the warps of gridDim.y blocks share
// the stage's items. Tables are read uniformly by a warp, and the workspace, [group][row][lane],
// is read coalesced. No two workers write one place, so there are no atomics and results repeat.
#include "cuda/launch.cuh"
#include "math/pipelines.h"

// The build sets this; the default is for tools that read this file alone.
#ifndef TS_REAL
#define TS_REAL double
#endif

namespace torchsnap::gpu {
namespace {

using Real = TS_REAL;

constexpr int kEdgeWarps = 4;    // to a block; stages on edges use many registers
constexpr int kEdgeWorkers = 16; // to a group
constexpr int kPlainWarps = 8;

// The products wait on shared memory, so they take many warps. Others need the registers more.
template <class Stage> constexpr int kSharedWarps = 8;
template <class N, class Sink> constexpr int kSharedWarps<CoupleProducts<N, Sink>> = 16;

// The centres of one launch, as positions in a list of centres that use the same program.
struct Chunk {
  Span<Real> workspace;
  int64_t rows = 0; // of one group
  int64_t first = 0;
  int64_t centres = 0;
  Span<const int64_t> list_bounds, list; // absent if there is one program
};

template <bool Shared> struct WarpTeam {
  static constexpr int lanes = 1;
  Real *workspace;
  int64_t centre[1];
  int first, step, block_first, block_step;

  template <class N> TS_DEVICE Rows<N, kWarp> rows(Buffer buffer) const {
    return {reinterpret_cast<N *>(workspace + buffer.row * kWarp) + threadIdx.x};
  }

  template <class N> TS_DEVICE Rows<N, kWarp> tile(Buffer buffer) const {
    if constexpr (Shared) {
      return {shared_memory<N>() + threadIdx.x};
    } else {
      return rows<N>(buffer);
    }
  }

  template <class N> TS_DEVICE Rows<N, kWarp> cached(Buffer buffer, int count) const {
    if constexpr (Shared) {
      for (int i = block_first; i < count; i += block_step) {
        tile<N>(buffer)[i] = rows<N>(buffer)[i];
      }
      sync();
    }
    return tile<N>(buffer);
  }

  TS_DEVICE int largest(int count) const {
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      const int other = __shfl_xor_sync(kAllLanes, count, distance);
      count = other > count ? other : count;
    }
    return count;
  }

  TS_DEVICE void sync() const { __syncthreads(); }
};

template <class Stage, int Warps, bool Shared>
__global__ void __launch_bounds__(kWarp *Warps, 1)
    stage_kernel(const Stage stage, const Chunk chunk) {
  const bool listed = chunk.list.present();
  const int64_t end = listed ? chunk.list_bounds[1] : chunk.centres;
  const int64_t start =
      (listed ? chunk.list_bounds[0] : 0) + chunk.first + int64_t{blockIdx.x} * kWarp;
  if (start >= end) {
    return;
  }
  WarpTeam<Shared> team;
  team.workspace = &chunk.workspace[blockIdx.x * chunk.rows * kWarp];
  team.centre[0] = -1;
  if (const int64_t position = start + threadIdx.x; position < end) {
    team.centre[0] = listed ? chunk.list[position] : position;
  }
  team.block_first = static_cast<int>(threadIdx.y);
  team.block_step = static_cast<int>(blockDim.y);
  team.first = static_cast<int>(threadIdx.y * gridDim.y + blockIdx.y);
  team.step = static_cast<int>(blockDim.y * gridDim.y);
  stage(team);
}

// Stages that keep a private tile cannot be split over blocks unless it is in shared memory.
template <class Stage> constexpr bool kWritesTile = false;
template <class N, class Family> constexpr bool kWritesTile<AccumulateMoments<N, Family>> = true;

struct WarpExecutor : Planner<Real, kEdgeWorkers> {
  const Context &context;
  DeviceLimits device;
  Chunk chunk;
  int64_t groups;

  template <class Stage> void run(const Stage &stage, int items) const {
    start<kPlainWarps, false>(stage, items, splits(items, kPlainWarps, 4), 0);
  }

  template <class Stage> void run_on_edges(const Stage &stage) const {
    start<kEdgeWarps, false>(stage, kEdgeWorkers, kEdgeWorkers / kEdgeWarps, 0);
  }

  template <class Stage> void run_shared(const Stage &stage, int items, int64_t rows) const {
    constexpr int warps = kSharedWarps<Stage>;
    const int64_t bytes = rows * kWarp * int64_t{sizeof(Real)};
    if (bytes > device.shared_bytes) {
      start<warps, false>(stage, items, kWritesTile<Stage> ? 1 : splits(items, warps, 2), 0);
      return;
    }
    // This limit is the kernel's, for the whole process. Were it set to `bytes`, another host
    // thread could lower it before this launch; so it is always the device's maximum.
    check(cudaFuncSetAttribute(stage_kernel<Stage, warps, true>,
                               cudaFuncAttributeMaxDynamicSharedMemorySize, device.shared_bytes),
          "reserve shared memory");
    start<warps, true>(stage, items, splits(items, warps, 2), bytes);
  }

private:
  // Blocks to a group: enough to give each processor `waves` blocks, but none without items.
  int64_t splits(int items, int warps, int waves) const {
    const int64_t wanted = ceil_div(int64_t{waves} * device.processors, groups);
    return std::max<int64_t>(1, std::min(wanted, ceil_div(items, warps)));
  }

  template <int Warps, bool Shared, class Stage>
  void start(const Stage &stage, int items, int64_t blocks, int64_t bytes) const {
    const dim3 grid(static_cast<unsigned>(groups), static_cast<unsigned>(blocks));
    const dim3 block(kWarp, std::clamp(items, 1, Warps));
    launch(context, stage_kernel<Stage, Warps, Shared>, grid, block, bytes, stage, chunk);
  }
};

template <class Program>
void run_programs(Context &context, const Program *programs, int count, const Job<Real> &job) {
  const DeviceLimits device = device_limits();
  Chunk chunk;
  chunk.centres = job.graph.centres;
  for (int p = 0; p < count; ++p) {
    chunk.rows = std::max(chunk.rows, workspace_rows<Real, kEdgeWorkers>(programs[p], job));
  }
  const int64_t budget = std::min(int64_t{device.cache_bytes} * 16, int64_t{512} << 20);
  const int64_t all_groups = ceil_div(chunk.centres, kWarp);
  const int64_t groups =
      std::clamp<int64_t>(budget / (chunk.rows * kWarp * int64_t{sizeof(Real)}), 1, all_groups);
  chunk.workspace = context.allocate<Real>(groups * chunk.rows * kWarp);

  Grouping by_type{job.graph.centre_types, chunk.centres, count, {}, {}};
  if (count > 1) {
    by_type.offsets = context.allocate<int64_t>(count + 1);
    by_type.order = context.allocate<int64_t>(chunk.centres);
    group_items(context, by_type, false);
    chunk.list = by_type.order;
  }
  // The host does not know how many centres each program has: blocks without any return at once.
  for (int p = 0; p < count; ++p) {
    if (count > 1) {
      chunk.list_bounds = Span<const int64_t>(by_type.offsets.address() + p);
    }
    for (int64_t group = 0; group < all_groups; group += groups) {
      chunk.first = group * kWarp;
      WarpExecutor exec{{}, context, device, chunk, std::min(groups, all_groups - group)};
      run_task(exec, programs[p], job);
    }
  }
}

} // namespace

template <> void evaluate(Context &context, const Tables<Real> &tables, const Job<Real> &job) {
  std::visit(
      [&](const auto &programs) {
        run_programs(context, programs.data(), static_cast<int>(programs.size()), job);
      },
      tables.programs);
}

} // namespace torchsnap::gpu
