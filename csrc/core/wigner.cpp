#include "core/wigner.h"

#include <cstdlib>

namespace torchsnap {
namespace {

// A Chebyshev series in X = 2|a|^2 - 1.
using Series = std::vector<long double>;

long double factorial(int n) {
  long double result = 1;
  for (int i = 2; i <= n; ++i) {
    result *= i;
  }
  return result;
}

// sum += scale * series, times (1 + sign X) / 2 unless sign is 0.
void add_series(Series &sum, const Series &series, long double scale, int sign) {
  sum.resize(std::max(sum.size(), series.size() + (sign == 0 ? 0 : 1)), 0);
  for (int k = 0; k < size_of(series); ++k) {
    const long double term = scale * series[k];
    if (sign == 0) {
      sum[k] += term;
    } else {
      sum[k] += term / 2;
      sum[k + 1] += sign * term / 4;
      sum[std::abs(k - 1)] += sign * term / 4;
    }
  }
}

// U^n[p,q] = conj(a)^(n-p-q) conj(b)^(p-q) P(X). This runs the Wigner recursion on the P.
std::vector<Series> next_matrix(const std::vector<Series> &below, int n) {
  std::vector<Series> matrix(static_cast<std::size_t>(n + 1) * (n + 1));
  for (int q = 0; 2 * q <= n; ++q) {
    for (int p = 0; p <= n; ++p) {
      Series &entry = matrix[p * (n + 1) + q];
      if (p < n) {
        const long double scale = std::sqrt(static_cast<long double>(n - p) / (n - q));
        add_series(entry, below[p * n + q], scale, n - p - q < 1 ? 1 : 0);
      }
      if (p > 0) {
        const long double scale = -std::sqrt(static_cast<long double>(p) / (n - q));
        add_series(entry, below[(p - 1) * n + q], scale, p - q < 1 ? -1 : 0);
      }
      if (2 * q < n) {
        add_series(matrix[(n - p) * (n + 1) + n - q], entry, (p + q) % 2 == 0 ? 1 : -1, 0);
      }
    }
  }
  return matrix;
}

int parts(int power) { return power == 0 ? 1 : 2; }

// The order of the adjoint moments in math/snap_edge.h: [t][s][k][part of a^s][part of b^t].
class MomentIndex {
public:
  explicit MomentIndex(int twojmax) : starts_(twojmax + 1) {
    for (int t = 0; t <= twojmax; ++t) {
      for (int s = 0; s + t <= twojmax; ++s) {
        starts_[t].push_back(count_);
        count_ += ((twojmax - s - t) / 2 + 1) * parts(s) * parts(t);
      }
    }
  }

  int count() const { return count_; }
  int operator()(int s, int t, int k, int part_a, int part_b) const {
    return starts_[t][s] + (k * parts(s) + part_a) * parts(t) + part_b;
  }

private:
  std::vector<std::vector<int>> starts_;
  int count_ = 0;
};

template <class Column>
void add_entry(SparseBuilder &matrix, const Column &index, int row, const WignerSeries &entry) {
  const int s = std::abs(entry.power_a);
  const int t = std::abs(entry.power_b);
  const int sign_a = entry.power_a > 0 ? -1 : 1;
  const int sign_b = entry.power_b > 0 ? -1 : 1;
  for (int k = 0; k < size_of(entry.terms); ++k) {
    const double value = entry.terms[k];
    matrix.add(row, index(s, t, k, 0, 0), value);
    if (s > 0 && t > 0) {
      matrix.add(row, index(s, t, k, 1, 1), -sign_a * sign_b * value);
    }
    if (t > 0) {
      matrix.add(row + 1, index(s, t, k, 0, 1), sign_b * value);
    }
    if (s > 0) {
      matrix.add(row + 1, index(s, t, k, 1, 0), sign_a * value);
    }
  }
}

} // namespace

double clebsch_gordan(int n1, int n2, int n, int p1, int p2) {
  const int h = (n1 + n2 - n) / 2;
  const int p = p1 + p2 - h;
  long double sum = 0;
  long double magnitude = 0;
  for (int k = std::max({0, h - p1, h + p2 - n2}); k <= std::min({h, n1 - p1, p2}); ++k) {
    const long double term =
        1 / (factorial(k) * factorial(h - k) * factorial(n1 - p1 - k) * factorial(p2 - k) *
             factorial(p1 - h + k) * factorial(n2 - h - p2 + k));
    sum += k % 2 == 0 ? term : -term;
    magnitude += term;
  }
  if (std::abs(sum) < 1e-14L * magnitude) {
    return 0;
  }
  const long double triangle =
      (n + 1) * factorial(h) * factorial(n1 - h) * factorial(n2 - h) / factorial(n + h + 1);
  const long double projections = factorial(p1) * factorial(n1 - p1) * factorial(p2) *
                                  factorial(n2 - p2) * factorial(p) * factorial(n - p);
  return static_cast<double>(std::sqrt(triangle * projections) * sum);
}

int half_start(int n) {
  int start = 0;
  for (int below = 0; below < n; ++below) {
    start += 2 * half_entries(below);
  }
  return start;
}

int full_start(int n) { return n * (n + 1) * (2 * n + 1) / 3; }

MomentLayout snap_moment_layout(int twojmax) {
  const MomentIndex index(twojmax);
  MomentLayout layout;
  layout.summed_at.resize(index.count());
  layout.factor_count = 2 * twojmax + 1;
  for (int s = 0; s <= twojmax; ++s) {
    layout.first_factors.push_back(layout.factor_count);
    for (int k = 0; s + 2 * k <= twojmax; ++k) {
      for (int part = 0; part < parts(s); ++part) {
        const int count = 2 * (twojmax - s - 2 * k) + 1;
        layout.rows.push_back(factor_row(layout.factor_count++, 0, count, layout.moment_count));
        for (int right = 0; right < count; ++right) {
          const int moment = index(s, (right + 1) / 2, k, part, right == 0 ? 0 : (right + 1) % 2);
          layout.summed_at[moment] = layout.moment_count++;
        }
      }
    }
  }
  std::ranges::stable_sort(layout.rows, std::greater{}, &FactorRow::count);
  count_alike_rows(layout.rows);
  return layout;
}

std::vector<WignerSeries> wigner_series(int twojmax) {
  std::vector<WignerSeries> entries;
  std::vector<Series> matrix{Series{1}};
  for (int n = 0; n <= twojmax; ++n) {
    if (n > 0) {
      matrix = next_matrix(matrix, n);
    }
    for (int i = 0; i < half_entries(n); ++i) {
      const int p = i / (n + 1);
      const int q = i % (n + 1);
      entries.push_back({n - p - q, p - q, {}});
      for (const long double term : matrix[i]) {
        // What exact arithmetic would cancel is left at the rounding error of long double.
        entries.back().terms.push_back(std::abs(term) < 1e-13L ? 0.0 : static_cast<double>(term));
      }
    }
  }
  return entries;
}

SparseBuilder moments_to_density(int twojmax, const std::vector<int> &columns) {
  const MomentIndex index(twojmax);
  const auto column = [&](auto... moment) { return columns[index(moment...)]; };
  const std::vector<WignerSeries> entries = wigner_series(twojmax);
  SparseBuilder result(2 * size_of(entries), index.count());
  for (int i = 0; i < size_of(entries); ++i) {
    add_entry(result, column, 2 * i, entries[i]);
  }
  return result;
}

} // namespace torchsnap
