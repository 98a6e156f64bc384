#include "core/snap_products.h"

#include <cstdlib>
#include <cstring>

namespace torchsnap {
namespace {

// Enough terms to a batch that its sinks cost little, and few enough to keep every warp busy.
constexpr int kTermsPerBatch = 64;
constexpr int kBatchKeyStride = 128;

bool is_continued_by(const ProductRun &run, const ProductRun &next) {
  return next.left == run.left && next.right == run.right && next.first_sink == run.first_sink &&
         next.couplings == run.couplings && next.term_count == run.term_count &&
         next.first_term == run.first_term + run.term_count;
}

// The terms and coefficients as PackedTerm lays them out. The runs are pointed at them.
template <class T>
std::vector<T> pack_terms(std::vector<ProductRun> &runs, const std::vector<ProductTerm> &terms,
                          const std::vector<T> &coefficients) {
  constexpr int per_load = 16 / sizeof(T);
  std::vector<T> packed;
  std::map<int, int> starts; // by first term; the runs of all channels share their terms
  for (ProductRun &run : runs) {
    const auto [start, is_new] = starts.try_emplace(run.first_term, size_of(packed));
    const int width = (run.couplings + per_load) / per_load * per_load;
    const int padded = (run.term_count + kPackedTerms - 1) / kPackedTerms * kPackedTerms;
    packed.resize(packed.size() + (is_new ? padded * width : 0));
    for (int i = 0; is_new && i < run.term_count; ++i) {
      T *out = &packed[start->second + i * width];
      std::memcpy(out, &terms[run.first_term + i], sizeof(ProductTerm));
      std::copy_n(&coefficients[run.first_coefficient + i * run.couplings], run.couplings, out + 1);
    }
    run.first_coefficient = start->second;
  }
  return packed;
}

} // namespace

std::vector<Momenta> list_momenta(int twojmax) {
  std::vector<Momenta> momenta;
  for (int n1 = 0; n1 <= twojmax; ++n1) {
    for (int n2 = 0; n2 <= n1; ++n2) {
      for (int n = n1 + n2 % 2; n <= std::min(twojmax, n1 + n2); n += 2) {
        momenta.push_back({n1, n2, n});
      }
    }
  }
  return momenta;
}

int64_t product_count(int n1, int n2, int n) {
  const int h = (n1 + n2 - n) / 2;
  int64_t pairs = 0;
  for (int p1 = 0; p1 <= n1; ++p1) {
    pairs += std::max(0, std::min(n2, n + h - p1) - std::max(0, h - p1) + 1);
  }
  return pairs * pairs / 2;
}

// The entry (row, column) of Z for the largest n, and the same (m, m') for every n that has it.
template <class T>
ProductRun ProductBuilder<T>::make_run(int n1, int n2, bool same, const std::vector<int> &outputs,
                                       const Coefficients &cg, int row, int column) {
  const int top = outputs.front();
  ProductRun run{0, 0, size_of(terms_), 0, size_of(coefficients_), 0, false, size_of(targets_), 0};
  for (const int n : outputs) {
    const int p = row - (top - n) / 2;
    const int q = column - (top - n) / 2;
    if (std::min(p, q) >= 0 && std::max(p, q) <= n) {
      const int start = use_ == ProductUse::Bispectrum ? full_start(n) : half_start(n);
      targets_.push_back(start + 2 * (p * (n + 1) + q));
      ++run.couplings;
    }
  }
  // Every entry but the middle one stands for its conjugate too.
  const double mirror = 2 * row == top && 2 * column == top ? 1 : 2;
  const int h = (n1 + n2 - top) / 2;
  std::vector<double> values(run.couplings);
  for (int p1 = std::max(0, row + h - n2); p1 <= std::min(n1, row + h); ++p1) {
    for (int q1 = std::max(0, column + h - n2); q1 <= std::min(n1, column + h); ++q1) {
      const int p2 = row + h - p1;
      const int q2 = column + h - q1;
      const int left = p1 * (n1 + 1) + q1;
      const int right = p2 * (n2 + 1) + q2;
      const double swaps = same && left != right ? 2 : 1;
      for (int k = 0; k < run.couplings; ++k) {
        values[k] = mirror * swaps * cg[k][p1 * (n2 + 1) + p2] * cg[k][q1 * (n2 + 1) + q2];
      }
      if ((same && left > right) || std::ranges::all_of(values, [](double v) { return v == 0; })) {
        continue;
      }
      terms_.push_back(
          {static_cast<std::uint16_t>(16 * left), static_cast<std::uint16_t>(16 * right)});
      for (const double value : values) {
        coefficients_.push_back(static_cast<T>(value));
      }
      ++run.term_count;
    }
  }
  return run;
}

template <class T>
const typename ProductBuilder<T>::Pattern &
ProductBuilder<T>::pattern(int n1, int n2, bool same, const std::vector<int> &outputs) {
  const auto [cached, is_new] = patterns_.try_emplace({n1, n2, same, outputs});
  Pattern &runs = cached->second;
  if (!is_new) {
    return runs;
  }
  Coefficients cg(outputs.size());
  for (int k = 0; k < size_of(outputs); ++k) {
    for (int p1 = 0; p1 <= n1; ++p1) {
      for (int p2 = 0; p2 <= n2; ++p2) {
        const int p = p1 + p2 - (n1 + n2 - outputs[k]) / 2;
        cg[k].push_back(p < 0 || p > outputs[k] ? 0 : clebsch_gordan(n1, n2, outputs[k], p1, p2));
      }
    }
  }

  // A trial pass finds the shape of each run. Runs of one shape then lie side by side in the
  // tables, which keeps the CPU's branches predictable and its reads sequential.
  const int top = outputs.front();
  const auto marks = std::tuple(terms_.size(), coefficients_.size(), targets_.size());
  std::vector<std::tuple<int, int, int>> shapes;
  for (int entry = 0; entry < half_entries(top); ++entry) {
    const ProductRun run =
        make_run(n1, n2, same, outputs, cg, entry / (top + 1), entry % (top + 1));
    if (run.term_count > 0) {
      shapes.emplace_back(run.couplings, run.term_count, entry);
    }
  }
  terms_.resize(std::get<0>(marks));
  coefficients_.resize(std::get<1>(marks));
  targets_.resize(std::get<2>(marks));
  std::ranges::sort(shapes);
  for (const auto &shape : shapes) {
    const int row = std::get<2>(shape) / (top + 1);
    const int column = std::get<2>(shape) % (top + 1);
    const int projections = (2 * row - top) * kBatchKeyStride + 2 * column - top;
    runs.push_back({make_run(n1, n2, same, outputs, cg, row, column), projections});
  }
  return runs;
}

template <class T>
void ProductBuilder<T>::add(DensityMatrix left, DensityMatrix right,
                            const std::vector<int> &outputs) {
  for (int first = 0; first < size_of(outputs); first += kMaxCouplings) {
    const std::vector<int> part(outputs.begin() + first,
                                outputs.begin() +
                                    std::min(first + kMaxCouplings, size_of(outputs)));
    int first_sink = -1;
    int terms = 0;
    for (KeyedRun keyed : pattern(left.n, right.n, left == right, part)) {
      const bool own_sinks = use_ == ProductUse::Bispectrum;
      if (first_sink < 0 || (batched_ && own_sinks && terms >= kTermsPerBatch * (1 + left.n / 4))) {
        first_sink = size_of(couplings_);
        terms = 0;
        for (const int n : part) {
          couplings_.push_back({left, right, n, size_of(couplings_)});
        }
      }
      terms += keyed.run.term_count;
      keyed.run.left = left.channel * channel_size_ + full_start(left.n) + left.offset;
      keyed.run.right = right.channel * channel_size_ + full_start(right.n);
      keyed.run.first_sink = first_sink;
      if (own_sinks) {
        keyed.batch = first_sink;
      }
      runs_.push_back({keyed.run, batched_ ? keyed.batch : 0});
    }
  }
}

template <class T> ProductTable<T> ProductBuilder<T>::place(TableStore &store) {
  // Workers take batches in turn, so the costly ones go first.
  std::map<int, int64_t> costs;
  for (const KeyedRun &keyed : runs_) {
    costs[keyed.batch] += int64_t{keyed.run.term_count} * (2 + keyed.run.couplings);
  }
  if (batched_) {
    std::ranges::stable_sort(runs_, {}, [&](const KeyedRun &keyed) {
      return std::pair(-costs[keyed.batch], keyed.batch);
    });
  }
  std::vector<int> batches;
  std::vector<ProductRun> runs;
  for (int i = 0; i < size_of(runs_); ++i) {
    if (i == 0 || runs_[i].batch != runs_[i - 1].batch) {
      batches.push_back(i);
    } else {
      runs.back().is_like_next = is_continued_by(runs.back(), runs_[i].run);
    }
    runs.push_back(runs_[i].run);
  }
  batches.push_back(size_of(runs));
  if (batched_) {
    coefficients_ = pack_terms(runs, std::exchange(terms_, {}), coefficients_);
  }
  return {size_of(batches) - 1, size_of(couplings_),      store.put(batches), store.put(runs),
          store.put(terms_),    store.put(coefficients_), store.put(targets_)};
}

template class ProductBuilder<float>;
template class ProductBuilder<double>;

} // namespace torchsnap
