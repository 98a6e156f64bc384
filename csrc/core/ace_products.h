// The shared products of one centre element's ACE functions, as math/ace.h runs through them.
#pragma once

#include <unordered_map>

#include "core/sparse_builder.h"

namespace torchsnap {

inline constexpr int kMaxRank = 12;

// One A with m >= 0: where its real part is among the moments, and whether it has an imaginary one.
struct BasisFunction {
  int moment, parts, channel;
};

struct Factor {
  int basis;
  bool conjugate;
};

class ProductGraph {
public:
  explicit ProductGraph(std::vector<BasisFunction> basis) : basis_(std::move(basis)) {}

  // feature += coefficient * (Im or Re) of the product of the factors
  void add(int feature, const std::vector<Factor> &factors, double coefficient, bool imaginary);

  // Fills the products of `ace`, and returns the Jacobian's segments by channel.
  template <class T>
  std::vector<std::vector<Segment<T>>> place(AceProducts<T> &ace, int features, bool batched,
                                             TableStore &store);

private:
  // Node 0 is 1, nodes 1 and 2 are -i and i, and then come each A and its conjugate.
  static constexpr int kConstants = 3;

  struct Term {
    int basis, feature, left, right; // `basis` is the A of a derivative
    double coefficient;
  };
  struct Node {
    int left, right, level;
  };

  int leaf_count() const { return kConstants + 2 * size_of(basis_); }
  int leaf(Factor factor) const;
  std::vector<int> conjugated(std::vector<int> leaves) const;
  int level(int node) const;
  int product(std::span<const int> leaves);
  Term split(int basis, int feature, std::span<const int> leaves, double coefficient);
  static void merge(std::vector<Term> &terms);
  void pair_twins();

  template <class T> std::vector<int> place_nodes(AceProducts<T> &ace, TableStore &store) const;
  template <class T>
  void place_functions(AceProducts<T> &ace, int features, bool batched, TableStore &store) const;
  std::vector<int> find_parts(const std::vector<int> &places) const;
  template <class T>
  void place_links(AceProducts<T> &ace, const std::vector<int> &places, bool batched,
                   TableStore &store) const;
  template <class T>
  std::vector<std::vector<Segment<T>>> place_derivatives(AceProducts<T> &ace,
                                                         TableStore &store) const;

  std::vector<BasisFunction> basis_;
  std::vector<Node> nodes_; // numbered from leaf_count()
  std::unordered_map<std::uint64_t, int> known_;
  std::vector<Term> function_terms_, derivative_terms_;
  int twin_terms_ = 0; // at the front of function_terms_
};

} // namespace torchsnap
