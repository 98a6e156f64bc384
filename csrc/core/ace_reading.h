// What the definitions of fixed and of learned ACE have in common.
#pragma once

#include <cstdlib>
#include <set>

#include "core/ace_products.h"

namespace torchsnap {

inline constexpr int kMaxSplines = 256;
inline constexpr int kMaxRadials = 4096;
inline constexpr int kMaxBins = 1000000;

// Some splines on the host, as [bin][power][spline].
struct Cubics {
  int bins = 0;
  int splines = 0;
  double per_length = 0;
  std::vector<double> numbers;
};

// Reads values and slopes at the nodes 1 .. bins.
inline Cubics read_cubics(DefinitionReader &reader) {
  Cubics cubics;
  cubics.bins = reader.integer("the number of spline bins", 2, kMaxBins);
  cubics.splines = reader.integer("the number of splines", 1, kMaxSplines);
  cubics.per_length = reader.positive("the spline density");
  const std::size_t splines = cubics.splines;
  reader.expect(2 * int64_t{cubics.bins} * cubics.splines, "the end of a spline table");
  std::vector<double> nodes(2 * splines * cubics.bins);
  for (double &value : nodes) {
    value = reader.real("a spline value");
  }
  cubics.numbers.resize(2 * nodes.size());
  for (int bin = 0; bin < cubics.bins; ++bin) {
    for (std::size_t k = 0; k < splines; ++k) {
      const double *low = &nodes[2 * (std::max(bin - 1, 0) * splines + k)];
      const double *high = low + 2 * splines;
      const double rise = high[0] - low[0];
      const double c1 = low[1] / cubics.per_length;
      const double c2 = 3 * rise - 2 * c1 - high[1] / cubics.per_length;
      const double c3 = -2 * rise + c1 + high[1] / cubics.per_length;
      // PACE has no bin 0. The cubic of bin 1 is continued into it, so results stay finite.
      const double t = bin == 0 ? -1 : 0;
      double *out = &cubics.numbers[4 * splines * bin + k];
      out[0] = ((c3 * t + c2) * t + c1) * t + low[0];
      out[splines] = (3 * c3 * t + 2 * c2) * t + c1;
      out[2 * splines] = 3 * c3 * t + c2;
      out[3 * splines] = c3;
    }
  }
  return cubics;
}

// Appends them in the kernels' layout. The cutoff is left to the caller.
template <class T>
SplineTable<T> append_table(const Cubics &cubics, bool batched, std::vector<T> &tables) {
  const std::size_t splines = cubics.splines;
  const std::size_t width = (splines + 3) / 4 * 4; // keeps most vector loads within a cache line
  const std::size_t start = tables.size();
  tables.resize(start + 4 * width * (cubics.bins + 1) + kTablePadding, 0);
  for (std::size_t row = 0; row < std::size_t{4} * cubics.bins; ++row) {
    for (std::size_t k = 0; k < splines; ++k) {
      const std::size_t place = batched ? (row / 4 * width + k) * 4 + row % 4 : row * width + k;
      tables[start + place] = static_cast<T>(cubics.numbers[row * splines + k]);
    }
  }
  return {0,
          T(cubics.per_length),
          cubics.bins,
          cubics.splines,
          static_cast<int>(width),
          static_cast<int64_t>(start)};
}

template <class T> std::vector<LegendreStep<T>> legendre_steps() {
  std::vector<LegendreStep<T>> steps;
  double diagonal = 1;
  for (int m = 0; m <= kMaxL; ++m) {
    steps.push_back({T(diagonal), 0});
    diagonal *= -std::sqrt((2.0 * m + 3) / (2.0 * m + 2));
    for (int l = m + 1; l < m + kLegendreSteps; ++l) {
      const double up = std::sqrt((4.0 * l * l - 1) / (l * l - m * m));
      const double down =
          std::sqrt(((l - 1.0) * (l - 1) - m * m) / std::abs(4.0 * (l - 1) * (l - 1) - 1));
      steps.push_back({T(up), T(up * down)});
    }
  }
  return steps;
}

// Lays out the moments channel by channel, and then reads the functions that are made of them.
template <class T> class MomentBuilder {
public:
  // A radial function: the factor that holds it, its l, and which of an edge's weights it takes.
  struct Row {
    int factor, l;
    int weight = 0;
  };

  explicit MomentBuilder(int weight_count) : weight_count_(weight_count) {}

  // Definitions without weights do not state one.
  int read_weight(DefinitionReader &reader) const {
    return weight_count_ == 0 ? 0 : reader.integer("a radial function's n", 0, weight_count_ - 1);
  }

  // The harmonics are the factors from `first_harmonic` on.
  void add_channel(const std::vector<Row> &rows, int first_harmonic) {
    Channel channel{size_of(rows_), size_of(rows_) + size_of(rows), expansion_.moment_count, 0, 0};
    int moments = 0;
    int lmax = 0;
    radials_.emplace_back();
    for (const auto &[factor, l, weight] : rows) {
      lmax = std::max(lmax, l);
      rows_.push_back(factor_row(factor, first_harmonic + l * l, 2 * l + 1, moments));
      radials_.back().push_back({l, size_of(basis_)});
      for (int m = 0; m <= l; ++m) {
        basis_.push_back({channel.first_moment + moments + std::max(2 * m - 1, 0), m == 0 ? 1 : 2,
                          size_of(channels_)});
      }
      moments += 2 * l + 1;
    }
    // Rows with the same harmonics go together, so that they can share their loads.
    std::stable_sort(rows_.begin() + channel.first_row, rows_.end(),
                     [](const FactorRow &a, const FactorRow &b) { return a.right < b.right; });
    count_alike_rows(std::span(rows_).subspan(channel.first_row));
    expansion_.factor_count =
        std::max(expansion_.factor_count, first_harmonic + (lmax + 1) * (lmax + 1));
    expansion_.channel_basis = std::max(expansion_.channel_basis, moments);
    expansion_.row_count = std::max(expansion_.row_count, size_of(rows));
    expansion_.moment_count += moments;
    channels_.push_back(channel);
    list_weighted_factors(rows);
  }

  WeightedFactors weighted_factors(TableStore &store) const {
    return weight_count_ == 0 ? WeightedFactors{}
                              : WeightedFactors{store.put(weight_starts_), store.put(weighted_)};
  }

  int moment_count() const { return expansion_.moment_count; }

  // Reads `count` functions.
  AceProducts<T> place(DefinitionReader &reader, int count, int features, bool batched,
                       TableStore &store) const {
    ProductGraph graph(basis_);
    for (; count > 0; --count) {
      read_function(reader, graph, features);
    }
    AceProducts<T> products;
    Expansion<T> &expansion = products.expansion = expansion_;
    expansion.moment_count += 1;
    expansion.channel_count = size_of(channels_);
    auto by_channel = graph.place(products, features, batched, store);
    std::vector<Channel> channels = channels_;
    std::vector<Segment<T>> segments;
    std::vector<int> channel_of;
    for (int c = 0; c < size_of(channels); ++c) {
      channel_of.push_back(c);
      for (Segment<T> &segment : by_channel[c]) {
        segment.basis -= channels[c].first_moment;
      }
      append_segments(by_channel[c], channels[c], batched, segments);
    }
    expansion.channel_of = channels.size() > 1 ? store.put(channel_of) : Span<const int>();
    expansion.channels = store.put(channels);
    expansion.rows = store.put(rows_);
    expansion.segments = store.put(segments);
    return products;
  }

private:
  struct Radial {
    int l, first_basis;
  };

  void list_weighted_factors(const std::vector<Row> &rows) {
    std::vector<std::set<int>> by_weight(weight_count_);
    for (std::size_t r = 0; weight_count_ > 0 && r < rows.size(); ++r) {
      by_weight[rows[r].weight].insert(rows[r].factor);
    }
    for (const std::set<int> &factors : by_weight) {
      weighted_.insert(weighted_.end(), factors.begin(), factors.end());
      weight_starts_.push_back(size_of(weighted_));
    }
  }

  void read_function(DefinitionReader &reader, ProductGraph &graph, int features) const {
    const int feature = reader.integer("a function's feature", 0, features - 1);
    const bool imaginary = reader.flag("a function's parity");
    std::vector<Radial> radials(reader.integer("a function's rank", 1, kMaxRank));
    for (Radial &radial : radials) {
      const auto &known = radials_[reader.integer("a factor's element", 0, size_of(radials_) - 1)];
      radial = known[reader.integer("a factor's radial function", 0, size_of(known) - 1)];
    }
    std::vector<Factor> factors(radials.size());
    for (int rows = reader.integer("a function's row count", 0, INT32_MAX); rows > 0; --rows) {
      double sign = 1;
      for (int t = 0; t < size_of(radials); ++t) {
        // A[-m] = (-1)^m conj(A[m])
        const int m = reader.integer("m", -radials[t].l, radials[t].l);
        factors[t] = {radials[t].first_basis + std::abs(m), m < 0};
        sign *= m < 0 && m % 2 != 0 ? -1 : 1;
      }
      graph.add(feature, factors, sign * reader.real("a coupling coefficient"), imaginary);
    }
  }

  int weight_count_;
  std::vector<int> weight_starts_{0}, weighted_;
  Expansion<T> expansion_;
  std::vector<Channel> channels_;
  std::vector<FactorRow> rows_;
  std::vector<BasisFunction> basis_;
  std::vector<std::vector<Radial>> radials_;
};

} // namespace torchsnap
