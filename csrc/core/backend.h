// The boundary between the torch layer and the kernels. Nothing below it knows of torch.
#pragma once

#include <cstddef>
#include <functional>
#include <string>
#include <variant>
#include <vector>

#include "math/ace.h"
#include "math/adaptive_cutoff.h"
#include "math/cell_list.h"
#include "math/checks.h"
#include "math/core_repulsion.h"
#include "math/forces.h"
#include "math/row_sums.h"
#include "math/snap_coupled.h"
#include "math/zbl.h"

#define TS_EXPORT __attribute__((visibility("default")))

namespace torchsnap {

// What the host framework lends to a backend for the length of one op.
class Context {
public:
  virtual ~Context() = default;
  virtual void *allocate_bytes(std::size_t bytes) = 0;
  virtual int threads() const = 0;
  // Calls work(index, thread) for every index below count.
  virtual void parallel(int64_t count, const std::function<void(int64_t, int)> &work) = 0;

  template <class T> Span<T> allocate(int64_t count) {
    return Span<T>(static_cast<T *>(allocate_bytes(sizeof(T) * static_cast<std::size_t>(count))));
  }

  void *stream = nullptr;
  bool deterministic = false;
  // For the self-check: to work as for a descriptor too large for shared memory, and in pieces.
  bool pretends_large = false;
};

// There is one program for all centres, or one for each of their types.
template <class T> struct Tables {
  int feature_count = 0;
  int centre_types = 0;
  int atom_types = 0;
  std::variant<std::vector<Snap<T>>, std::vector<SnapCoupled<T>>, std::vector<Ace<T>>,
               std::vector<LearnedAce<T>>, std::vector<Zbl<T>>>
      programs;
  Part part = Part::Whole;
  int density_count = 0; // of one centre
  int weight_count = 0;  // that an edge may have
  // Of fixed ACE: each run of feature_count entries ends in a 1, and is 0 before it.
  Span<const T> unit_weights = {};

  // The weights [type][feature] of a linear read-out whose energy is this feature.
  Span<const T> weights_that_select(int feature) const {
    return Span<const T>(unit_weights.address() + feature_count - 1 - feature);
  }
};

// Small kernels, whose items are independent: a loop on the CPU, a thread each on the GPU.
using SmallKernel =
    std::variant<FindTypes, CheckRange, CheckOffsets, CheckFinite<float>, CheckFinite<double>,
                 EdgeVectors<float>, EdgeVectors<double>, SumByCentre<float>, SumByCentre<double>,
                 SelectEdges<float>, SelectEdges<double>, SumEdges<float>, SumEdges<double>,
                 FinishStructures<float>, FinishStructures<double>, DetectCore<float>,
                 DetectCore<double>, AppendLoneAtoms, BlendCore<float>, BlendCore<double>,
                 SumJacobian<float>, SumJacobian<double>, RebaseOffsets, FindRows, FindPairs,
                 FindCutoffs, BuildLattices, PlaceSites, SortCandidates>;

// order lists the items of group 0, then of group 1, ..., each in increasing order.
struct Grouping {
  Span<const int64_t> keys;
  int64_t items, groups;
  Span<int64_t> offsets, order;
};

// out[index[i]] += scale * values[i], for rows of `width` numbers. An absent index is all zeros.
template <class T> struct Scatter {
  Span<const T> values;
  Span<const int64_t> index;
  int64_t items, rows;
  int width;
  Span<T> out;
  T scale = 1;
  int64_t stride = width; // of the values
  // If `left` is set, an item holds that many and then `right` numbers, and its row is their outer
  // product. With `dual`, their slopes follow, and the row is the slope of the product.
  int left = 0;
  int right = 0;
  bool dual = false;

  TS_DEVICE T value(int64_t item, int64_t column) const {
    const T *entries = &values[item * stride];
    if (left == 0) {
      return scale * entries[column];
    }
    const int64_t i = column / right;
    const int64_t j = left + column % right;
    if (!dual) {
      return entries[i] * entries[j];
    }
    const T *slopes = entries + left + right;
    return entries[i] * slopes[j] + slopes[i] * entries[j];
  }
  TS_DEVICE int64_t row_of(int64_t item) const {
    return index.present() ? bounded_index(index[item], rows) : 0;
  }
};

struct EdgeArrays {
  Span<int64_t> neighbors;
  Span<std::int32_t> shifts;
};

// Called once the number of edges is known, with the status word. It throws on a fault.
using EdgeAllocator = std::function<EdgeArrays(int64_t edges, int64_t status)>;

class Backend {
public:
  virtual ~Backend() = default;
  // True of a GPU: its tables are cut into many independent batches, and laid out for its loads.
  virtual bool wants_batches() const = 0;
  virtual void evaluate(Context &context, const Tables<float> &tables, const Job<float> &job) = 0;
  virtual void evaluate(Context &context, const Tables<double> &tables, const Job<double> &job) = 0;
  virtual void for_each(Context &context, const SmallKernel &kernel, int64_t items) = 0;
  virtual void group(Context &context, const Grouping &grouping) = 0;
  virtual void scatter(Context &context, const Scatter<float> &scatter) = 0;
  virtual void scatter(Context &context, const Scatter<double> &scatter) = 0;
  virtual void list_edges(Context &context, const Search &search, const CellList &cells,
                          const EdgeAllocator &allocate) = 0;
};

Backend &cpu_backend();
Backend &cuda_backend();

// The instruction sets that this machine can run. The last is the best, and is used by default.
std::vector<std::string> instruction_sets();
// Switches to the set at this position, if there is one, and returns the position of that in use.
int choose_instruction_set(int index);

void find_neighbors(Backend &backend, Context &context, const Search &search,
                    const EdgeAllocator &allocate);

} // namespace torchsnap
