// Sums of items into rows: by atomics, or in an order that repeats.
#pragma once

#include "cuda/launch.cuh"

namespace torchsnap::gpu {

// A thread sums one column of a few consecutive items, so rows that many items in a row add to
// (the cell of a large structure) see few atomics.
inline constexpr int kItemsPerThread = 8;

template <class T> struct AddAtomically {
  Scatter<T> scatter;
  TS_DEVICE void operator()(int64_t i) const {
    const int64_t column = i % scatter.width;
    const int64_t first = i / scatter.width * kItemsPerThread;
    const int64_t end =
        first + kItemsPerThread < scatter.items ? first + kItemsPerThread : scatter.items;
    T sum = 0;
    for (int64_t item = first; item < end; ++item) {
      sum += scatter.value(item, column);
      if (item + 1 == end || scatter.row_of(item + 1) != scatter.row_of(item)) {
        atomicAdd(&scatter.out[scatter.row_of(item) * scatter.width + column], sum);
        sum = 0;
      }
    }
  }
};

// The items, sorted by row, are the leaves of a tree. A node is the sum of kBranches nodes of the
// level below, whichever rows those belong to.
inline constexpr int kBranches = 32;
inline constexpr int kMostLevels = 8;

template <class T> struct SumTree {
  Scatter<T> scatter;
  Span<const int64_t> offsets, order; // absent without an index: there is one row then
  Span<T> nodes;                      // [level from 1 on][node][column]
  int64_t level_starts[kMostLevels];  // in nodes

  TS_DEVICE T value(int level, int64_t index, int64_t column) const {
    return level == 0 ? scatter.value(order.present() ? order[index] : index, column)
                      : nodes[(level_starts[level] + index) * scatter.width + column];
  }
};

template <class T> struct SumLevel {
  SumTree<T> tree;
  int level;
  TS_DEVICE void operator()(int64_t i) const {
    const int width = tree.scatter.width;
    T sum = 0;
    for (int branch = 0; branch < kBranches; ++branch) {
      sum += tree.value(level - 1, i / width * kBranches + branch, i % width);
    }
    tree.nodes[tree.level_starts[level] * width + i] = sum;
  }
};

// A row takes the fewest nodes that cover its items: under 2 kBranches of each level.
template <class T> struct AddFromTree {
  SumTree<T> tree;
  TS_DEVICE void operator()(int64_t i) const {
    const int64_t row = i / tree.scatter.width;
    const int64_t column = i % tree.scatter.width;
    int64_t begin = tree.offsets.present() ? tree.offsets[row] : 0;
    int64_t end = tree.offsets.present() ? tree.offsets[row + 1] : tree.scatter.items;
    T sum = 0;
    for (int level = 0; begin < end; ++level, begin /= kBranches, end /= kBranches) {
      while (begin < end && begin % kBranches != 0) {
        sum += tree.value(level, begin++, column);
      }
      while (begin < end && end % kBranches != 0) {
        sum += tree.value(level, --end, column);
      }
    }
    tree.scatter.out[i] += sum;
  }
};

template <class T> void scatter_in_order(Context &context, const Scatter<T> &scatter) {
  SumTree<T> tree{scatter, {}, {}, {}, {}};
  if (scatter.index.address() != nullptr) {
    const Grouping grouping{scatter.index, scatter.items, scatter.rows,
                            context.allocate<int64_t>(scatter.rows + 1),
                            context.allocate<int64_t>(scatter.items)};
    sort_items(context, grouping);
    tree.offsets = grouping.offsets;
    tree.order = grouping.order;
  }
  tree.nodes = context.allocate<T>(scatter.items / (kBranches - 1) * scatter.width);
  int64_t start = 0;
  int level = 1;
  for (int64_t count = scatter.items / kBranches; count > 0; count /= kBranches, ++level) {
    tree.level_starts[level] = start;
    launch_items(context, SumLevel<T>{tree, level}, count * scatter.width);
    start += count;
  }
  launch_items(context, AddFromTree<T>{tree}, scatter.rows * scatter.width);
}

template <class T> void scatter_rows(Context &context, const Scatter<T> &scatter) {
  if (scatter.rows == 0 || scatter.items == 0) {
    return;
  }
  if (context.deterministic) {
    scatter_in_order(context, scatter);
  } else {
    launch_items(context, AddAtomically<T>{scatter},
                 ceil_div(scatter.items, kItemsPerThread) * scatter.width);
  }
}

} // namespace torchsnap::gpu
