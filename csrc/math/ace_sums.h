// Learned radial functions, mixed once for each centre instead of on each edge.
//
//     G[z,k,lm] = sum over the neighbours of element z of g_k(r) Y_lm
//     A[n,lm]   = sum over z and k of c[centre's element, z, k, n] G[z,k,lm]
//
// With few elements that takes far fewer operations. G is laid out as [z][k][lm]. Where the
// elements are not embedded, A has a channel for each z, and there is no sum over z.
#pragma once

#include "math/ace_edge.h"
#include "math/lane_types.h"

namespace torchsnap {

inline constexpr int kFunctionRun = 8; // the most functions of a run

// Consecutive radial functions of one l, whose moments lie one after another.
struct FunctionRun {
  int first, count, l, moment;
};

template <class T> struct SumLayout {
  int types = 0;
  int splines = 0;
  int harmonics = 0;
  int padded = 0;          // the functions of the mixing
  int channel_moments = 0; // from one channel of A to the next; 0 if the elements are embedded
  int run_count = 0;
  Span<const FunctionRun> runs; // by l
  Span<const int> run_starts;   // [lmax + 2]

  TS_DEVICE int sum_at(int z, int k, int lm) const { return (z * splines + k) * harmonics + lm; }
  // Of [splines][padded] numbers.
  TS_DEVICE const T *matrix(Span<const T> mixing, int64_t stride, int64_t type, int z) const {
    return &mixing[(type * stride + z) * splines * padded];
  }
};

// The edges that G is summed over, and its layout. It is unused if `types` is 0.
template <class T> struct ElementSums {
  Expansion<T> expansion;
  AceEdge<T, FixedRadial<T>> edge;
  SumLayout<T> layout;

  // A weight belongs to one radial function, so weighted edges have to be mixed one by one.
  bool serve(const Job<T> &job) const { return layout.types > 0 && job.weight_count == 0; }
};

// A block of a matrix product that stays in the registers: so many values of m, by so many radial
// functions or splines. The values of m left over go one at a time.
template <class N>
inline constexpr int kMomentBlock = kLanes<N> == 1 ? 1 : (kRegisters<N> == 32 ? 3 : 2);
template <class N>
inline constexpr int kFunctionBlock = kRegisters<N> == 32 ? kFunctionRun : kFunctionRun / 2;
template <class N> inline constexpr int kSplineBlock = kRegisters<N> >= 16 ? 6 : 3;

// A from G. A worker takes one run of one channel.
template <class N> struct MixSums {
  using T = RealOf<N>;
  static constexpr int block = kFunctionBlock<N>;
  SumLayout<T> layout;
  Span<const int64_t> centre_types;
  Span<const T> mixing;
  int64_t mixing_stride;
  Buffer source, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const LaneTypes<LanesOf<N>> lanes(team, centre_types);
    const int items = layout.run_count * (layout.channel_moments == 0 ? 1 : layout.types);
    for (int item = team.first; item < items; item += team.step) {
      const FunctionRun run = layout.runs[item % layout.run_count];
      const int channel = item / layout.run_count;
      for (int place = 0; place < lanes.count; ++place) {
        for (int done = 0; done < run.count; done += block) {
          int m = 0;
          for (; m + kMomentBlock<N> <= 2 * run.l + 1; m += kMomentBlock<N>) {
            mix_block<kMomentBlock<N>>(team, lanes, place, channel, run, done, m);
          }
          for (; kMomentBlock<N> > 1 && m <= 2 * run.l; ++m) {
            mix_block<1>(team, lanes, place, channel, run, done, m);
          }
        }
      }
    }
  }

  template <int Moments, class Team>
  TS_DEVICE void mix_block(const Team &team, const LaneTypes<LanesOf<N>> &lanes, int place,
                           int channel, FunctionRun run, int done, int m) const {
    // The last block of a row of the mixing begins earlier, so that it stays inside.
    const int first = lesser(run.first + done, layout.padded - block);
    const int terms = layout.splines * (layout.channel_moments == 0 ? layout.types : 1);
    const T *row = layout.matrix(mixing, mixing_stride, lanes.types[place], channel) + first;
    auto in = team.template rows<N>(source).from(layout.sum_at(channel, 0, run.l * run.l + m));
    N sums[block][Moments] = {};
    for (int term = 0; term < terms; ++term, row += layout.padded, in = in.from(layout.harmonics)) {
      TS_UNROLL
      for (int i = 0; i < block; ++i) {
        TS_UNROLL
        for (int j = 0; j < Moments; ++j) {
          sums[i][j] += in[j] * row[i];
        }
      }
    }
    const auto out =
        team.template rows<N>(target).from(channel * layout.channel_moments + run.moment + m);
    TS_UNROLL
    for (int i = 0; i < block; ++i) {
      if (const int n = first + i - run.first; n >= done && n < run.count) {
        TS_UNROLL
        for (int j = 0; j < Moments; ++j) {
          lanes.store(place, sums[i][j], out[n * (2 * run.l + 1) + j]);
        }
      }
    }
  }
};

// The adjoint of G from that of A. A worker takes one l of one element.
template <class N> struct UnmixAdjoint {
  using T = RealOf<N>;
  static constexpr int block = kSplineBlock<N>;
  SumLayout<T> layout;
  Span<const int64_t> centre_types;
  Span<const T> mixing;
  int64_t mixing_stride;
  int lmax;
  Buffer source, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const LaneTypes<LanesOf<N>> lanes(team, centre_types);
    for (int item = team.first; item < layout.types * (lmax + 1); item += team.step) {
      const int z = item / (lmax + 1);
      const int l = item % (lmax + 1);
      for (int place = 0; place < lanes.count; ++place) {
        for (int first = 0; first < layout.splines; first += block) {
          int m = 0;
          for (; m + kMomentBlock<N> <= 2 * l + 1; m += kMomentBlock<N>) {
            unmix_block<kMomentBlock<N>>(team, lanes, place, z, l, first, m);
          }
          for (; kMomentBlock<N> > 1 && m <= 2 * l; ++m) {
            unmix_block<1>(team, lanes, place, z, l, first, m);
          }
        }
      }
    }
  }

  template <int Moments, class Team>
  TS_DEVICE void unmix_block(const Team &team, const LaneTypes<LanesOf<N>> &lanes, int place, int z,
                             int l, int first, int m) const {
    const T *rows[block]; // past the last spline, that one is computed again
    TS_UNROLL
    for (int i = 0; i < block; ++i) {
      rows[i] = layout.matrix(mixing, mixing_stride, lanes.types[place], z) +
                int64_t{lesser(first + i, layout.splines - 1)} * layout.padded;
    }
    N sums[block][Moments] = {};
    for (int r = layout.run_starts[l], end = layout.run_starts[l + 1]; r < end; ++r) {
      const FunctionRun run = layout.runs[r];
      auto in = team.template rows<N>(source).from(z * layout.channel_moments + run.moment + m);
      for (int64_t n = run.first; n < run.first + run.count; ++n, in = in.from(2 * l + 1)) {
        TS_UNROLL
        for (int i = 0; i < block; ++i) {
          TS_UNROLL
          for (int j = 0; j < Moments; ++j) {
            sums[i][j] += in[j] * rows[i][n];
          }
        }
      }
    }
    const auto out = team.template rows<N>(target).from(layout.sum_at(z, first, l * l + m));
    TS_UNROLL
    for (int i = 0; i < block; ++i) {
      if (first + i < layout.splines) {
        TS_UNROLL
        for (int j = 0; j < Moments; ++j) {
          lanes.store(place, sums[i][j], out[i * layout.harmonics + j]);
        }
      }
    }
  }
};

// The slope of a centre's gradient by the mixing, laid out as the mixing's [z][k][padded]:
//
//     d/d(c[z,k,n]) = sum over m of adjoint[n,lm] G[z,k,lm]
//
// The padding is left alone. A worker takes one run of one element.
template <class V> struct MixingSlopes {
  using N = Dual<V>;
  SumLayout<RealOf<V>> layout;
  Buffer sums, adjoint, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int item = team.first; item < layout.run_count * layout.types; item += team.step) {
      const FunctionRun run = layout.runs[item % layout.run_count];
      const int z = item / layout.run_count;
      const int width = 2 * run.l + 1;
      const auto in = team.template rows<N>(adjoint).from(z * layout.channel_moments + run.moment);
      for (int k = 0; k < layout.splines; ++k) {
        const auto of_spline = team.template rows<N>(sums).from(layout.sum_at(z, k, run.l * run.l));
        V slopes[kFunctionRun] = {};
        for (int m = 0; m < width; ++m) {
          const N sum = of_spline[m];
          TS_UNROLL
          for (int n = 0; n < kFunctionRun; ++n) {
            const N weight = in[lesser(n, run.count - 1) * width + m];
            slopes[n] += weight.value * sum.slope[0];
            slopes[n] += weight.slope[0] * sum.value;
          }
        }
        const auto out = team.template rows<V>(target).from(
            (z * layout.splines + k) * layout.padded + run.first);
        TS_UNROLL
        for (int n = 0; n < kFunctionRun; ++n) {
          if (n < run.count) {
            out[n] = slopes[n];
          }
        }
      }
    }
  }
};

} // namespace torchsnap
