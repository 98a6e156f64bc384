// From an ACE definition to the tables of math/ace.h.
#include <cstdlib>
#include <map>

#include "core/ace_products.h"

namespace torchsnap {
namespace {

constexpr int kMaxL = 24;
constexpr int kMaxSplines = 256;
constexpr int kMaxRadials = 4096;
constexpr int kMaxBins = 1000000;

// Reads values and slopes at the nodes 1 .. bins, and appends the cubic of each bin.
template <class T> AceBond<T> read_table(DefinitionReader &reader, std::vector<T> &tables) {
  AceBond<T> bond{};
  bond.bins = reader.integer("the number of spline bins", 2, kMaxBins);
  bond.splines = reader.integer("the number of splines", 1, kMaxSplines);
  const double per_length = reader.positive("the spline density");
  bond.bins_per_length = static_cast<T>(per_length);
  bond.table = static_cast<int64_t>(tables.size());
  const std::size_t splines = bond.splines;
  reader.expect(2 * int64_t{bond.bins} * bond.splines, "the end of a spline table");
  std::vector<double> nodes(2 * splines * bond.bins);
  for (double &value : nodes) {
    value = reader.real("a spline value");
  }
  for (int bin = 0; bin < bond.bins; ++bin) {
    for (std::size_t k = 0; k < splines; ++k) {
      const double *low = &nodes[2 * (std::max(bin - 1, 0) * splines + k)];
      const double *high = low + 2 * splines;
      const double rise = high[0] - low[0];
      const double c1 = low[1] / per_length;
      const double c2 = 3 * rise - 2 * c1 - high[1] / per_length;
      const double c3 = -2 * rise + c1 + high[1] / per_length;
      // PACE has no bin 0. The cubic of bin 1 is continued into it, so results stay finite.
      const double t = bin == 0 ? -1 : 0;
      tables.insert(tables.end(), {T(((c3 * t + c2) * t + c1) * t + low[0]),
                                   T((3 * c3 * t + 2 * c2) * t + c1), T(3 * c3 * t + c2), T(c3)});
    }
  }
  tables.resize(tables.size() + 4 * splines + kTablePadding, 0);
  return bond;
}

template <class T> std::vector<LegendreStep<T>> legendre_steps() {
  std::vector<LegendreStep<T>> steps;
  double diagonal = 1;
  for (int l = 0; l <= kMaxL + 1; ++l) {
    for (int m = 0; m < l; ++m) {
      const double up = std::sqrt((4.0 * l * l - 1) / (l * l - m * m));
      const double down =
          std::sqrt(((l - 1.0) * (l - 1) - m * m) / std::abs(4.0 * (l - 1) * (l - 1) - 1));
      steps.push_back({T(up), T(up * down)});
    }
    steps.push_back({T(diagonal), 0});
    diagonal *= -std::sqrt((2.0 * l + 3) / (2.0 * l + 2));
  }
  return steps;
}

// Reads the bonds and functions of one centre element.
template <class T> class ElementBuilder {
public:
  explicit ElementBuilder(DefinitionReader &reader) : reader_(reader) {}

  void read_bond(const std::vector<AceBond<T>> &tables) {
    AceBond<T> bond = tables[reader_.integer("a bond's table", 0, size_of(tables) - 1)];
    bond.cutoff = static_cast<T>(reader_.positive("a bond's cutoff"));
    bond.first_mixing = size_of(mixing_);
    Channel channel{size_of(rows_), 0, ace_.expansion.moment_count, 0, 0};
    std::map<std::vector<T>, int> known;
    int moments = 0;
    radials_.emplace_back();
    for (int count = reader_.integer("the number of radial functions", 0, kMaxRadials); count > 0;
         --count) {
      const int l = reader_.integer("l", 0, kMaxL);
      bond.lmax = std::max(bond.lmax, l);
      rows_.push_back({read_mixing(bond, known), l * l, 2 * l + 1, moments});
      radials_.back().push_back({l, size_of(basis_)});
      for (int m = 0; m <= l; ++m) {
        basis_.push_back({channel.first_moment + moments + std::max(2 * m - 1, 0), m == 0 ? 1 : 2,
                          size_of(channels_)});
      }
      moments += 2 * l + 1;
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
    const int radials = bond.splines + bond.mixed;
    channel.end_row = size_of(rows_);
    for (int r = channel.first_row; r < channel.end_row; ++r) {
      rows_[r].right += radials;
    }
    Expansion<T> &expansion = ace_.expansion;
    expansion.factor_count =
        std::max(expansion.factor_count, radials + (bond.lmax + 1) * (bond.lmax + 1));
    expansion.channel_basis = std::max(expansion.channel_basis, moments);
    expansion.row_count = std::max(expansion.row_count, channel.end_row - channel.first_row);
    expansion.moment_count += moments;
    channels_.push_back(channel);
    bonds_.push_back(bond);
  }

  Ace<T> read_functions(int features, bool batched, TableStore &store) {
    ProductGraph graph(basis_);
    for (int count = reader_.integer("the number of functions", 0, INT32_MAX); count > 0; --count) {
      read_function(graph, features);
    }
    Expansion<T> &expansion = ace_.expansion;
    expansion.moment_count += 1;
    expansion.channel_count = size_of(channels_);
    auto by_channel = graph.place(ace_, features, batched, store);
    std::vector<Segment<T>> segments;
    std::vector<int> channel_of;
    for (int c = 0; c < size_of(channels_); ++c) {
      channel_of.push_back(c);
      for (Segment<T> &segment : by_channel[c]) {
        segment.basis -= channels_[c].first_moment;
      }
      append_segments(by_channel[c], channels_[c], segments);
    }
    expansion.channel_of = channels_.size() > 1 ? store.put(channel_of) : Span<const int>();
    expansion.channels = store.put(channels_);
    expansion.rows = store.put(rows_);
    expansion.segments = store.put(segments);
    ace_.edge.bonds = store.put(bonds_);
    ace_.edge.mixing = store.put(mixing_);
    return ace_;
  }

private:
  struct Radial {
    int l, first_basis;
  };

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

  void read_function(ProductGraph &graph, int features) {
    const int feature = reader_.integer("a function's feature", 0, features - 1);
    const bool imaginary = reader_.flag("a function's parity");
    std::vector<Radial> radials(reader_.integer("a function's rank", 1, kMaxRank));
    for (Radial &radial : radials) {
      const auto &known = radials_[reader_.integer("a factor's element", 0, size_of(radials_) - 1)];
      radial = known[reader_.integer("a factor's radial function", 0, size_of(known) - 1)];
    }
    std::vector<Factor> factors(radials.size());
    for (int rows = reader_.integer("a function's row count", 0, INT32_MAX); rows > 0; --rows) {
      double sign = 1;
      for (int t = 0; t < size_of(radials); ++t) {
        // A[-m] = (-1)^m conj(A[m])
        const int m = reader_.integer("m", -radials[t].l, radials[t].l);
        factors[t] = {radials[t].first_basis + std::abs(m), m < 0};
        sign *= m < 0 && m % 2 != 0 ? -1 : 1;
      }
      graph.add(feature, factors, sign * reader_.real("a coupling coefficient"), imaginary);
    }
  }

  DefinitionReader &reader_;
  Ace<T> ace_;
  std::vector<AceBond<T>> bonds_;
  std::vector<T> mixing_;
  std::vector<Channel> channels_;
  std::vector<FactorRow> rows_;
  std::vector<BasisFunction> basis_;
  std::vector<std::vector<Radial>> radials_;
};

} // namespace

template <class T> Tables<T> build_ace(DefinitionReader &reader, bool batched, TableStore &store) {
  const int types = reader.integer("the number of elements", 1, kMaxTypes);
  const int features = reader.integer("the number of features", 1, kMaxFeatures);
  std::vector<T> cubics;
  std::vector<AceBond<T>> tables(
      reader.integer("the number of spline tables", 1, int64_t{types} * types));
  for (AceBond<T> &table : tables) {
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
    programs.back().edge.tables = placed_cubics;
    programs.back().edge.legendre = legendre;
  }
  reader.finish();
  return {features, types, types, programs};
}

template Tables<float> build_ace(DefinitionReader &, bool, TableStore &);
template Tables<double> build_ace(DefinitionReader &, bool, TableStore &);

} // namespace torchsnap
