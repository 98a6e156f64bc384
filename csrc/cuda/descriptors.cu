// Runs the pipelines on a GPU. The stages on edges are a kernel each, and those between them are
// fused into one. Where a block to each group would leave multiprocessors idle, the costly stages
// are spread over several.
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

constexpr int kEdgeWorkers = 16; // to a block
constexpr int kFusedWarps = 32;  // these mostly wait for memory
constexpr int kPlainWarps = 8;
constexpr int kMostEdgeBlocks = 8; // few centres have the edges to keep more of them busy
// A fused stage that is spread loses the cache, and takes a launch of its own.
constexpr int kItemsWorthSpreading = 8 * kFusedWarps; // the fewest with which that pays
constexpr int kBlocksWorthSpreading = 4;              // the same for blocks

// Dual numbers need more registers than so many warps would have, so their stages stay apart.
// The order sways ptxas, and a test checks that this one spills no register.
template <class V>
using FusedStages =
    Sequence<Fill<V>, MultiplySparse<V>, LoadRows<V>, StoreRows<V>, AddDot<V>, AddDot<V, false>,
             StoreEnergies<V>, Standardise<V>, ApplyLayer<V, true>, ApplyLayer<V, false>, Embed<V>,
             CompleteDensity<V>, DotProducts<V>, CoupleProducts<V, AddToBispectrum<V>>,
             CoupleProducts<V, AddToAdjoint<V>>, CoupleProducts<V, KeepProducts<V>>,
             MultiplyNodes<V>, SumFunctions<V>, PullNodes<V>, DifferentiateFunctions<V>,
             JoinBlocks<V>>;
using Fused = FusedStages<Real>;

// The workers on a group's edges share its adjoint in one block's cache, if the registers allow.
template <class Stage> constexpr int kEdgeWarps = kEdgeWorkers;
template <> constexpr int kEdgeWarps<EdgeGradients<Dual<Real>, SnapEdge<Real>>> = kEdgeWorkers / 2;

// Several warps share the factors of one of ACE's edges.
template <class Stage> constexpr int kSharedWarps = 16;
template <class N> constexpr int kSharedWarps<AccumulateMoments<N, SnapEdge<Real>>> = 8;

template <class Stage> constexpr bool kSumsMoments = false;
template <class N, class Family> constexpr bool kSumsMoments<AccumulateMoments<N, Family>> = true;

template <class Stage> constexpr bool kNeedsOneBlock = false;
template <bool WithRight> constexpr bool kNeedsOneBlock<AddDot<Real, WithRight>> = true;

// How the groups of one launch share the device.
struct Occupancy {
  int64_t groups;      // in the grid
  int64_t busy_groups; // that are expected to have centres
  int processors;

  // For each busy group, the multiprocessors that it has to itself.
  int spread() const { return static_cast<int>(std::max<int64_t>(1, processors / busy_groups)); }
  int edge_blocks() const { return std::min(spread(), kMostEdgeBlocks); }
};

class WarpExecutor : public Planner<Real, kEdgeWorkers, kFusedWarps> {
public:
  WarpExecutor(const Context &context, DeviceLimits device, Chunk<Real> chunk, Occupancy occupancy)
      : Planner{occupancy.edge_blocks()}, context_(context), device_(device), chunk_(chunk),
        occupancy_(occupancy) {}

  template <class Stage> void run(const Stage &stage, int items) {
    if constexpr (Fused::takes<Stage>) {
      const bool pays =
          items >= kItemsWorthSpreading && occupancy_.spread() >= kBlocksWorthSpreading;
      fuse(stage, pays && !kNeedsOneBlock<Stage> ? items : 1, 0);
    } else {
      finish();
      start<kPlainWarps, false>(stage, std::clamp(items, 1, kPlainWarps),
                                splits(items, kPlainWarps, 4), 0);
    }
  }

  template <class Stage> void run_on_edges(const Stage &stage) {
    finish();
    constexpr int warps = kEdgeWarps<Stage>;
    start<warps, false>(stage, warps, edge_blocks * kEdgeWorkers / warps, 0);
  }

  template <class Stage> void run_shared(const Stage &stage, int items, int64_t rows) {
    constexpr int warps = kSharedWarps<Stage>;
    const int64_t bytes = rows * kWarp * int64_t{sizeof(Real)};
    const int64_t blocks = kSumsMoments<Stage> ? edge_blocks : splits(items, warps, 2);
    if (bytes > device_.shared_bytes || context_.pretends_large) {
      finish();
      start<warps, false>(stage, warps, blocks, 0);
    } else if constexpr (Fused::takes<Stage>) {
      fuse(stage, items, bytes);
    } else {
      finish();
      start<warps, true>(stage, warps, blocks, bytes);
    }
  }

  // Launches the stages that are waiting to be fused.
  void finish(int64_t blocks = 1) {
    if (!waiting_.is_empty()) {
      start<kFusedWarps, true>(std::exchange(waiting_, {}), kFusedWarps, blocks,
                               std::exchange(waiting_bytes_, 0));
    }
  }

private:
  // Only the end of a kernel is a barrier for several blocks, so a spread stage runs alone.
  template <class Stage> void fuse(const Stage &stage, int items, int64_t bytes) {
    const int64_t blocks = std::min<int64_t>(occupancy_.spread(), ceil_div(items, kPlainWarps));
    if (waiting_.is_full() || blocks > 1) {
      finish();
    }
    waiting_.append(stage);
    waiting_bytes_ = std::max(waiting_bytes_, bytes);
    if (blocks > 1) {
      finish(blocks);
    }
  }

  // Blocks to a group: enough to give each processor `waves` blocks, but none without items.
  int64_t splits(int items, int warps, int waves) const {
    const int64_t groups = std::min(occupancy_.groups, occupancy_.busy_groups);
    const int64_t wanted = ceil_div(int64_t{waves} * device_.processors, groups);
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
    const dim3 grid(static_cast<unsigned>(occupancy_.groups), static_cast<unsigned>(blocks));
    launch(context_, kernel, grid, dim3(kWarp, warps), bytes, stage, chunk_);
  }

  const Context &context_;
  DeviceLimits device_;
  Chunk<Real> chunk_;
  Occupancy occupancy_;
  Fused waiting_;
  int64_t waiting_bytes_ = 0;
};

template <class Program>
void run_programs(Context &context, const Program *programs, int count, const Job<Real> &job) {
  const DeviceLimits device = device_limits();
  Chunk<Real> chunk;
  chunk.centres = job.graph.centres;
  const int64_t all_groups = ceil_div(chunk.centres, kWarp);
  // The host does not know how many centres each program has, and takes them for equal. Blocks
  // without any return at once.
  Occupancy occupancy{all_groups, ceil_div(all_groups, count), device.processors};
  for (int p = 0; p < count; ++p) {
    chunk.rows = std::max(chunk.rows, workspace_rows<Real, kEdgeWorkers, kFusedWarps>(
                                          programs[p], job, occupancy.edge_blocks()));
  }
  const int64_t budget =
      context.pretends_large ? 0 : std::min(int64_t{device.cache_bytes} * 16, int64_t{512} << 20);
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
  for (int p = 0; p < count; ++p) {
    if (count > 1) {
      chunk.list_bounds = Span<const int64_t>(by_type.offsets.address() + p);
    }
    for (int64_t group = 0; group < all_groups; group += groups) {
      chunk.first = group * kWarp;
      occupancy.groups = std::min(groups, all_groups - group);
      WarpExecutor exec(context, device, chunk, occupancy);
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
