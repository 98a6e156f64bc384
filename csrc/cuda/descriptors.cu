// Runs the pipelines on a GPU. The stages on edges are a kernel each, and those between them are
// fused into one.
#include "cuda/sequence.cuh"
#include "cuda/team.cuh"
#include "math/pipelines.h"

// The build sets this; the default is for tools that read this file alone.
#ifndef TS_REAL
#define TS_REAL double
#endif

namespace torchsnap::gpu {
namespace {

using Real = TS_REAL;

constexpr int kEdgeWorkers = 16; // to a group
constexpr int kFusedWarps = 32;  // these mostly wait for memory
constexpr int kPlainWarps = 8;

// Dual numbers need more registers than so many warps would have, so their stages stay apart.
template <class V>
using FusedStages =
    Sequence<Fill<V>, MultiplySparse<V>, LoadRows<V>, StoreRows<V>, AddDot<V>, AddDot<V, false>,
             StoreEnergies<V>, Standardise<V>, ApplyLayer<V, true>, ApplyLayer<V, false>, Embed<V>,
             CompleteDensity<V>, DotProducts<V>, CoupleProducts<V, AddToBispectrum<V>>,
             CoupleProducts<V, AddToAdjoint<V>>, CoupleProducts<V, KeepProducts<V>>,
             MultiplyNodes<V>, SumFunctions<V>, PullNodes<V>, DifferentiateFunctions<V>>;
using Fused = FusedStages<Real>;

// The workers on a group's edges share its adjoint in one block's cache, if the registers allow.
template <class Stage> constexpr int kEdgeWarps = kEdgeWorkers;
template <> constexpr int kEdgeWarps<EdgeGradients<Dual<Real>, SnapEdge<Real>>> = kEdgeWorkers / 2;

// Several warps share the factors of one of ACE's edges.
template <class Stage> constexpr int kSharedWarps = 16;
template <class N> constexpr int kSharedWarps<AccumulateMoments<N, SnapEdge<Real>>> = 8;

template <class Stage> constexpr bool kNeedsOneBlock = false;
template <class N, class Family> constexpr bool kNeedsOneBlock<AccumulateMoments<N, Family>> = true;

class WarpExecutor : public Planner<Real, kEdgeWorkers, kFusedWarps> {
public:
  WarpExecutor(const Context &context, DeviceLimits device, Chunk<Real> chunk, int64_t groups)
      : context_(context), device_(device), chunk_(chunk), groups_(groups) {}

  template <class Stage> void run(const Stage &stage, int items) {
    if constexpr (Fused::takes<Stage>) {
      fuse(stage, 0);
    } else {
      finish();
      start<kPlainWarps, false>(stage, std::clamp(items, 1, kPlainWarps),
                                splits(items, kPlainWarps, 4), 0);
    }
  }

  template <class Stage> void run_on_edges(const Stage &stage) {
    finish();
    constexpr int warps = kEdgeWarps<Stage>;
    start<warps, false>(stage, warps, kEdgeWorkers / warps, 0);
  }

  template <class Stage> void run_shared(const Stage &stage, int items, int64_t rows) {
    constexpr int warps = kSharedWarps<Stage>;
    const int64_t bytes = rows * kWarp * int64_t{sizeof(Real)};
    const int64_t blocks = kNeedsOneBlock<Stage> ? 1 : splits(items, warps, 2);
    if (bytes > device_.shared_bytes || context_.pretends_large) {
      finish();
      start<warps, false>(stage, warps, blocks, 0);
    } else if constexpr (Fused::takes<Stage>) {
      fuse(stage, bytes);
    } else {
      finish();
      start<warps, true>(stage, warps, blocks, bytes);
    }
  }

  // Launches the stages that are waiting to be fused.
  void finish() {
    if (!waiting_.is_empty()) {
      start<kFusedWarps, true>(std::exchange(waiting_, {}), kFusedWarps, 1,
                               std::exchange(waiting_bytes_, 0));
    }
  }

private:
  template <class Stage> void fuse(const Stage &stage, int64_t bytes) {
    if (waiting_.is_full()) {
      finish();
    }
    waiting_.append(stage);
    waiting_bytes_ = std::max(waiting_bytes_, bytes);
  }

  // Blocks to a group: enough to give each processor `waves` blocks, but none without items.
  int64_t splits(int items, int warps, int waves) const {
    const int64_t wanted = ceil_div(int64_t{waves} * device_.processors, groups_);
    return std::max<int64_t>(1, std::min(wanted, ceil_div(items, warps)));
  }

  template <int MostWarps, bool Shared, class Stage>
  void start(const Stage &stage, int warps, int64_t blocks, int64_t bytes) const {
    const auto kernel = stage_kernel<Stage, Real, MostWarps, Shared>;
    if (bytes > 0) {
      // This limit is the kernel's, for the whole process. Were it set to `bytes`, another host
      // thread could lower it before this launch; so it is always the device's maximum.
      check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 device_.shared_bytes),
            "reserve shared memory");
    }
    const dim3 grid(static_cast<unsigned>(groups_), static_cast<unsigned>(blocks));
    launch(context_, kernel, grid, dim3(kWarp, warps), bytes, stage, chunk_);
  }

  const Context &context_;
  DeviceLimits device_;
  Chunk<Real> chunk_;
  int64_t groups_;
  Fused waiting_;
  int64_t waiting_bytes_ = 0;
};

template <class Program>
void run_programs(Context &context, const Program *programs, int count, const Job<Real> &job) {
  const DeviceLimits device = device_limits();
  Chunk<Real> chunk;
  chunk.centres = job.graph.centres;
  for (int p = 0; p < count; ++p) {
    chunk.rows =
        std::max(chunk.rows, workspace_rows<Real, kEdgeWorkers, kFusedWarps>(programs[p], job));
  }
  const int64_t budget =
      context.pretends_large ? 0 : std::min(int64_t{device.cache_bytes} * 16, int64_t{512} << 20);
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
      WarpExecutor exec(context, device, chunk, std::min(groups, all_groups - group));
      run_task(exec, programs[p], job);
      exec.finish();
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
