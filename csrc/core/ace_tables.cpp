// From the definition of a fixed ACE basis to the tables of math/ace.h.
#include <map>
#include <numeric>

#include "core/ace_reading.h"

namespace torchsnap {
namespace {

// Reading mixed radial functions from a table is faster than mixing them, while that table is not
// much wider than the splines' and all of them stay in the last cache.
constexpr int kMostWidening = 3;
constexpr std::size_t kMostPremixedBytes = 12 << 20;

// A radial function. Two that take different weights of an edge need a factor each.
struct Mixture {
  std::vector<double> coefficients;
  int edge_weight;

  auto operator<=>(const Mixture &) const = default;
};
using Mixtures = std::map<Mixture, int>; // to a position

// The definition's tables. Each is laid out for the kernels when a bond first needs it.
template <class T> class SplineTables {
public:
  SplineTables(DefinitionReader &reader, int types, bool batched)
      : read_(reader.integer("the number of spline tables", 1, int64_t{types} * types)),
        budget_(batched ? 0 : kMostPremixedBytes / (static_cast<std::size_t>(types) * types)),
        batched_(batched) {
    for (Cubics &cubics : read_) {
      cubics = read_cubics(reader);
    }
  }

  int count() const { return size_of(read_); }
  int splines(int index) const { return read_[index].splines; }
  const std::vector<T> &cubics() const { return cubics_; }

  SplineTable<T> bare(int index) {
    const auto [table, is_new] = bare_.try_emplace(index);
    return is_new ? table->second = append_table(read_[index], batched_, cubics_) : table->second;
  }

  bool is_worth_premixing(int index, int functions) const {
    return functions <= kMostWidening * splines(index) &&
           4 * sizeof(T) * functions * read_[index].bins <= budget_;
  }

  SplineTable<T> premixed(int index, const Mixtures &functions) {
    const Cubics &bare = read_[index];
    const std::size_t rows = std::size_t{4} * bare.bins;
    Cubics mixed{bare.bins, size_of(functions), bare.per_length,
                 std::vector<double>(rows * functions.size())};
    for (std::size_t row = 0; row < rows; ++row) {
      for (const auto &[function, n] : functions) {
        const std::vector<double> &weights = function.coefficients;
        mixed.numbers[row * mixed.splines + n] = std::inner_product(
            weights.begin(), weights.end(), &bare.numbers[row * bare.splines], 0.0);
      }
    }
    return append_table(mixed, batched_, cubics_);
  }

private:
  std::vector<Cubics> read_;
  std::size_t budget_; // in bytes, of one bond
  bool batched_;
  std::map<int, SplineTable<T>> bare_;
  std::vector<T> cubics_;
};

// Which spline these weights pick, or -1 if they mix several.
int bare_spline(const std::vector<double> &weights) {
  const auto one = std::ranges::find(weights, 1.0);
  const bool is_bare =
      one != weights.end() && std::ranges::count(weights, 0.0) == size_of(weights) - 1;
  return is_bare ? static_cast<int>(one - weights.begin()) : -1;
}

// Reads the bonds and functions of one centre element.
template <class T> class ElementBuilder {
public:
  using Rows = std::vector<typename MomentBuilder<T>::Row>;

  ElementBuilder(DefinitionReader &reader, int weight_count)
      : reader_(reader), moments_(weight_count) {}

  void read_bond(SplineTables<T> &tables) {
    const int table = reader_.integer("a bond's table", 0, tables.count() - 1);
    const double cutoff = reader_.positive("a bond's cutoff");
    AceBond<T> bond{{}, 0, size_of(mixing_), 0};
    Mixtures functions;
    Rows rows(reader_.integer("the number of radial functions", 0, kMaxRadials));
    for (auto &row : rows) {
      row.l = reader_.integer("l", 0, kMaxL);
      row.weight = moments_.read_weight(reader_);
      bond.lmax = std::max(bond.lmax, row.l);
      std::vector<double> weights(tables.splines(table));
      for (double &weight : weights) {
        weight = reader_.real("a radial coefficient");
      }
      row.factor = functions.try_emplace({weights, row.weight}, size_of(functions)).first->second;
    }
    const bool mixes = std::ranges::any_of(
        functions, [](const auto &f) { return bare_spline(f.first.coefficients) < 0; });
    SplineTable<T> &splines = bond;
    if (mixes && tables.is_worth_premixing(table, size_of(functions))) {
      splines = tables.premixed(table, functions);
    } else {
      splines = tables.bare(table);
      append_mixing(bond, functions, rows);
    }
    bond.cutoff = static_cast<T>(cutoff);
    moments_.add_channel(rows, bond.splines + bond.mixed);
    bonds_.push_back(bond);
  }

  Ace<T> read_functions(int features, bool batched, TableStore &store) {
    const int count = reader_.integer("the number of functions", 0, INT32_MAX);
    Ace<T> ace{moments_.place(reader_, count, features, batched, store), {}};
    ace.edge.radial.bonds = store.put(bonds_);
    ace.edge.radial.mixing = store.put(mixing_);
    ace.edge.weighted = moments_.weighted_factors(store);
    return ace;
  }

private:
  // Also points each row at the factor that holds its function: a bare spline, or a mixture.
  void append_mixing(AceBond<T> &bond, const Mixtures &functions, Rows &rows) {
    std::vector<int> factors(functions.size());
    std::set<int> taken;
    for (const auto &[function, position] : functions) {
      const std::vector<double> &weights = function.coefficients;
      factors[position] = bare_spline(weights);
      if (factors[position] >= 0 && taken.insert(factors[position]).second) {
        continue;
      }
      const int n = bond.mixed++;
      factors[position] = bond.splines + n;
      const std::size_t block = bond.first_mixing + static_cast<std::size_t>(n / kMixingBlock) *
                                                        kMixingBlock * bond.splines;
      mixing_.resize(block + static_cast<std::size_t>(kMixingBlock) * bond.splines, 0);
      for (int k = 0; k < bond.splines; ++k) {
        mixing_[block + k * kMixingBlock + n % kMixingBlock] = static_cast<T>(weights[k]);
      }
    }
    bond.mixed = (bond.mixed + kMixingBlock - 1) / kMixingBlock * kMixingBlock;
    for (auto &row : rows) {
      row.factor = factors[row.factor];
    }
  }

  DefinitionReader &reader_;
  MomentBuilder<T> moments_;
  std::vector<AceBond<T>> bonds_;
  std::vector<T> mixing_;
};

} // namespace

template <class T>
Tables<T> build_ace(DefinitionReader &reader, int weight_count, bool batched, TableStore &store) {
  const int types = reader.integer("the number of elements", 1, kMaxTypes);
  const int features = reader.integer("the number of features", 1, kMaxFeatures);
  SplineTables<T> tables(reader, types, batched);
  const auto legendre = store.put(legendre_steps<T>());

  std::vector<Ace<T>> programs;
  for (int centre = 0; centre < types; ++centre) {
    ElementBuilder<T> builder(reader, weight_count);
    for (int neighbor = 0; neighbor < types; ++neighbor) {
      builder.read_bond(tables);
    }
    programs.push_back(builder.read_functions(features, batched, store));
  }
  reader.finish();
  const Span<const T> cubics = store.put(tables.cubics());
  for (Ace<T> &program : programs) {
    program.edge.radial.tables = cubics;
    program.edge.harmonics.legendre = legendre;
  }
  std::vector<T> units(static_cast<std::size_t>(types + 1) * features, 0);
  for (std::size_t end = features; end <= units.size(); end += features) {
    units[end - 1] = 1;
  }
  return {features, types, types, programs, Part::Whole, 0, weight_count, store.put(units)};
}

template Tables<float> build_ace(DefinitionReader &, int, bool, TableStore &);
template Tables<double> build_ace(DefinitionReader &, int, bool, TableStore &);

} // namespace torchsnap
