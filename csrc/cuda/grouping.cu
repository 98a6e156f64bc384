// Prefix sums and sorts, with no synchronisation with the host.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

constexpr int kScannedByThread = 32;
constexpr int64_t kScannedByBlock = kItemThreads * kScannedByThread;

// Scans each block's stretch of `counts`, and leaves the block's total in `totals`.
__global__ void __launch_bounds__(kItemThreads)
    scan_blocks(Span<int64_t> counts, int64_t size, Span<int64_t> totals, Span<int64_t> last) {
  int64_t *sums = shared_memory<int64_t>();
  const unsigned thread = threadIdx.x;
  const int64_t begin = blockIdx.x * kScannedByBlock + thread * kScannedByThread;
  const int64_t end = min(begin + kScannedByThread, size);
  int64_t of_thread = 0;
  for (int64_t i = begin; i < end; ++i) {
    of_thread += counts[i];
  }
  int64_t sum = of_thread;
  for (unsigned distance = 1; distance < kItemThreads; distance *= 2) {
    sums[thread] = sum;
    __syncthreads();
    sum += thread >= distance ? sums[thread - distance] : 0;
    __syncthreads();
  }
  if (thread == kItemThreads - 1) {
    totals[blockIdx.x] = sum;
  }
  sum -= of_thread;
  for (int64_t i = begin; i < end; ++i) {
    const int64_t count = counts[i];
    counts[i] = sum;
    if (i == size - 1 && last.present()) {
      last[0] = sum;
    }
    sum += count;
  }
}

struct AddBlockTotals {
  Span<int64_t> counts;
  int64_t size;
  Span<const int64_t> totals;
  Span<int64_t> last;
  TS_DEVICE void operator()(int64_t i) const {
    counts[i] += totals[i / kScannedByBlock];
    if (i == size - 1 && last.present()) {
      last[0] = counts[i];
    }
  }
};

TS_DEVICE int64_t group_of(const Grouping &grouping, int64_t item) {
  return bounded_index(grouping.keys[item], grouping.groups);
}

struct TakeTickets {
  Grouping grouping;
  Span<int64_t> tickets;
  TS_DEVICE void operator()(int64_t i) const {
    auto *count = reinterpret_cast<unsigned long long *>(&grouping.offsets[group_of(grouping, i)]);
    tickets[i] = static_cast<int64_t>(atomicAdd(count, 1ULL));
  }
};

struct PlaceByTicket {
  Grouping grouping;
  Span<const int64_t> tickets;
  Span<int64_t> order;
  TS_DEVICE void operator()(int64_t i) const {
    order[grouping.offsets[group_of(grouping, i)] + tickets[i]] = i;
  }
};

// Each item goes after the smaller ones of its group, which undoes the chance order of the atomics.
struct PlaceByRank {
  Grouping grouping;
  Span<const int64_t> unsorted;
  TS_DEVICE void operator()(int64_t i) const {
    const int64_t group = group_of(grouping, i);
    int64_t place = grouping.offsets[group];
    for (int64_t at = place, end = grouping.offsets[group + 1]; at < end; ++at) {
      place += unsorted[at] < i ? 1 : 0;
    }
    grouping.order[place] = i;
  }
};

constexpr int kDigitBits = 4;
constexpr int kDigits = 1 << kDigitBits;
constexpr int kSortedByThread = 64;

// One pass of a stable radix sort. A thread counts the digits of its stretch into `places`, as
// [digit][thread]. Once those are scanned, it runs again with `after`, and moves the items there.
struct SortByDigit {
  Grouping grouping;
  int shift;
  int64_t threads;
  Span<const int64_t> before; // absent for 0, 1, 2, ...
  Span<int64_t> places, after;

  TS_DEVICE void operator()(int64_t thread) const {
    for (int digit = 0; !after.present() && digit < kDigits; ++digit) {
      places[digit * threads + thread] = 0;
    }
    const int64_t end = min((thread + 1) * kSortedByThread, grouping.items);
    for (int64_t at = thread * kSortedByThread; at < end; ++at) {
      const int64_t item = before.present() ? before[at] : at;
      const int64_t place =
          places[(group_of(grouping, item) >> shift) % kDigits * threads + thread]++;
      if (after.present()) {
        after[place] = item;
      }
    }
  }
};

// Where each group starts in the sorted order, by bisection.
struct FindOffsets {
  Grouping grouping;
  TS_DEVICE void operator()(int64_t group) const {
    int64_t low = 0;
    for (int64_t high = grouping.items; low < high;) {
      const int64_t middle = (low + high) / 2;
      const bool is_before = group_of(grouping, grouping.order[middle]) < group;
      low = is_before ? middle + 1 : low;
      high = is_before ? high : middle;
    }
    grouping.offsets[group] = low;
  }
};

} // namespace

void exclusive_scan(Context &context, Span<int64_t> counts, int64_t size, Span<int64_t> last) {
  const int64_t blocks = ceil_div(size, kScannedByBlock);
  const auto totals = context.allocate<int64_t>(blocks);
  launch(context, scan_blocks, dim3(static_cast<unsigned>(blocks)), dim3(kItemThreads),
         kItemThreads * sizeof(int64_t), counts, size, totals, last);
  if (blocks > 1) {
    exclusive_scan(context, totals, blocks);
    launch_items(context, AddBlockTotals{counts, size, totals, last}, size);
  }
}

void group_items(Context &context, const Grouping &grouping, bool sorted) {
  const auto &[keys, items, groups, offsets, order] = grouping;
  check(cudaMemsetAsync(offsets.address(), 0, sizeof(int64_t) * (groups + 1), stream_of(context)),
        "clear memory");
  const auto tickets = context.allocate<int64_t>(items);
  launch_items(context, TakeTickets{grouping, tickets}, items);
  exclusive_scan(context, offsets, groups + 1);
  const bool ranks = sorted && groups > 0;
  const auto unsorted = ranks ? context.allocate<int64_t>(items) : order;
  launch_items(context, PlaceByTicket{grouping, tickets, unsorted}, items);
  if (ranks) {
    launch_items(context, PlaceByRank{grouping, unsorted}, items);
  }
}

void sort_items(Context &context, const Grouping &grouping) {
  const int64_t threads = ceil_div(grouping.items, kSortedByThread);
  const auto places = context.allocate<int64_t>(kDigits * threads);
  const auto spare = context.allocate<int64_t>(grouping.items);
  int passes = 1;
  while ((grouping.groups - 1) >> (kDigitBits * passes) > 0) {
    ++passes;
  }
  Span<const int64_t> before;
  for (int pass = 0; pass < passes && threads > 0; ++pass) {
    SortByDigit sort{grouping, kDigitBits * pass, threads, before, places, {}};
    launch_items(context, sort, threads);
    exclusive_scan(context, places, kDigits * threads);
    before = sort.after = (passes - pass) % 2 == 1 ? grouping.order : spare;
    launch_items(context, sort, threads);
  }
  launch_items(context, FindOffsets{grouping}, grouping.groups + 1);
}

} // namespace torchsnap::gpu
