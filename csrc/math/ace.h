// ACE on one centre: products of the A, shared through a graph of complex nodes.
//
//     B = sum of c Re(product of A)           dB/dA = sum of c (product of the other A)
//
// The nodes are (re, im) pairs: first the leaves (constants, each A and its conjugate), then
// products of two earlier nodes, level by level. Every product in B or dB/dA is split into two
// nodes, so only products of up to half the rank are stored. The adjoint goes back through those
// nodes; only the Jacobian forms each dB/dA. Each sum is gathered by one worker, with no atomics.
#pragma once

#include <array>

#include "math/ace_sums.h"

namespace torchsnap {

inline constexpr int kMaxNodeLevels = 4;

struct alignas(8) NodePair {
  int left, right;
};

template <class T> struct alignas(2 * sizeof(T)) NodeTerm {
  int left, right;
  T coefficient;
};

template <class T, class Nodes>
TS_DEVICE auto sum_terms(Span<const NodeTerm<T>> terms, int begin, int end, Nodes nodes) {
  decltype(nodes.complex(0)) sum{};
  for (int i = begin; i < end; ++i) {
    const NodeTerm<T> term = terms[i];
    const auto product = multiply(nodes.complex(term.left), nodes.complex(term.right));
    sum.re += product.re * term.coefficient;
    sum.im += product.im * term.coefficient;
  }
  return sum;
}

template <class N> struct MultiplyNodes {
  Span<const NodePair> pairs;
  int begin, end;
  Buffer buffer;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto nodes = team.template rows<N>(buffer);
    for (int node = begin + team.first; node < end; node += team.step) {
      const NodePair pair = pairs[node];
      const Complex<N> product = multiply(nodes.complex(pair.left), nodes.complex(pair.right));
      nodes[2 * node] = product.re;
      nodes[2 * node + 1] = product.im;
    }
  }
};

// The two densities of a PACE potential are sums of the same products. So a term of feature 0 is
// followed by its "twin" of feature 1, if there is one, and the two share their loads.

// Sums the real parts of the terms offsets[i] .. offsets[i + 1]. The first `twin_count` of these
// pieces consist of twins, and give two numbers each.
template <class N> struct SumFunctions {
  Span<const NodeTerm<RealOf<N>>> terms;
  Span<const int> offsets;
  int count, twin_count;
  Buffer nodes, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto values = team.template rows<N>(nodes);
    const auto out = team.template rows<N>(target);
    for (int i = team.first; i < count; i += team.step) {
      if (i >= twin_count) {
        out[twin_count + i] = sum_terms(terms, offsets[i], offsets[i + 1], values).re;
        continue;
      }
      N sums[2] = {};
      for (int t = offsets[i], end = offsets[i + 1]; t < end; t += 2) {
        const N product =
            multiply(values.complex(terms[t].left), values.complex(terms[t].right)).re;
        sums[0] += product * terms[t].coefficient;
        sums[1] += product * terms[t + 1].coefficient;
      }
      out[2 * i] = sums[0];
      out[2 * i + 1] = sums[1];
    }
  }
};

// The derivative of one feature by (Re A, Im A) of one A.
struct Derivative {
  int feature, first_term, end_term;
  int partial; // where the Jacobian keeps it
};

// The derivatives of all features by one A. An A with m = 0 has one part, the others two.
struct BasisEntry {
  int parts, first_derivative, end_derivative;
};

// Keeps each derivative.
template <class V> struct DifferentiateFunctions {
  Span<const NodeTerm<RealOf<V>>> terms;
  Span<const Derivative> derivatives;
  Span<const BasisEntry> entries;
  int count;
  Buffer nodes, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto out = team.template rows<V>(target);
    for (int i = team.first; i < count; i += team.step) {
      const BasisEntry entry = entries[i];
      for (int d = entry.first_derivative; d < entry.end_derivative; ++d) {
        const Derivative derivative = derivatives[d];
        const Complex<V> sum = sum_terms(terms, derivative.first_term, derivative.end_term,
                                         team.template rows<V>(nodes));
        out[derivative.partial] = sum.re;
        if (entry.parts == 2) {
          out[derivative.partial + 1] = sum.im;
        }
      }
    }
  }
};

// A term of a function, as one of its two nodes sees it. The indices are stored times 8, which
// spares the innermost loop a shift (see Rows::from_eighths).
template <class T> struct alignas(2 * sizeof(T)) NodeUse {
  unsigned partner, feature;
  T coefficient;
};

// A node's uses, with twins first, and the products that it is a factor of, as pairs (the product,
// its other factor).
struct NodeLinks {
  int node, first_use, end_twins, end_use, first_product, end_product;
};

// For the nodes of one level, or on the CPU of all levels in turn, the gradient of beta . B by
// their two parts:
//     adjoint[node] = sum over uses of beta c conj(partner) + sum of adjoint[product] conj(other)
// The first sum, dotted with the node, goes into `shares`. Those add up to twice beta . B.
template <class N, class Beta = LanesOf<N>> struct PullNodes {
  using T = RealOf<N>;
  Span<const NodeLinks> links;
  Span<const NodeUse<T>> uses;
  Span<const NodePair> products;
  int begin, end;
  Buffer nodes, beta, adjoint, shares;
  bool has_shares;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto values = team.template rows<N>(nodes).pinned();
    const auto weights = team.template rows<Beta>(beta).pinned();
    const auto out = team.template rows<N>(adjoint);
    for (int index = begin + team.first; index < end; index += team.step) {
      // A copy would go through the CPU's stack, and a reference costs a GPU a register.
      const std::conditional_t<Team::lanes == 1, NodeLinks, const NodeLinks &> link = links[index];
      // Two sums, so that each need not wait for the other.
      Complex<N> even{constant<N>(0), constant<N>(0)};
      Complex<N> odd{constant<N>(0), constant<N>(0)};
      if (link.first_use < link.end_twins) {
        add_twins(even, link, values, weights);
      }
      int64_t use = link.end_twins;
      for (; use + 1 < link.end_use; use += 2) {
        add_use(even, uses[use], values, weights);
        add_use(odd, uses[use + 1], values, weights);
      }
      if (use < link.end_use) {
        add_use(odd, uses[use], values, weights);
      }
      Complex<N> sum{even.re + odd.re, -(even.im + odd.im)};
      if constexpr (Plain<N>) {
        if (has_shares) {
          team.template rows<N>(shares)[index] =
              sum.re * values[link.node] + sum.im * values[link.node + 1];
        }
      }
      for (int64_t i = link.first_product; i < link.end_product; ++i) {
        const NodePair pair = products[i];
        const Complex<N> above = out.complex(pair.left);
        const Complex<N> other = values.complex(pair.right);
        sum.re += above.re * other.re + above.im * other.im;
        sum.im += above.im * other.re - above.re * other.im;
      }
      out[link.node] = sum.re;
      out[link.node + 1] = sum.im;
    }
  }

  template <class Values, class Weights>
  TS_DEVICE void add_twins(Complex<N> &sum, const NodeLinks &link, Values values,
                           Weights weights) const {
    const Beta first = weights[0];
    const Beta second = weights[1];
    for (int64_t i = link.first_use; i < link.end_twins; i += 2) {
      const Beta weight = first * uses[i].coefficient + second * uses[i + 1].coefficient;
      const Values partner = values.from_eighths(uses[i].partner);
      sum.re += partner[0] * weight;
      sum.im += partner[1] * weight;
    }
  }

  template <class Values, class Weights>
  TS_DEVICE static void add_use(Complex<N> &sum, const NodeUse<T> use, Values values,
                                Weights weights) {
    const Beta weight = weights.from_eighths(use.feature)[0] * use.coefficient;
    const Values partner = values.from_eighths(use.partner);
    sum.re += partner[0] * weight;
    sum.im += partner[1] * weight;
  }
};

// A program without its edges. Its densities are the moments themselves.
template <class T> struct AceProducts {
  Expansion<T> expansion; // its last moment is the constant 1
  Span<const T> baseline; // absent: a lone centre has B = 0

  SparseMatrix<T> to_leaves;
  Span<const NodePair> node_pairs;
  std::array<int, kMaxNodeLevels + 1> level_ends{}; // of the leaves, then of each level

  // A long function is summed in pieces, so that the workers of a GPU share it.
  Span<const NodeTerm<T>> function_terms;
  Span<const int> piece_offsets;
  int twin_pieces = 0;
  SparseMatrix<T> to_features;
  bool pieces_are_features = false;

  Span<const NodeLinks> links; // of the nodes that the functions need, level by level
  std::array<int, kMaxNodeLevels + 2> link_starts{};
  Span<const NodeUse<T>> uses;
  Span<const NodePair> products;
  SparseMatrix<T> from_leaves;

  Span<const NodeTerm<T>> derivative_terms;
  Span<const Derivative> derivatives;
  Span<const BasisEntry> entries;
  int entry_count = 0;
  int partial_count = 0;

  template <class N, class Exec>
  Buffer density(Exec & /*exec*/, const Job<T> & /*job*/, Buffer moments) const {
    return moments;
  }
  template <class N, class Exec> Buffer by_moments(Exec & /*exec*/, Buffer by_density) const {
    return by_density;
  }

  template <class N, class Exec>
  Buffer prepare(Exec &exec, const Job<T> & /*job*/, Buffer moments) const {
    exec.run(Fill<N>{Buffer{moments.row + rows_for<N>(expansion.moment_count - 1)}, 1, 1}, 1);
    const Buffer nodes = exec.template reserve<N>(2 * int64_t{level_ends.back()});
    exec.run(MultiplySparse<N>{to_leaves, 1, moments, nodes}, to_leaves.height / 8);
    for (int level = 0; level < kMaxNodeLevels; ++level) {
      const int begin = level_ends[level];
      const int end = level_ends[level + 1];
      if (begin < end) {
        exec.run(MultiplyNodes<N>{node_pairs, begin, end, nodes}, (end - begin) / 4);
      }
    }
    return nodes;
  }

  template <class N, class Exec> Buffer features(Exec &exec, Buffer nodes) const {
    const int count = to_features.width - twin_pieces;
    const Buffer pieces = exec.template reserve<N>(to_features.width);
    exec.run(SumFunctions<N>{function_terms, piece_offsets, count, twin_pieces, nodes, pieces},
             count);
    return pieces_are_features ? pieces : apply<N>(exec, to_features, pieces);
  }

  // The shares follow the result.
  template <class N, class Beta = LanesOf<N>, class Exec>
  Buffer adjoint(Exec &exec, Buffer nodes, Buffer beta, bool for_value) const {
    const Buffer result = exec.template reserve<N>(from_leaves.height);
    const Buffer shares = exec.template reserve<N>(for_value ? link_starts.back() : 0);
    const Buffer by_nodes = exec.template reserve<N>(2 * int64_t{level_ends.back()});
    for (int level = kMaxNodeLevels; level >= 0; --level) {
      const int begin = link_starts[level];
      const int end = link_starts[level + 1];
      if (begin < end) {
        exec.run(PullNodes<N, Beta>{links, uses, products, begin, end, nodes, beta, by_nodes,
                                    shares, for_value},
                 end - begin);
      }
    }
    exec.run(MultiplySparse<N>{from_leaves, 1, by_nodes, result}, from_leaves.height / 8);
    return result;
  }

  template <class V, class Exec>
  void add_value(Exec &exec, Buffer /*nodes*/, Buffer /*beta*/, Buffer adjoint,
                 Buffer value) const {
    const Buffer shares{adjoint.row + from_leaves.height};
    add_dot<V, false>(exec, shares, {}, link_starts.back(), T(0.5), value);
  }

  template <class V, class Exec>
  std::pair<Buffer, Buffer> partials(Exec &exec, Buffer nodes) const {
    const Buffer result = exec.template reserve<V>(partial_count);
    exec.run(DifferentiateFunctions<V>{derivative_terms, derivatives, entries, entry_count, nodes,
                                       result},
             entry_count);
    return {features<V>(exec, nodes), result};
  }
};

// The program of one centre element, or of all that have the same functions.
template <class T, class Radial> struct AceProgram : AceProducts<T> {
  AceEdge<T, Radial> edge;
};
template <class T> using Ace = AceProgram<T, FixedRadial<T>>;
template <class T> struct LearnedAce : AceProgram<T, LearnedRadial<T>> {
  ElementSums<T> sums;
};

} // namespace torchsnap
