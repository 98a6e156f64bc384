// The tables of math/snap_coupled.h.
#include "core/snap_products.h"

namespace torchsnap {
namespace {

constexpr int64_t kMaxCoupledNumbers = 4000000; // of one centre

// Where one Z is among the features, and where its W is after the full layout of u.
struct Block {
  DensityMatrix left, right;
  int n, half, full;
};

// W is completed as u is: the entry opposite [p, q] is (-1)^(p + q) times its conjugate.
void add_completion(SparseBuilder &to_weights, const Block &block) {
  const int entries = (block.n + 1) * (block.n + 1);
  for (int i = 0; i < half_entries(block.n); ++i) {
    const int opposite = entries - 1 - i;
    const double sign = (i / (block.n + 1) + i % (block.n + 1)) % 2 == 0 ? 1 : -1;
    to_weights.add(block.full + 2 * i, block.half + 2 * i, 1);
    if (opposite != i) {
      to_weights.add(block.full + 2 * i + 1, block.half + 2 * i + 1, 1);
      to_weights.add(block.full + 2 * opposite, block.half + 2 * i, sign);
      to_weights.add(block.full + 2 * opposite + 1, block.half + 2 * i + 1, -sign);
    }
  }
}

template <class T>
void build_forward(SnapCoupled<T> &coupled, const std::vector<Block> &blocks, int twojmax,
                   bool batched, TableStore &store) {
  std::map<std::pair<DensityMatrix, DensityMatrix>, std::vector<int>> outputs;
  std::map<std::tuple<DensityMatrix, DensityMatrix, int>, int> places;
  for (const Block &block : blocks) {
    auto &of_pair = outputs[{block.left, block.right}];
    of_pair.insert(of_pair.begin(), block.n);
    places[{block.left, block.right, block.n}] = block.half;
  }
  ProductBuilder<T> builder(twojmax, ProductUse::Adjoint, batched);
  for (const auto &[pair, of_pair] : outputs) {
    builder.add(pair.first, pair.second, of_pair);
  }
  std::vector<int> shifts;
  for (const Coupling &coupling : builder.couplings()) {
    shifts.push_back(places.at({coupling.left, coupling.right, coupling.n}) -
                     half_start(coupling.n));
  }
  coupled.forward = builder.place(store);
  coupled.product_shifts = store.put(shifts);
}

template <class T>
void build_backward(SnapCoupled<T> &coupled, const std::vector<Block> &blocks, int twojmax,
                    bool batched, TableStore &store) {
  const Snap<T> &snap = coupled.snap;
  ProductBuilder<T> builder(twojmax, ProductUse::Adjoint, batched);
  std::vector<int> shifts;
  std::vector<T> scales;
  for (const Block &block : blocks) {
    const DensityMatrix weights{block.n, snap.expansion.channel_count,
                                block.full - full_start(block.n)};
    for (const auto &[by, other] :
         {std::pair(block.left, block.right), std::pair(block.right, block.left)}) {
      builder.add(weights, other, {by.n});
      shifts.push_back(by.channel * snap.half_size);
      scales.push_back(static_cast<T>((block.n + 1.0) / (by.n + 1)));
    }
  }
  coupled.backward = builder.place(store);
  coupled.adjoint_shifts = store.put(shifts);
  coupled.adjoint_scales = store.put(scales);
}

} // namespace

template <class T>
int build_coupled(SnapCoupled<T> &coupled, int twojmax, bool batched, TableStore &store) {
  const int channels = coupled.snap.expansion.channel_count;
  std::vector<Block> blocks;
  int half = 0;
  int full = 0;
  for (const auto &[n1, n2, n] : list_momenta(twojmax)) {
    for (int pair = 0; pair < channels * channels; ++pair) {
      blocks.push_back({{n1, pair / channels}, {n2, pair % channels}, n, half, full});
      half += 2 * half_entries(n);
      full += 2 * (n + 1) * (n + 1);
      if (full > kMaxCoupledNumbers) {
        DefinitionReader::fail("Z has more numbers than the limit of " +
                               std::to_string(kMaxCoupledNumbers));
      }
    }
  }
  SparseBuilder to_weights(full, half);
  for (const Block &block : blocks) {
    add_completion(to_weights, block);
  }
  coupled.to_weights = to_weights.place<T>(store);
  build_forward(coupled, blocks, twojmax, batched, store);
  build_backward(coupled, blocks, twojmax, batched, store);
  return half;
}

template int build_coupled(SnapCoupled<float> &, int, bool, TableStore &);
template int build_coupled(SnapCoupled<double> &, int, bool, TableStore &);

} // namespace torchsnap
