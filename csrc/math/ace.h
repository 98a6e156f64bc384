// ACE on one centre: products of the A, shared through a graph of complex nodes.
//
//     B = sum of c Re(product of A)           dB/dA = sum of c (product of the other A)
//
// The nodes are (re, im) pairs: first the leaves (constants, each A and its conjugate), then
// products of two earlier nodes, level by level. Every product in B or dB/dA is split into two
// nodes, so only products of up to half the rank are stored. Each sum is gathered by one worker,
// which needs no atomics.
#pragma once

#include <array>

#include "math/ace_edge.h"

namespace torchsnap {

inline constexpr int kMaxNodeLevels = 4;

struct NodePair {
  int left, right;
};

template <class T> struct NodeTerm {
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

// out[i] = Re of the terms offsets[i] .. offsets[i + 1]
template <class N> struct SumFunctions {
  Span<const NodeTerm<RealOf<N>>> terms;
  Span<const int> offsets;
  int count;
  Buffer nodes, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int i = team.first; i < count; i += team.step) {
      team.template rows<N>(target)[i] =
          sum_terms(terms, offsets[i], offsets[i + 1], team.template rows<N>(nodes)).re;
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
  int moment, parts, first_derivative, end_derivative;
};

// Sums the derivatives, weighted by beta, into the adjoint; or keeps each of them.
template <class N, bool Weighted> struct DifferentiateFunctions {
  Span<const NodeTerm<RealOf<N>>> terms;
  Span<const Derivative> derivatives;
  Span<const BasisEntry> entries;
  int count;
  Buffer nodes, beta, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto out = team.template rows<N>(target);
    for (int i = team.first; i < count; i += team.step) {
      const BasisEntry entry = entries[i];
      Complex<N> total{};
      for (int d = entry.first_derivative; d < entry.end_derivative; ++d) {
        const Derivative derivative = derivatives[d];
        const Complex<N> sum = sum_terms(terms, derivative.first_term, derivative.end_term,
                                         team.template rows<N>(nodes));
        if constexpr (Weighted) {
          const auto weight = team.template rows<LanesOf<N>>(beta)[derivative.feature];
          total.re += sum.re * weight;
          total.im += sum.im * weight;
        } else {
          store(out.from(derivative.partial), entry.parts, sum);
        }
      }
      if constexpr (Weighted) {
        store(out.from(entry.moment), entry.parts, total);
      }
    }
  }

  template <class Out> TS_DEVICE static void store(Out out, int parts, const Complex<N> &value) {
    out[0] = value.re;
    if (parts == 2) {
      out[1] = value.im;
    }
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
  SparseMatrix<T> to_features;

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
    const int count = to_features.width;
    const Buffer pieces = exec.template reserve<N>(count);
    exec.run(SumFunctions<N>{function_terms, piece_offsets, count, nodes, pieces}, count);
    return apply<N>(exec, to_features, pieces);
  }

  template <class N, class Exec> Buffer adjoint(Exec &exec, const Job<T> &job, Buffer nodes) const {
    const Buffer beta = load_beta<LanesOf<N>>(exec, job);
    if constexpr (Plain<N>) {
      if (job.values.address() != nullptr) {
        const Buffer values = features<N>(exec, nodes);
        exec.run(StoreValues<N>{job, baseline, beta, values, job.feature_count, 1}, 1);
      }
    }
    const Buffer result = zeros<N>(exec, expansion.moment_count);
    exec.run(DifferentiateFunctions<N, true>{derivative_terms, derivatives, entries, entry_count,
                                             nodes, beta, result},
             entry_count);
    return result;
  }

  template <class V, class Exec>
  std::pair<Buffer, Buffer> partials(Exec &exec, Buffer nodes) const {
    const Buffer result = exec.template reserve<V>(partial_count);
    exec.run(DifferentiateFunctions<V, false>{derivative_terms, derivatives, entries, entry_count,
                                              nodes, Buffer{}, result},
             entry_count);
    return {features<V>(exec, nodes), result};
  }
};

// The program of one centre element, or of all that have the same functions.
template <class T, class Radial> struct AceProgram : AceProducts<T> {
  AceEdge<T, Radial> edge;
};
template <class T> using Ace = AceProgram<T, FixedRadial<T>>;
template <class T> using LearnedAce = AceProgram<T, LearnedRadial<T>>;

} // namespace torchsnap
