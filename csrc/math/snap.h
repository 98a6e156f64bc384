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

struct alignas(4) ProductTerm {
  std::uint16_t left, right; // within the two matrices of the full layout, times 8
};

// For a GPU, whose loads are of 16 bytes, a term lies in the table of coefficients, before its own.
// A run is padded to a multiple of kPackedTerms, whose loads are under way at once.
template <class T, int Couplings> struct alignas(16) PackedTerm {
  ProductTerm term;
  T coefficients[Couplings];
};
inline constexpr int kPackedTerms = 2;

// One entry of Z for a pair of matrices. Each product serves `couplings` values of n at once.
struct alignas(16) ProductRun {
  int left, right; // where the two matrices start
  int first_term, term_count;
  int first_coefficient; // as [term][coupling]
  std::int16_t couplings;
  bool is_like_next; // in shape, matrices and sinks; the two are then adjacent in each table
  int first_target;  // where the entry lies in the matrix of each n
  int first_sink;    // what each n adds to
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
    // The costly batches come first, so the workers take their turns back and forth.
    for (int batch = team.first, turn = team.step - 1 - team.first; batch < table.batch_count;
         batch += 2 * turn + 1, turn = team.step - 1 - turn) {
      const ProductRun *end = &table.runs[table.batches[batch + 1]];
      for (const ProductRun *run = &table.runs[table.batches[batch]]; run != end;) {
        run += couple<1>(team, run, u);
      }
    }
  }

  // The most couplings with which the sums of two runs stay in the registers of a CPU.
  static constexpr int paired_couplings = !Plain<N> || kLanes<N> == 1 ? 0
                                          : sizeof(N) == 64           ? kMaxCouplings
                                                                      : 2;

  // Returns the number of runs that it took.
  template <int Couplings, class Team, class Density>
  TS_DEVICE int couple(const Team &team, const ProductRun *run, Density u) const {
    if constexpr (Couplings < kMaxCouplings) {
      if (run->couplings > Couplings) {
        return couple<Couplings + 1>(team, run, u);
      }
    }
    if constexpr (Couplings <= paired_couplings) {
      if (run->is_like_next) {
        sum_runs<Couplings, 2>(team, run, u);
        return 2;
      }
    }
    sum_runs<Couplings, 1>(team, run, u);
    return 1;
  }

  // With few couplings one run waits for its own sums, so two go side by side.
  template <int Couplings, int Runs, class Team, class Density>
  TS_DEVICE void sum_runs(const Team &team, const ProductRun *runs, Density u) const {
    // With a base for each part, every load has its whole address in the instruction.
    const Density left[2] = {u.from(runs->left).pinned(), u.from(runs->left + 1).pinned()};
    const Density right[2] = {u.from(runs->right).pinned(), u.from(runs->right + 1).pinned()};
    Complex<N> z[Runs][Couplings] = {};
    const auto add_term = [&](int r, ProductTerm term, const RealOf<N> *coefficients) TS_INLINED {
      const Complex<N> product =
          multiply<N>({left[0].from_eighths(term.left)[0], left[1].from_eighths(term.left)[0]},
                      {right[0].from_eighths(term.right)[0], right[1].from_eighths(term.right)[0]});
      TS_UNROLL
      for (int k = 0; k < Couplings; ++k) {
        z[r][k].re += product.re * coefficients[k];
        z[r][k].im += product.im * coefficients[k];
      }
    };
    const RealOf<N> *coefficient = &table.coefficients[runs->first_coefficient];
    if constexpr (Team::lanes == 1) {
      for_packed_terms<Couplings>(coefficient, runs->term_count, add_term);
    } else {
      const int64_t count = runs->term_count;
      const ProductTerm *term = &table.terms[runs->first_term];
      const ProductTerm *end = term + count;
      do {
        TS_UNROLL
        for (int r = 0; r < Runs; ++r) {
          add_term(r, term[r * count], coefficient + r * count * Couplings);
        }
        coefficient += Couplings;
      } while (++term != end);
    }
    const int first_sink = runs->first_sink;
    const int *targets = &table.targets[runs->first_target];
    int channel = 0;
    do {
      TS_UNROLL
      for (int k = 0; k < Couplings; ++k) {
        TS_UNROLL
        for (int r = 0; r < Runs; ++r) {
          sink(team, u, channel, first_sink + k, targets[r * Couplings + k], z[r][k]);
        }
      }
    } while (++channel < sink.channels);
  }

  template <int Couplings, class Add>
  TS_DEVICE static void for_packed_terms(const RealOf<N> *start, int count, Add add) {
    using Packed = PackedTerm<RealOf<N>, Couplings>;
    constexpr int together = Plain<N> && Couplings < 4 ? kPackedTerms : 1; // as registers allow
    const auto *next = reinterpret_cast<const Packed *>(start);
    TS_KEEP_LOOP
    for (; count > 0; count -= together) {
      TS_UNROLL
      for (int i = 0; i < together; ++i) {
        const Packed packed = *next++;
        add(0, packed.term, packed.coefficients);
      }
    }
  }
};

// sums[sink][channel] += Re(conj(u[channel][target]) Z)
template <class N> struct AddToBispectrum {
  Buffer sums;
  int channels, channel_size;

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density u, int channel, int sink, int target,
                            const Complex<N> &z) const {
    const Complex<N> entry = u.from(channel * channel_size).complex(target);
    team.accumulate(team.template rows<N>(sums)[sink * channels + channel],
                    [&](const N &sum)
                        TS_INLINED { return sum + (entry.re * z.re + entry.im * z.im); });
  }
};

// Y[channel][target] += weights[sink][channel] Z
template <class N> struct AddToAdjoint {
  Buffer weights, adjoint;
  int channels, channel_size;

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density /*u*/, int channel, int sink, int target,
                            const Complex<N> &z) const {
    const LanesOf<N> weight = team.template rows<LanesOf<N>>(weights)[sink * channels + channel];
    const auto y = team.template rows<N>(adjoint).from(channel * channel_size).from(target);
    team.accumulate(y[0], [&](const N &sum) TS_INLINED { return sum + z.re * weight; });
    team.accumulate(y[1], [&](const N &sum) TS_INLINED { return sum + z.im * weight; });
  }
};

// products[shifts[sink] + target] = Z
template <class N> struct KeepProducts {
  static constexpr int channels = 1;
  Buffer products;
  Span<const int> shifts; // where each sink's matrix starts in `products`, less its first target

  template <class Team, class Density>
  TS_DEVICE void operator()(const Team &team, Density /*u*/, int /*channel*/, int sink, int target,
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
  Buffer adjoint(Exec &exec, const Density &u, Buffer beta, bool /*for_value*/) const {
    const int channels = expansion.channel_count;
    const Buffer weights = apply<LanesOf<N>>(exec, to_weights, beta);
    const Buffer y = zeros<N>(exec, channels * half_size);
    couple<N>(exec, backward, u, AddToAdjoint<N>{weights, y, channels, half_size});
    return y;
  }

  // B is cubic in u, so beta . B = Y . u / 3 with no forward pass.
  template <class V, class Exec>
  void add_value(Exec &exec, const Density &u, Buffer /*beta*/, Buffer y, Buffer value) const {
    add_dot<V>(exec, y, u.half, expansion.channel_count * half_size, T(1) / 3, value);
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
