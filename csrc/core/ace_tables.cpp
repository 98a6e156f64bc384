// From the definition of a fixed ACE basis to the tables of math/ace.h.
#include <map>

#include "core/ace_reading.h"

namespace torchsnap {
namespace {

// Reads the bonds and functions of one centre element.
template <class T> class ElementBuilder {
public:
  explicit ElementBuilder(DefinitionReader &reader) : reader_(reader) {}

  void read_bond(const std::vector<SplineTable<T>> &tables) {
    AceBond<T> bond{tables[reader_.integer("a bond's table", 0, size_of(tables) - 1)], 0,
                    size_of(mixing_), 0};
    bond.cutoff = static_cast<T>(reader_.positive("a bond's cutoff"));
    std::map<std::vector<T>, int> known;
    std::vector<typename MomentBuilder<T>::Row> rows;
    for (int count = reader_.integer("the number of radial functions", 0, kMaxRadials); count > 0;
         --count) {
      const int l = reader_.integer("l", 0, kMaxL);
      bond.lmax = std::max(bond.lmax, l);
      rows.push_back({read_mixing(bond, known), l});
    }
    bond.mixed = (bond.mixed + kMixingBlock - 1) / kMixingBlock * kMixingBlock;
    mixing_.resize(bond.first_mixing + static_cast<std::size_t>(bond.mixed) * bond.splines, 0);
    for (const auto &[weights, factor] : known) {
      const int n = factor - bond.splines;
      for (int k = 0; k < bond.splines; ++k) {
        const int row = n / kMixingBlock * bond.splines + k;
        mixing_[bond.first_mixing + row * kMixingBlock + n % kMixingBlock] = weights[k];
      }
    }
    moments_.add_channel(rows, bond.splines + bond.mixed);
    bonds_.push_back(bond);
  }

  Ace<T> read_functions(int features, bool batched, TableStore &store) {
    const int count = reader_.integer("the number of functions", 0, INT32_MAX);
    Ace<T> ace{moments_.place(reader_, count, features, batched, store), {}};
    ace.edge.radial.bonds = store.put(bonds_);
    ace.edge.radial.mixing = store.put(mixing_);
    return ace;
  }

private:
  // Returns the factor that holds this radial function: a bare spline, or a mixture of them.
  int read_mixing(AceBond<T> &bond, std::map<std::vector<T>, int> &known) {
    std::vector<T> weights(bond.splines);
    for (T &weight : weights) {
      weight = static_cast<T>(reader_.real("a radial coefficient"));
    }
    const auto one = std::ranges::find(weights, T(1));
    if (one != weights.end() && std::ranges::count(weights, T(0)) == bond.splines - 1) {
      return static_cast<int>(one - weights.begin());
    }
    const auto [factor, is_new] = known.try_emplace(weights, bond.splines + bond.mixed);
    bond.mixed += is_new ? 1 : 0;
    return factor->second;
  }

  DefinitionReader &reader_;
  MomentBuilder<T> moments_;
  std::vector<AceBond<T>> bonds_;
  std::vector<T> mixing_;
};

} // namespace

template <class T> Tables<T> build_ace(DefinitionReader &reader, bool batched, TableStore &store) {
  const int types = reader.integer("the number of elements", 1, kMaxTypes);
  const int features = reader.integer("the number of features", 1, kMaxFeatures);
  std::vector<T> cubics;
  std::vector<SplineTable<T>> tables(
      reader.integer("the number of spline tables", 1, int64_t{types} * types));
  for (SplineTable<T> &table : tables) {
    table = read_table(reader, cubics);
  }
  const Span<const T> placed_cubics = store.put(cubics);
  const auto legendre = store.put(legendre_steps<T>());

  std::vector<Ace<T>> programs;
  for (int centre = 0; centre < types; ++centre) {
    ElementBuilder<T> builder(reader);
    for (int neighbor = 0; neighbor < types; ++neighbor) {
      builder.read_bond(tables);
    }
    programs.push_back(builder.read_functions(features, batched, store));
    programs.back().edge.radial.tables = placed_cubics;
    programs.back().edge.harmonics.legendre = legendre;
  }
  reader.finish();
  return {features, types, types, programs};
}

template Tables<float> build_ace(DefinitionReader &, bool, TableStore &);
template Tables<double> build_ace(DefinitionReader &, bool, TableStore &);

} // namespace torchsnap
