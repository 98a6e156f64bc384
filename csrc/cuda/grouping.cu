// Prefix sums and a counting sort, with no synchronisation with the host.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

// Scans each block's stretch of `counts`, and leaves the block's total in `totals`.
__global__ void __launch_bounds__(kItemThreads)
    scan_blocks(Span<int64_t> counts, int64_t size, Span<int64_t> totals) {
  int64_t *sums = shared_memory<int64_t>();
  const unsigned thread = threadIdx.x;
  const int64_t index = int64_t{blockIdx.x} * kItemThreads + thread;
  const int64_t count = index < size ? counts[index] : 0;
  int64_t sum = count;
  for (unsigned distance = 1; distance < kItemThreads; distance *= 2) {
    sums[thread] = sum;
    __syncthreads();
    sum += thread >= distance ? sums[thread - distance] : 0;
    __syncthreads();
  }
  if (index < size) {
    counts[index] = sum - count;
  }
  if (thread == kItemThreads - 1) {
    totals[blockIdx.x] = sum;
  }
}

struct AddBlockTotals {
  Span<int64_t> counts;
  Span<const int64_t> totals;
  TS_DEVICE void operator()(int64_t i) const { counts[i] += totals[i / kItemThreads]; }
};

struct TakeTickets {
  Span<const int64_t> keys;
  Span<int64_t> counts, tickets;
  TS_DEVICE void operator()(int64_t i) const {
    auto *count = reinterpret_cast<unsigned long long *>(&counts[keys[i]]);
    tickets[i] = static_cast<int64_t>(atomicAdd(count, 1ULL));
  }
};

struct PlaceByTicket {
  Span<const int64_t> keys, offsets, tickets;
  Span<int64_t> order;
  TS_DEVICE void operator()(int64_t i) const { order[offsets[keys[i]] + tickets[i]] = i; }
};

// An item's ticket becomes the number of smaller items in its group. Groups are short (the edges
// of an atom, the atoms of a bin), and this undoes the chance order of the atomics.
struct RankInGroup {
  Span<const int64_t> keys, offsets, order;
  Span<int64_t> tickets;
  TS_DEVICE void operator()(int64_t i) const {
    int64_t rank = 0;
    for (int64_t at = offsets[keys[i]]; at < offsets[keys[i] + 1]; ++at) {
      rank += order[at] < i ? 1 : 0;
    }
    tickets[i] = rank;
  }
};

} // namespace

void exclusive_scan(Context &context, Span<int64_t> counts, int64_t size) {
  const int64_t blocks = ceil_div(size, kItemThreads);
  const auto totals = context.allocate<int64_t>(blocks);
  launch(context, scan_blocks, dim3(static_cast<unsigned>(blocks)), dim3(kItemThreads),
         kItemThreads * sizeof(int64_t), counts, size, totals);
  if (blocks > 1) {
    exclusive_scan(context, totals, blocks);
    launch_items(context, AddBlockTotals{counts, totals}, size);
  }
}

void group_items(Context &context, const Grouping &grouping, bool sorted) {
  const auto &[keys, items, groups, offsets, order] = grouping;
  check(cudaMemsetAsync(offsets.address(), 0, sizeof(int64_t) * (groups + 1), stream_of(context)),
        "clear memory");
  const auto tickets = context.allocate<int64_t>(items);
  launch_items(context, TakeTickets{keys, offsets, tickets}, items);
  exclusive_scan(context, offsets, groups + 1);
  launch_items(context, PlaceByTicket{keys, offsets, tickets, order}, items);
  if (sorted) {
    launch_items(context, RankInGroup{keys, offsets, order, tickets}, items);
    launch_items(context, PlaceByTicket{keys, offsets, tickets, order}, items);
  }
}

} // namespace torchsnap::gpu
