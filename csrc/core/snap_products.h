// Builds the flat tables of Clebsch-Gordan products that math/snap.h runs through.
#pragma once

#include <array>
#include <map>
#include <tuple>

#include "core/wigner.h"

namespace torchsnap {

// One matrix of u.
struct DensityMatrix {
  int n, channel;
  int offset = 0; // from there to a matrix that is not of u, but has its layout
  auto operator<=>(const DensityMatrix &) const = default;
};

// Z of two matrices, coupled to n. Sums over its runs go to `sink`.
struct Coupling {
  DensityMatrix left, right;
  int n, sink;
};

enum class ProductUse : std::uint8_t {
  Bispectrum, // targets are in the full layout; a batch has sinks of its own
  Adjoint,    // targets are in the half layout; a batch has targets of its own
};

using Momenta = std::array<int, 3>; // the two factors, then the n they couple to

// Those of B, in its order.
std::vector<Momenta> list_momenta(int twojmax);

// How many complex multiplications Z of (n1, n2, n) needs. The count is symmetric in all three.
int64_t product_count(int n1, int n2, int n);

template <class T> class ProductBuilder {
public:
  ProductBuilder(int twojmax, ProductUse use, bool batched)
      : channel_size_(full_start(twojmax + 1)), use_(use), batched_(batched) {}

  // `outputs` are the n to couple to, in decreasing order.
  void add(DensityMatrix left, DensityMatrix right, const std::vector<int> &outputs);

  const std::vector<Coupling> &couplings() const { return couplings_; }
  ProductTable<T> place(TableStore &store);

private:
  struct KeyedRun {
    ProductRun run;
    int batch;
  };
  // The runs of one (n1, n2). Every pair of channels reuses them, with other matrix offsets.
  using Pattern = std::vector<KeyedRun>;
  // [output][p1 * (n2 + 1) + p2]
  using Coefficients = std::vector<std::vector<double>>;

  const Pattern &pattern(int n1, int n2, bool same, const std::vector<int> &outputs);
  ProductRun make_run(int n1, int n2, bool same, const std::vector<int> &outputs,
                      const Coefficients &cg, int row, int column);

  int channel_size_;
  ProductUse use_;
  bool batched_;
  std::map<std::tuple<int, int, bool, std::vector<int>>, Pattern> patterns_;
  std::vector<Coupling> couplings_;
  std::vector<KeyedRun> runs_;
  std::vector<ProductTerm> terms_;
  std::vector<T> coefficients_;
  std::vector<int> targets_;
};

// `snap` has the number of channels, and what completes the density. Returns the number of
// features.
template <class T>
int build_coupled(SnapCoupled<T> &coupled, int twojmax, bool batched, TableStore &store);

} // namespace torchsnap
