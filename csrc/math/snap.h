// SNAP on one centre: from moments to u, and through the Clebsch-Gordan products Z to B.
//
//     Z^n[p,q] = sum of C C u^n1[p1,q1] u^n2[p2,q2]          B = Re sum of conj(u^n[p,q]) Z^n[p,q]
//
// The "half" layout of u holds the first half of each matrix, row-major, as (re, im) pairs; the
// rest follows by conjugation. The "full" layout holds whole matrices. Both go [channel][n].
#pragma once

#include "math/snap_edge.h"

namespace torchsnap {

// The most n that one run serves; their sums stay in registers.
inline constexpr int kMaxCouplings = 5;

struct ProductTerm {
  std::uint16_t left, right; // within the two matrices of the full layout, times 8
};

// One entry of Z for a pair of matrices. Each product serves `couplings` values of n at once.
struct ProductRun {
  int left, right; // where the two matrices start
  int first_term, term_count;
  int first_coefficient; // as [term][coupling]
  int couplings;
  int first_target; // where the entry lies in the matrix of each n
  int first_sink;   // what each n adds to
};

// Batches of runs write to separate memory, so workers can take one each.
template <class T> struct ProductTable {
  int batch_count = 0;
  int sink_count = 0;
  Span<const int> batches;
  Span<const ProductRun> runs;
  Span<const ProductTerm> terms;
  Span<const T> coefficients;
  Span<const int> targets;
};

// Z goes straight from registers into `sink`.
template <class N, class Sink> struct CoupleProducts {
  ProductTable<RealOf<N>> table;
  Sink sink;
  Buffer density;
  int density_count;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto u = team.template cached<N>(density, density_count);
    for (int batch = team.first; batch < table.batch_count; batch += team.step) {
      for (int r = table.batches[batch]; r < table.batches[batch + 1]; ++r) {
        couple<1>(team, table.runs[r], u);
      }
    }
  }

  template <int Couplings, class Team, class Density>
  TS_DEVICE void couple(const Team &team, const ProductRun &run, Density u) const {
    if constexpr (Couplings < kMaxCouplings) {
      if (run.couplings > Couplings) {
        couple<Couplings + 1>(team, run, u);
        return;
      }
    }
    const Density left = u.from(run.left).pinned();
    const Density right = u.from(run.right).pinned();
    const ProductTerm *term = &table.terms[run.first_term];
    const ProductTerm *end = term + run.term_count;
    const RealOf<N> *coefficient = &table.coefficients[run.first_coefficient];
    Complex<N> z[Couplings] = {};
    do {
      const Complex<N> product = multiply(left.from_eighths(term->left).complex(0),
                                          right.from_eighths(term->right).complex(0));
      TS_UNROLL
      for (int k = 0; k < Couplings; ++k) {
        z[k].re += product.re * coefficient[k];
        z[k].im += product.im * coefficient[k];
      }
      coefficient += Couplings;
    } while (++term != end);
    const int first_sink = run.first_sink;
    const int *targets = &table.targets[run.first_target];
    TS_UNROLL
    for (int k = 0; k < Couplings; ++k) {
      sink(team, u, first_sink + k, targets[k], z[k]);
    }
  }
};

// sums[sink][channel] += Re(conj(u[channel][target]) Z)
template <class N> struct AddToBispectrum {
  Buffer sums;
  int channels, channel_size;

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density u, int sink, int target,
                            const Complex<N> &z) const {
    const auto out = team.template rows<N>(sums).from(sink * channels);
    int c = 0;
    do {
      const Complex<N> entry = u.complex(c * channel_size + target);
      out[c] += entry.re * z.re + entry.im * z.im;
    } while (++c < channels);
  }
};

// Y[channel][target] += weights[sink][channel] Z
template <class N> struct AddToAdjoint {
  Buffer weights, adjoint;
  int channels, channel_size;

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density /*u*/, int sink, int target,
                            const Complex<N> &z) const {
    const auto weight = team.template rows<LanesOf<N>>(weights).from(sink * channels);
    int c = 0;
    do {
      const auto y = team.template rows<N>(adjoint).from(c * channel_size + target);
      const LanesOf<N> w = weight[c];
      y[0] += z.re * w;
      y[1] += z.im * w;
    } while (++c < channels);
  }
};

// products[shifts[sink] + target] = Z
template <class N> struct KeepProducts {
  Buffer products;
  Span<const int> shifts; // where each sink's matrix starts in `products`, less its first target

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density /*u*/, int sink, int target,
                            const Complex<N> &z) const {
    const auto out = team.template rows<N>(products).from(shifts[sink] + target);
    out[0] = z.re;
    out[1] = z.im;
  }
};

// Where Z is kept anyway, each B is one dot product of it with u.
template <class V> struct DotProducts {
  Span<const Segment<RealOf<V>>> segments;
  int count;
  Buffer products, half, features;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int k = team.first; k < count; k += team.step) {
      const auto segment = segments[k];
      const auto z = team.template rows<V>(products).from(segment.partial);
      const auto u = team.template rows<V>(half).from(segment.basis);
      V sum{};
      for (int i = 0; i < segment.length; ++i) {
        sum += z[i] * u[i];
      }
      team.template rows<V>(features)[segment.feature] = sum * segment.scale;
    }
  }
};

// Where an entry of the half layout and its conjugate go in the full layout.
template <class T> struct MirrorEntry {
  int direct, mirrored;
  T sign, diagonal;
};

// Adds the self term to the half layout and writes the full one.
template <class N> struct CompleteDensity {
  using T = RealOf<N>;
  Span<const MirrorEntry<T>> entries;
  Span<const T> self_terms; // [centre type][channel]
  Span<const int64_t> centre_types;
  int channels, half_size, full_size;
  Buffer half, full;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int c = 0; c < channels; ++c) {
      LanesOf<N> self{};
      for (int l = 0; l < Team::lanes; ++l) {
        const int64_t centre = team.centre[l];
        set_lane(self, l, centre < 0 ? 0 : self_terms[centre_types[centre] * channels + c]);
      }
      const auto in = team.template rows<N>(half).from(c * half_size);
      const auto out = team.template rows<N>(full).from(c * full_size);
      for (int i = team.first; 2 * i < half_size; i += team.step) {
        const MirrorEntry<T> entry = entries[i];
        const Complex<N> u{in[2 * i] + self * entry.diagonal, in[2 * i + 1]};
        in[2 * i] = u.re;
        out[entry.mirrored] = u.re * entry.sign;
        out[entry.mirrored + 1] = u.im * -entry.sign;
        out[entry.direct] = u.re;
        out[entry.direct + 1] = u.im;
      }
    }
  }
};

template <class T> struct Snap {
  Expansion<T> expansion;
  SnapEdge<T> edge;
  Span<const T> baseline; // [centre type][feature], B of a lone centre; absent without bzeroflag
  Span<const T> self_terms;
  Span<const MirrorEntry<T>> mirror;
  int half_size = 0; // of one channel
  int full_size = 0;
  SparseMatrix<T> to_density; // from one channel's moments
  SparseMatrix<T> to_moments; // its transpose, in the adjoint's order

  ProductTable<T> forward; // one choice of two factors for each triple
  SparseMatrix<T> to_features;
  ProductTable<T> backward; // every choice
  SparseMatrix<T> to_weights;
  Span<const int> product_shifts;
  Span<const Segment<T>> feature_segments;
  int product_count = 0;

  struct Density {
    Buffer half, full;
  };

  // The half layout. It lacks the self term until it is completed, unless it is the job's result.
  template <class N, class Exec>
  Buffer density(Exec &exec, const Job<T> &job, Buffer moments) const {
    const Buffer half = apply<N>(exec, to_density, moments, expansion.channel_count);
    return job.part == Part::Density ? prepare<N>(exec, job, half).half : half;
  }

  template <class N, class Exec> Buffer by_moments(Exec &exec, Buffer by_density) const {
    return apply<N>(exec, to_moments, by_density, expansion.channel_count);
  }

  // `spare` more rows follow the full layout.
  template <class N, class Exec>
  Density prepare(Exec &exec, const Job<T> &job, Buffer half, int spare = 0) const {
    const int channels = expansion.channel_count;
    const Buffer full = exec.template reserve<N>(int64_t{channels} * full_size + spare);
    exec.run(CompleteDensity<N>{mirror, self_terms, job.graph.centre_types, channels, half_size,
                                full_size, half, full},
             half_size / 8);
    return {half, full};
  }

  template <class N, class Exec> Buffer features(Exec &exec, const Density &u) const {
    const int channels = expansion.channel_count;
    const Buffer sums = zeros<N>(exec, forward.sink_count * channels);
    couple<N>(exec, forward, u, AddToBispectrum<N>{sums, channels, full_size});
    return apply<N>(exec, to_features, sums);
  }

  template <class N, class Exec>
  Buffer adjoint(Exec &exec, const Job<T> &job, const Density &u) const {
    const int channels = expansion.channel_count;
    const Buffer weights = apply<LanesOf<N>>(exec, to_weights, load_beta<LanesOf<N>>(exec, job));
    const Buffer y = zeros<N>(exec, channels * half_size);
    couple<N>(exec, backward, u, AddToAdjoint<N>{weights, y, channels, half_size});
    if constexpr (Plain<N>) {
      if (job.values.address() != nullptr) {
        // B is cubic in u, so beta . B = Y . u / 3 with no forward pass.
        exec.run(StoreValues<N>{job, baseline, y, u.half, channels * half_size, T(1) / 3}, 1);
      }
    }
    return y;
  }

  template <class V, class Exec>
  std::pair<Buffer, Buffer> partials(Exec &exec, const Density &u) const {
    const Buffer products = zeros<V>(exec, product_count);
    couple<V>(exec, backward, u, KeepProducts<V>{products, product_shifts});
    const Buffer features = exec.template reserve<V>(to_features.height);
    exec.run(DotProducts<V>{feature_segments, to_features.height, products, u.half, features},
             to_features.height);
    return {features, products};
  }

private:
  template <class N, class Exec, class Sink>
  void couple(Exec &exec, const ProductTable<T> &table, const Density &u, const Sink &sink) const {
    const int count = expansion.channel_count * full_size;
    exec.run_shared(CoupleProducts<N, Sink>{table, sink, u.full, count}, table.batch_count,
                    rows_for<N>(count));
  }
};

} // namespace torchsnap
