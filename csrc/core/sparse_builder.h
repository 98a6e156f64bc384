// Collects the entries of a SparseMatrix on the host.
#pragma once

#include <algorithm>
#include <tuple>
#include <utility>

#include "core/definition.h"
#include "math/jacobian.h"

namespace torchsnap {

template <class Container> int size_of(const Container &container) {
  return static_cast<int>(container.size());
}

inline FactorRow factor_row(int left, int right, int count, int moment) {
  return {left, right, static_cast<std::int16_t>(count), 1, moment};
}

// Sets `alike` in the rows of one channel.
inline void count_alike_rows(std::span<FactorRow> rows) {
  for (int r = size_of(rows) - 2; r >= 0; --r) {
    if (rows[r].right == rows[r + 1].right && rows[r].count == rows[r + 1].count) {
      rows[r].alike = static_cast<std::int16_t>(rows[r + 1].alike + 1);
    }
  }
}

// Segments over the same stretch of the basis go side by side, to be summed together. For a CPU,
// long ones are cut, so that their stretch stays in the first cache meanwhile.
template <class T>
void append_segments(std::vector<Segment<T>> segments, Channel &channel, bool batched,
                     std::vector<Segment<T>> &all) {
  constexpr int kLongest = 28;
  for (int s = 0, count = batched ? 0 : size_of(segments); s < count; ++s) {
    for (int parts = (segments[s].length + kLongest - 1) / kLongest; parts > 1; --parts) {
      Segment<T> tail = segments[s];
      tail.length /= parts;
      segments[s].length -= tail.length;
      tail.partial += segments[s].length;
      tail.basis += segments[s].length;
      segments.push_back(tail);
    }
  }
  std::ranges::stable_sort(segments, {}, [batched](const Segment<T> &s) {
    return std::tuple(batched ? s.feature % kGpuSharers : 0, s.basis, s.length);
  });
  channel.first_segment = size_of(all);
  all.insert(all.end(), segments.begin(), segments.end());
  channel.end_segment = size_of(all);
}

class SparseBuilder {
public:
  SparseBuilder(int height, int width) : rows_(height), width_(width) {}

  void add(int row, int column, double value) {
    if (value != 0) {
      rows_[row].emplace_back(column, value);
    }
  }

  SparseBuilder transposed() const {
    SparseBuilder result(width_, size_of(rows_));
    for (int row = 0; row < size_of(rows_); ++row) {
      for (const auto &[column, value] : rows_[row]) {
        result.add(column, row, value);
      }
    }
    return result;
  }

  template <class T> SparseMatrix<T> place(TableStore &store) const {
    std::vector<SparseRow> rows;
    rows.reserve(rows_.size());
    for (int row = 0; row < size_of(rows_); ++row) {
      rows.push_back({row, 0, size_of(rows_[row])});
    }
    std::ranges::stable_sort(rows, {}, [&](const SparseRow &row) {
      return std::pair(row.end == 0 ? 0 : rows_[row.target].front().first / kBand, row.end);
    });
    std::vector<unsigned> columns;
    std::vector<T> values;
    for (SparseRow &row : rows) {
      row.begin = size_of(columns);
      for (const auto &[column, value] : rows_[row.target]) {
        columns.push_back(8U * column);
        values.push_back(static_cast<T>(value));
      }
      row.end = size_of(columns);
    }
    return {size_of(rows), width_, store.put(rows), store.put(columns), store.put(values)};
  }

private:
  static constexpr int kBand = 48;

  std::vector<std::vector<std::pair<int, double>>> rows_;
  int width_;
};

} // namespace torchsnap
