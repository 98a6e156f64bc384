// Stages that treat every lane alike: filling, fixed sparse matrices, and moving rows between the
// workspace and the caller's [centres, features] arrays.
#pragma once

#include "math/job.h"
#include "math/transpose.h"

namespace torchsnap {

template <class N> struct Fill {
  Buffer target;
  int count;
  RealOf<N> value;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto out = team.template rows<N>(target);
    for (int i = team.first; i < count; i += team.step) {
      out[i] = constant<N>(value);
    }
  }
};

template <class N, class Exec> Buffer zeros(Exec &exec, int count) {
  const Buffer buffer = exec.template reserve<N>(count);
  exec.run(Fill<N>{buffer, count, 0}, count / 16);
  return buffer;
}

struct SparseRow {
  int target, begin, end;
};

// Rows that read nearby columns go together, for the cache, and among those by length, which
// keeps the CPU's loop branch predictable.
template <class T> struct SparseMatrix {
  int height = 0;
  int width = 0;
  Span<const SparseRow> rows;
  Span<const unsigned> columns; // times 8
  Span<const T> values;
};

// Applies the matrix to each of `blocks` vectors that lie one after another.
template <class N> struct MultiplySparse {
  SparseMatrix<RealOf<N>> matrix;
  int blocks;
  Buffer source, target;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int block = 0; block < blocks; ++block) {
      const auto in = team.template rows<N>(source).from(block * matrix.width).pinned();
      const auto out = team.template rows<N>(target).from(block * matrix.height);
      for (int index = team.first; index < matrix.height; index += team.step) {
        const SparseRow row = matrix.rows[index];
        N sum{};
        for (int64_t entry = row.begin; entry < row.end; ++entry) {
          sum += in.from_eighths(matrix.columns[entry])[0] * matrix.values[entry];
        }
        out[row.target] = sum;
      }
    }
  }
};

template <class N, class Exec>
Buffer apply(Exec &exec, const SparseMatrix<RealOf<N>> &matrix, Buffer source, int blocks = 1) {
  const Buffer target = exec.template reserve<N>(int64_t{matrix.height} * blocks);
  exec.run(MultiplySparse<N>{matrix, blocks, source, target}, matrix.height / 4);
  return target;
}

// A worker moves this many consecutive features, so that a GPU thread uses whole memory sectors.
inline constexpr int kFeatureRun = 8;

// target[centre, k] = source[k] - baseline[type of the centre, k]; the baseline may be absent.
template <class N> struct StoreRows {
  Buffer source;
  Span<RealOf<N>> target;
  int count;
  Span<const RealOf<N>> baseline;
  Span<const int64_t> centre_types;

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto in = team.template rows<N>(source);
    RealOf<N> *rows[Team::lanes];
    for (int l = 0; l < Team::lanes; ++l) {
      rows[l] = team.centre[l] < 0 ? nullptr : &target[team.centre[l] * count];
    }
    const int run = team.step == 1 ? count : kFeatureRun;
    for (int begin = team.first * run; begin < count; begin += team.step * run) {
      const int end = begin + run < count ? begin + run : count;
      store_rows<LanesOf<N>>(rows, begin, end, [&](int k) { return outcome(in[k]); });
      for (int l = 0; Plain<N> && baseline.present() && l < Team::lanes; ++l) {
        if (rows[l] != nullptr) {
          const RealOf<N> *lone_centre = &baseline[centre_types[team.centre[l]] * count];
          for (int k = begin; k < end; ++k) {
            rows[l][k] -= lone_centre[k];
          }
        }
      }
    }
  }
};

// target[k] = values[centre, k]. A dual number's slope is from `slopes`, or zero without them.
template <class N> struct LoadRows {
  Span<const RealOf<N>> values, slopes;
  int count;
  Buffer target;
  Span<const int64_t> row_of = {}; // each centre's row, if that is not the centre itself

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    using V = LanesOf<N>;
    const auto out = team.template rows<N>(target);
    const int run = team.step == 1 ? count : kFeatureRun;
    TS_UNROLL
    for (int part = 0; part <= kDirections<N>; ++part) {
      const Span<const RealOf<N>> source = part == 0 ? values : slopes;
      const RealOf<N> *rows[Team::lanes];
      for (int l = 0; l < Team::lanes; ++l) {
        const int64_t centre = team.centre[l];
        rows[l] = centre < 0 || !source.present()
                      ? nullptr
                      : &source[(row_of.present() ? row_of[centre] : centre) * count];
      }
      for (int begin = team.first * run; begin < count; begin += team.step * run) {
        load_rows<V>(rows, begin, begin + run < count ? begin + run : count,
                     [&](int k, const V &column) { component(out[k], part) = column; });
      }
    }
  }
};

template <class N, class Exec> Buffer load_beta(Exec &exec, const Job<RealOf<N>> &job) {
  const Buffer beta = exec.template reserve<N>(job.feature_count);
  exec.run(LoadRows<N>{job.beta, {}, job.feature_count, beta}, job.feature_count / kFeatureRun);
  return beta;
}

// Each centre's row of a table [type][count].
template <class V, class Exec>
Buffer load_by_type(Exec &exec, const Graph &graph, Span<const RealOf<V>> table, int count) {
  const Buffer rows = exec.template reserve<V>(count);
  exec.run(LoadRows<V>{table, {}, count, rows, graph.centre_types}, count / kFeatureRun);
  return rows;
}

// target[0] += scale * left . right, or without `right` the sum of `left`.
template <class V, bool WithRight = true> struct AddDot {
  Buffer left, right;
  int count;
  RealOf<V> scale;
  Buffer target;
  Buffer parts; // one for each worker, who must all be in one block

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    const auto a = team.template rows<V>(left);
    const auto b = team.template rows<V>(right);
    V sums[4] = {}; // several, so that each need not wait for the one before
    int i = team.first;
    for (; i + 3 * team.step < count; i += 4 * team.step) {
      TS_UNROLL
      for (int k = 0; k < 4; ++k) {
        const int at = i + k * team.step;
        sums[k] += WithRight ? a[at] * b[at] : a[at];
      }
    }
    for (; i < count; i += team.step) {
      sums[0] += WithRight ? a[i] * b[i] : a[i];
    }
    const auto by_worker = team.template rows<V>(parts);
    by_worker[team.first] = sums[0] + sums[1] + (sums[2] + sums[3]);
    team.sync();
    if (team.first == 0) {
      V total = by_worker[0];
      for (int worker = 1; worker < team.step; ++worker) {
        total += by_worker[worker];
      }
      team.template rows<V>(target)[0] += total * scale;
    }
  }
};

template <class V, bool WithRight = true, class Exec>
void add_dot(Exec &exec, Buffer left, Buffer right, int count, RealOf<V> scale, Buffer target) {
  const Buffer parts = exec.template reserve<V>(Exec::block_workers);
  exec.run(AddDot<V, WithRight>{left, right, count, scale, target, parts}, count);
}

} // namespace torchsnap
