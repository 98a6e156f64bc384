#include "core/ace_products.h"

#include <numeric>
#include <tuple>

namespace torchsnap {
namespace {

constexpr int kTermsPerPiece = 128;

} // namespace

int ProductGraph::leaf(Factor factor) const {
  const bool distinct = factor.conjugate && basis_[factor.basis].parts == 2;
  return kConstants + 2 * factor.basis + (distinct ? 1 : 0);
}

std::vector<int> ProductGraph::conjugated(std::vector<int> leaves) const {
  for (int &node : leaves) {
    const int index = node - kConstants;
    node = index < 0 ? kConstants - node : leaf({index / 2, index % 2 == 0});
  }
  std::ranges::sort(leaves);
  return leaves;
}

int ProductGraph::level(int node) const {
  return node < leaf_count() ? 0 : nodes_[node - leaf_count()].level;
}

int ProductGraph::product(
    std::span<const int> leaves) { // NOLINT(misc-no-recursion): halves the rank
  if (leaves.size() < 2) {
    return leaves.empty() ? 0 : leaves[0];
  }
  const int left = product(leaves.first((leaves.size() + 1) / 2));
  const int right = product(leaves.last(leaves.size() / 2));
  const auto [node, is_new] = known_.try_emplace(std::uint64_t(left) << 32U | std::uint64_t(right),
                                                 leaf_count() + size_of(nodes_));
  if (is_new) {
    nodes_.push_back({left, right, std::max(level(left), level(right)) + 1});
  }
  return node->second;
}

ProductGraph::Term ProductGraph::split(int basis, int feature, std::span<const int> leaves,
                                       double coefficient) {
  const int left = product(leaves.first((leaves.size() + 1) / 2));
  return {basis, feature, left, product(leaves.last(leaves.size() / 2)), coefficient};
}

void ProductGraph::add(int feature, const std::vector<Factor> &factors, double coefficient,
                       bool imaginary) {
  if (coefficient == 0) {
    return;
  }
  std::vector<int> leaves(imaginary ? 1 : 0, 1); // Im(z) = Re(-i z)
  for (const Factor &factor : factors) {
    leaves.push_back(leaf(factor));
  }
  std::ranges::sort(leaves);
  // A product and its conjugate have the same real part, so one of them stands for both.
  leaves = std::min(leaves, conjugated(leaves));
  function_terms_.push_back(split(0, feature, leaves, coefficient));

  for (int i = imaginary ? 1 : 0; i < size_of(leaves); ++i) {
    const int index = leaves[i] - kConstants;
    std::vector<int> others = leaves;
    others.erase(others.begin() + i);
    // The gradient of Re(D A) by (Re A, Im A) is conj(D), and that of Re(D conj(A)) is D.
    if (basis_[index / 2].parts == 1) {
      others = std::min(others, conjugated(others));
    } else if (index % 2 == 0) {
      others = conjugated(others);
    }
    derivative_terms_.push_back(split(index / 2, feature, others, coefficient));
  }
}

void ProductGraph::merge(std::vector<Term> &terms) {
  const auto key = [](const Term &t) { return std::tuple(t.basis, t.feature, t.left, t.right); };
  std::ranges::stable_sort(terms, {}, key);
  std::vector<Term> merged;
  for (const Term &term : terms) {
    if (!merged.empty() && key(merged.back()) == key(term)) {
      merged.back().coefficient += term.coefficient;
    } else {
      merged.push_back(term);
    }
  }
  terms = std::move(merged);
}

// Orders the nodes by level, and returns where the real part of each now lies.
template <class T>
std::vector<int> ProductGraph::place_nodes(AceProducts<T> &ace, TableStore &store) const {
  const int one = ace.expansion.moment_count - 1;
  SparseBuilder to_leaves(2 * leaf_count(), ace.expansion.moment_count);
  to_leaves.add(0, one, 1);
  to_leaves.add(3, one, -1);
  to_leaves.add(5, one, 1);
  for (int b = 0; b < size_of(basis_); ++b) {
    const int row = 2 * leaf({b, false});
    to_leaves.add(row, basis_[b].moment, 1);
    if (basis_[b].parts == 2) {
      to_leaves.add(row + 1, basis_[b].moment + 1, 1);
      to_leaves.add(row + 2, basis_[b].moment, 1);
      to_leaves.add(row + 3, basis_[b].moment + 1, -1);
    }
  }
  ace.to_leaves = to_leaves.place<T>(store);
  ace.from_leaves = to_leaves.transposed().place<T>(store);

  std::vector<int> places(leaf_count() + nodes_.size());
  std::vector<NodePair> pairs;
  for (int depth = 0; depth <= kMaxNodeLevels; ++depth) {
    for (int node = 0; node < size_of(places); ++node) {
      if (level(node) == depth) {
        const Node parents = depth == 0 ? Node{} : nodes_[node - leaf_count()];
        places[node] = 2 * size_of(pairs);
        pairs.push_back({places[parents.left], places[parents.right]});
      }
    }
    ace.level_ends[depth] = size_of(pairs);
  }
  ace.node_pairs = store.put(pairs);
  return places;
}

// Moves the twins to the front, each after the other. The terms must be merged.
void ProductGraph::pair_twins() {
  const auto key = [](const Term &term) { return std::pair(term.left, term.right); };
  const auto of_second = std::ranges::equal_range(function_terms_, 1, {}, &Term::feature);
  std::vector<Term> twins;
  for (Term &term : std::ranges::equal_range(function_terms_, 0, {}, &Term::feature)) {
    const auto twin = std::ranges::lower_bound(of_second, key(term), {}, key);
    if (twin != of_second.end() && key(*twin) == key(term)) {
      twins.insert(twins.end(), {term, *twin});
      term.feature = twin->feature = -1;
    }
  }
  std::erase_if(function_terms_, [](const Term &term) { return term.feature < 0; });
  function_terms_.insert(function_terms_.begin(), twins.begin(), twins.end());
  twin_terms_ = size_of(twins);
}

template <class T>
void ProductGraph::place_functions(AceProducts<T> &ace, int features, bool batched,
                                   TableStore &store) const {
  std::vector<NodeTerm<T>> terms;
  std::vector<int> offsets;
  std::vector<int> owners; // the feature of each number that the pieces give
  for (const Term &term : function_terms_) {
    const int index = size_of(terms);
    const bool is_twin = index < twin_terms_;
    if (index == 0 || index == twin_terms_ || (!is_twin && owners.back() != term.feature) ||
        (batched && index - offsets.back() == kTermsPerPiece)) {
      owners.push_back(term.feature);
      if (is_twin) {
        owners.push_back(1);
        ++ace.twin_pieces;
      }
      offsets.push_back(index);
    }
    terms.push_back({term.left, term.right, static_cast<T>(term.coefficient)});
  }
  offsets.push_back(size_of(terms));
  SparseBuilder to_features(features, size_of(owners));
  ace.pieces_are_features = size_of(owners) == features;
  for (int piece = 0; piece < size_of(owners); ++piece) {
    to_features.add(owners[piece], piece, 1);
    ace.pieces_are_features &= owners[piece] == piece;
  }
  ace.function_terms = store.put(terms);
  ace.piece_offsets = store.put(offsets);
  ace.to_features = to_features.place<T>(store);
}

// Nodes that meet in no product, directly or through others, are in different parts of the graph.
// With products within channels, each channel is one. Nodes go by half of their place.
std::vector<int> ProductGraph::find_parts(const std::vector<int> &places) const {
  std::vector<int> parts(places.size());
  std::iota(parts.begin(), parts.end(), 0);
  const auto root = [&](int index) {
    while (parts[index] != index) {
      index = parts[index] = parts[parts[index]];
    }
    return index;
  };
  const auto join = [&](int a, int b) {
    if (a >= kConstants && b >= kConstants) {
      const int other = root(b);
      parts[root(a)] = other;
    }
  };
  for (const Term &term : function_terms_) {
    if (term.left / 2 >= leaf_count()) { // pairs of leaves cross the channels, but read little
      join(term.left / 2, term.right / 2);
    }
  }
  for (int node = leaf_count(); node < size_of(places); ++node) {
    join(places[node] / 2, places[nodes_[node - leaf_count()].left] / 2);
    join(places[node] / 2, places[nodes_[node - leaf_count()].right] / 2);
  }
  for (int index = 0; index < size_of(parts); ++index) {
    parts[index] = root(index);
  }
  std::fill_n(parts.begin(), kConstants, size_of(parts)); // every part has them, so they go last
  return parts;
}

template <class T>
void ProductGraph::place_links(AceProducts<T> &ace, const std::vector<int> &places, bool batched,
                               TableStore &store) const {
  // Both go by half of a node's place. A product is numbered after its factors.
  std::vector<std::vector<NodeUse<T>>> uses_of(places.size());
  std::vector<std::vector<NodePair>> products_of(places.size());
  std::vector<int> twins_of(places.size());
  for (int first = 0, count = 0; first < size_of(function_terms_); first += count) {
    count = first < twin_terms_ ? 2 : 1;
    const std::span terms(&function_terms_[first], count);
    for (const auto &[node, partner] :
         {std::pair(terms[0].left, terms[0].right), std::pair(terms[0].right, terms[0].left)}) {
      for (const Term &term : terms) {
        uses_of[node / 2].push_back(
            {8U * partner, 8U * term.feature, static_cast<T>(term.coefficient)});
      }
      twins_of[node / 2] += count == 2 ? 2 : 0;
    }
  }
  const auto is_needed = [&](int index) {
    return index < leaf_count() || !uses_of[index].empty() || !products_of[index].empty();
  };
  for (int node = size_of(places) - 1; node >= leaf_count(); --node) {
    if (const Node &factors = nodes_[node - leaf_count()]; is_needed(places[node] / 2)) {
      products_of[places[factors.left] / 2].push_back({places[node], places[factors.right]});
      products_of[places[factors.right] / 2].push_back({places[node], places[factors.left]});
    }
  }

  std::vector<int> order;
  std::vector<int> levels;
  for (int level = 0, index = 0; level <= kMaxNodeLevels; ++level) {
    for (; index < ace.level_ends[level]; ++index) {
      levels.push_back(level);
      if (is_needed(index)) {
        order.push_back(index);
      }
    }
    ace.link_starts[level + 1] = size_of(order);
  }
  // A GPU's workers share one level at a time. The CPU takes one part through all levels while that
  // is in its first cache. Loops of equal length go together, which keeps its branches predictable.
  const std::vector<int> parts = find_parts(places);
  std::ranges::stable_sort(order, {}, [&](int i) {
    return std::tuple(batched ? levels[i] : parts[i], -levels[i], uses_of[i].size(),
                      products_of[i].size());
  });
  if (!batched) {
    std::fill(ace.link_starts.begin() + 1, ace.link_starts.end(), size_of(order));
  }

  std::vector<NodeLinks> links;
  std::vector<NodeUse<T>> uses;
  std::vector<NodePair> products;
  for (const int i : order) {
    links.push_back({2 * i, size_of(uses), size_of(uses) + twins_of[i],
                     size_of(uses) + size_of(uses_of[i]), size_of(products),
                     size_of(products) + size_of(products_of[i])});
    uses.insert(uses.end(), uses_of[i].begin(), uses_of[i].end());
    products.insert(products.end(), products_of[i].begin(), products_of[i].end());
  }
  ace.links = store.put(links);
  ace.uses = store.put(uses);
  ace.products = store.put(products);
}

template <class T>
std::vector<std::vector<Segment<T>>> ProductGraph::place_derivatives(AceProducts<T> &ace,
                                                                     TableStore &store) const {
  std::vector<NodeTerm<T>> terms;
  std::vector<Derivative> derivatives;
  std::vector<int> owners; // the A of each derivative
  std::vector<BasisEntry> entries;
  for (const Term &term : derivative_terms_) {
    const bool new_entry = owners.empty() || owners.back() != term.basis;
    if (new_entry) {
      entries.push_back({basis_[term.basis].parts, size_of(derivatives), 0});
    }
    if (new_entry || derivatives.back().feature != term.feature) {
      derivatives.push_back({term.feature, size_of(terms), 0, 0});
      owners.push_back(term.basis);
    }
    terms.push_back({term.left, term.right, static_cast<T>(term.coefficient)});
    derivatives.back().end_term = size_of(terms);
    entries.back().end_derivative = size_of(derivatives);
  }

  // The Jacobian keeps the derivatives by feature, so that those of one (n, l) form one segment.
  std::vector<int> order(derivatives.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int d) { return derivatives[d].feature; });
  std::vector<std::vector<Segment<T>>> segments(ace.expansion.channel_count);
  for (const int d : order) {
    const BasisFunction &function = basis_[owners[d]];
    auto &of_channel = segments[function.channel];
    if (of_channel.empty() || of_channel.back().feature != derivatives[d].feature ||
        of_channel.back().basis + of_channel.back().length != function.moment) {
      of_channel.push_back({derivatives[d].feature, ace.partial_count, function.moment, 0, 1});
    }
    of_channel.back().length += function.parts;
    derivatives[d].partial = ace.partial_count;
    ace.partial_count += function.parts;
  }
  ace.derivative_terms = store.put(terms);
  ace.derivatives = store.put(derivatives);
  ace.entries = store.put(entries);
  ace.entry_count = size_of(entries);
  return segments;
}

template <class T>
std::vector<std::vector<Segment<T>>> ProductGraph::place(AceProducts<T> &ace, int features,
                                                         bool batched, TableStore &store) {
  const std::vector<int> places = place_nodes(ace, store);
  for (std::vector<Term> *terms : {&function_terms_, &derivative_terms_}) {
    for (Term &term : *terms) {
      term.left = places[term.left];
      term.right = places[term.right];
    }
    merge(*terms);
  }
  pair_twins();
  place_functions(ace, features, batched, store);
  place_links(ace, places, batched, store);
  return place_derivatives(ace, store);
}

template std::vector<std::vector<Segment<float>>> ProductGraph::place(AceProducts<float> &, int,
                                                                      bool, TableStore &);
template std::vector<std::vector<Segment<double>>> ProductGraph::place(AceProducts<double> &, int,
                                                                       bool, TableStore &);

} // namespace torchsnap
