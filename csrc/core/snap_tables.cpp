// From a SNAP definition to the tables of math/snap.h.
//
// B / (n + 1) is symmetric in its three (n, channel) matrices. The forward table uses that to form
// each triple from whichever two matrices share most products, and the adjoint to get Y from Z.
#include <array>
#include <numeric>
#include <set>

#include "core/snap_products.h"

namespace torchsnap {
namespace {

constexpr int kMaxTwojmax = 20;

struct SnapSettings {
  Part part = Part::Whole;
  int types = 0; // centres have one more type, for points that are not atoms
  int twojmax = 0;
  int channels = 0;
  bool subtract_lone = false;
  bool normalise = false;
  bool self_in_all = false;
  std::vector<int> channel_of;
};

using Triple = std::array<DensityMatrix, 3>;

struct Column {
  Triple matrices;
  double scale; // of the symmetric B / (n + 1)
};

Triple sorted(Triple triple) {
  std::ranges::sort(triple);
  return triple;
}

std::vector<Column> list_columns(const SnapSettings &settings) {
  const std::vector<Momenta> momenta = list_momenta(settings.twojmax);
  const int channels = settings.channels;
  const int blocks = channels * channels * channels;
  if (int64_t{blocks} * size_of(momenta) > kMaxFeatures) {
    DefinitionReader::fail("it has more than " + std::to_string(kMaxFeatures) + " features");
  }
  std::vector<Column> columns;
  for (int block = 0; block < blocks; ++block) {
    for (const auto &[n1, n2, n] : momenta) {
      const Triple matrices{{{n1, block / channels / channels},
                             {n2, block / channels % channels},
                             {n, block % channels}}};
      columns.push_back({matrices, settings.normalise ? 1.0 : n + 1.0});
    }
  }
  return columns;
}

using PairOutputs = std::map<std::pair<int, int>, std::set<int, std::greater<>>>;

// Multiply-adds: four for each product that the largest n needs, and two for each use of one.
int64_t pair_cost(const PairOutputs &pairs, const std::pair<int, int> &pair) {
  const auto &outputs = pairs.at(pair);
  int64_t cost = 0;
  for (const int n : outputs) {
    cost += (n == *outputs.begin() ? 6 : 2) * product_count(pair.first, pair.second, n);
  }
  return pair.first == pair.second ? cost / 2 : cost;
}

// Each triple goes, largest first, to the pair of its matrices where it adds least.
PairOutputs choose_pairs(int twojmax) {
  std::vector<Momenta> momenta = list_momenta(twojmax);
  std::ranges::stable_sort(momenta, std::greater{},
                           [](const Momenta &m) { return product_count(m[0], m[1], m[2]); });
  PairOutputs pairs;
  for (const auto &[n1, n2, n] : momenta) {
    Momenta best{};
    int64_t least = INT64_MAX;
    for (const Momenta &choice : {Momenta{n1, n2, n}, Momenta{n, n2, n1}, Momenta{n, n1, n2}}) {
      const std::pair pair(choice[0], choice[1]);
      auto &outputs = pairs[pair];
      const int64_t before = pair_cost(pairs, pair);
      outputs.insert(choice[2]);
      const int64_t added = pair_cost(pairs, pair) - before;
      outputs.erase(choice[2]);
      if (added < least) {
        least = added;
        best = choice;
      }
    }
    pairs[{best[0], best[1]}].insert(best[2]);
  }
  return pairs;
}

PairOutputs all_pairs(int twojmax) {
  PairOutputs pairs;
  for (int n1 = 0; n1 <= twojmax; ++n1) {
    for (int n2 = 0; n2 <= n1; ++n2) {
      for (int n = n1 - n2; n <= std::min(twojmax, n1 + n2); n += 2) {
        pairs[{n1, n2}].insert(n);
      }
    }
  }
  return pairs;
}

template <class T>
void add_pairs(ProductBuilder<T> &builder, const PairOutputs &pairs, int channels) {
  for (const auto &[pair, outputs] : pairs) {
    for (int left = 0; left < channels; ++left) {
      for (int right = 0; right < (pair.first == pair.second ? left + 1 : channels); ++right) {
        builder.add({pair.first, left}, {pair.second, right}, {outputs.begin(), outputs.end()});
      }
    }
  }
}

template <class T>
void build_forward(Snap<T> &snap, const SnapSettings &settings, const std::vector<Column> &columns,
                   bool batched, TableStore &store) {
  const int channels = settings.channels;
  ProductBuilder<T> builder(settings.twojmax, ProductUse::Bispectrum, batched);
  add_pairs(builder, choose_pairs(settings.twojmax), channels);

  // With several channels a triple can arise in more than one arrangement; the first is used.
  struct Source {
    Triple matrices;
    std::vector<int> sums;
  };
  std::map<Triple, Source> sources;
  for (const Coupling &coupling : builder.couplings()) {
    for (int channel = 0; channel < channels; ++channel) {
      const Triple matrices{coupling.left, coupling.right, DensityMatrix{coupling.n, channel}};
      Source &source = sources.try_emplace(sorted(matrices), Source{matrices, {}}).first->second;
      if (source.matrices == matrices) {
        source.sums.push_back(coupling.sink * channels + channel);
      }
    }
  }
  SparseBuilder to_features(size_of(columns), size_of(builder.couplings()) * channels);
  for (int k = 0; k < size_of(columns); ++k) {
    const Source &source = sources.at(sorted(columns[k].matrices));
    for (const int sum : source.sums) {
      to_features.add(k, sum, columns[k].scale / (source.matrices[2].n + 1));
    }
  }
  snap.forward = builder.place(store);
  snap.to_features = to_features.place<T>(store);
}

// The derivative of a column by one of its matrices is Z of the other two.
template <class T>
std::vector<std::vector<Segment<T>>> build_backward(Snap<T> &snap, const SnapSettings &settings,
                                                    const std::vector<Column> &columns,
                                                    bool batched, TableStore &store) {
  const int channels = settings.channels;
  ProductBuilder<T> builder(settings.twojmax, ProductUse::Adjoint, batched);
  add_pairs(builder, all_pairs(settings.twojmax), channels);
  std::map<std::tuple<DensityMatrix, DensityMatrix, int>, int> sinks;
  std::vector<int> shifts;
  for (const Coupling &coupling : builder.couplings()) {
    sinks[{coupling.left, coupling.right, coupling.n}] = coupling.sink;
    shifts.push_back(snap.product_count - half_start(coupling.n));
    snap.product_count += 2 * half_entries(coupling.n);
  }

  SparseBuilder to_weights(size_of(shifts) * channels, size_of(columns));
  std::vector<std::vector<Segment<T>>> segments(channels);
  std::vector<Segment<T>> of_features;
  for (int k = 0; k < size_of(columns); ++k) {
    const Triple &matrices = columns[k].matrices;
    for (const DensityMatrix &matrix : std::set(matrices.begin(), matrices.end())) {
      std::vector<DensityMatrix> others(matrices.begin(), matrices.end());
      others.erase(std::ranges::find(others, matrix));
      const int sink =
          sinks.at({std::max(others[0], others[1]), std::min(others[0], others[1]), matrix.n});
      const auto repeats = static_cast<double>(std::ranges::count(matrices, matrix));
      const double scale = repeats * columns[k].scale / (matrix.n + 1);
      to_weights.add(sink * channels + matrix.channel, k, scale);
      const int start = half_start(matrix.n);
      segments[matrix.channel].push_back(
          {k, shifts[sink] + start, start, (matrix.n + 1) * (matrix.n + 1), static_cast<T>(scale)});
      if (size_of(of_features) == k) {
        Segment<T> &of_feature = of_features.emplace_back(segments[matrix.channel].back());
        of_feature.basis += matrix.channel * half_start(settings.twojmax + 1);
        of_feature.scale = static_cast<T>(scale / repeats);
      }
    }
  }
  snap.backward = builder.place(store);
  snap.to_weights = to_weights.place<T>(store);
  snap.feature_segments = store.put(of_features);
  snap.product_shifts = store.put(shifts);
  return segments;
}

template <class T>
void build_wigner_entries(SnapEdge<T> &edge, const MomentLayout &layout, TableStore &store) {
  const auto sign = [](int power) { return T(std::clamp(-power, -1, 1)); };
  std::vector<WignerEntry<T>> entries;
  std::vector<T> series;
  std::map<std::array<int, 3>, int> known; // by the two powers and the length of the series
  int place = 0;
  for (const auto &[power_a, power_b, terms] : wigner_series(edge.twojmax)) {
    const int s = std::abs(power_a);
    const int t = std::abs(power_b);
    const auto [first_twin, is_new] = known.try_emplace({s, t, size_of(terms)}, size_of(entries));
    if (is_new) {
      const int first = size_of(series);
      series.insert(series.end(), terms.begin(), terms.end());
      entries.push_back({layout.first_factors[s], std::max(2 * t - 1, 0), first, size_of(series),
                         s == 0 ? 1 : 2, t == 0 ? 1 : 2, sign(power_a), sign(power_b), place, -1, 0,
                         0});
    } else {
      // An earlier entry has the same powers and, up to its sign, the same series, so this is its
      // twin. If it has conj(a^s) where that entry has a^s, its imaginary part changes sign too.
      WignerEntry<T> &entry = entries[first_twin->second];
      entry.twin = place;
      entry.twin_re = terms.back() * series[entry.end_term - 1] > 0 ? 1 : -1;
      entry.twin_im = entry.twin_re * entry.sign_a * sign(power_a);
    }
    place += 2;
  }
  edge.entry_count = size_of(entries);
  edge.entries = store.put(entries);
  edge.series = store.put(series);
}

template <class T>
void build_expansion(Snap<T> &snap, const SnapSettings &settings,
                     const std::vector<std::vector<Segment<T>>> &by_channel, bool batched,
                     TableStore &store) {
  const MomentLayout layout = snap_moment_layout(settings.twojmax);
  std::vector<Channel> channels;
  std::vector<Segment<T>> segments;
  for (const auto &of_channel : by_channel) {
    channels.push_back({0, size_of(layout.rows), size_of(channels) * layout.moment_count, 0, 0});
    append_segments(of_channel, channels.back(), batched, segments);
  }
  build_wigner_entries(snap.edge, layout, store);
  snap.to_density = moments_to_density(settings.twojmax, layout.summed_at).place<T>(store);
  std::vector<int> as_read(layout.moment_count);
  std::iota(as_read.begin(), as_read.end(), 0);
  snap.to_moments = moments_to_density(settings.twojmax, as_read).transposed().place<T>(store);
  snap.expansion = {settings.channels,
                    layout.factor_count,
                    half_start(settings.twojmax + 1),
                    settings.channels * layout.moment_count,
                    size_of(layout.rows),
                    settings.channels > 1 ? store.put(settings.channel_of) : Span<const int>(),
                    store.put(channels),
                    store.put(layout.rows),
                    store.put(segments)};
}

template <class T>
void build_self_terms(Snap<T> &snap, const SnapSettings &settings,
                      const std::vector<Column> &columns, TableStore &store) {
  std::vector<MirrorEntry<T>> mirror;
  for (int n = 0; n <= settings.twojmax; ++n) {
    for (int i = 0; i < half_entries(n); ++i) {
      const int p = i / (n + 1);
      const int q = i % (n + 1);
      mirror.push_back({full_start(n) + 2 * i, full_start(n + 1) - 2 * (i + 1),
                        T((p + q) % 2 == 0 ? 1 : -1), T(p == q ? 1 : 0)});
    }
  }
  std::vector<T> self_terms;
  std::vector<T> baseline;
  for (const int centre_channel : settings.channel_of) {
    const auto has_self = [&](int channel) {
      return settings.self_in_all || channel == centre_channel;
    };
    for (int channel = 0; channel < settings.channels; ++channel) {
      // A density that is given has its self term already.
      self_terms.push_back(has_self(channel) && !starts_from_density(settings.part) ? 1 : 0);
    }
    for (const Column &column : columns) {
      const bool lone = std::ranges::all_of(column.matrices, has_self, &DensityMatrix::channel);
      baseline.push_back(static_cast<T>(lone ? column.scale : 0));
    }
  }
  snap.half_size = half_start(settings.twojmax + 1);
  snap.full_size = full_start(settings.twojmax + 1);
  snap.mirror = store.put(mirror);
  snap.self_terms = store.put(self_terms);
  snap.baseline = settings.subtract_lone && settings.part != Part::Density ? store.put(baseline)
                                                                           : Span<const T>();
}

template <class T> void read_edge(SnapEdge<T> &edge, DefinitionReader &reader, TableStore &store) {
  edge.rfac0 = static_cast<T>(reader.positive("rfac0"));
  edge.rmin0 = static_cast<T>(reader.real("rmin0"));
  edge.outer_switch = reader.flag("switchflag");
  edge.inner_switch = reader.flag("switchinnerflag");
  std::vector<SnapPair<T>> pairs;
  std::set<std::array<double, 4>> distinct;
  for (int i = 0; i < (edge.types + 1) * edge.types; ++i) {
    const std::array<double, 4> pair{reader.real("a cutoff"), reader.real("a weight"),
                                     reader.real("sinner"), reader.positive("dinner")};
    distinct.insert(pair);
    pairs.push_back({T(pair[0]), T(pair[1]), T(pair[2]), T(1 / pair[3])});
  }
  edge.same_for_all = distinct.size() == 1;
  edge.pairs = store.put(pairs);
}

} // namespace

template <class T>
Tables<T> build_snap(DefinitionReader &reader, Part part, bool batched, TableStore &store) {
  SnapSettings settings;
  settings.part = part;
  settings.types = reader.integer("the number of elements", 1, kMaxTypes);
  settings.twojmax = reader.integer("twojmax", 0, kMaxTwojmax);
  settings.channels = reader.integer("the number of chem channels", 1, kMaxTypes);
  settings.subtract_lone = reader.flag("bzeroflag");
  settings.normalise = reader.flag("bnormflag");
  settings.self_in_all = reader.flag("wselfallflag");
  for (int type = 0; type <= settings.types; ++type) {
    settings.channel_of.push_back(reader.integer("a chem channel", 0, settings.channels - 1));
  }
  Snap<T> snap;
  snap.edge.twojmax = settings.twojmax;
  snap.edge.types = settings.types;
  read_edge(snap.edge, reader, store);
  reader.finish();

  const std::vector<Column> columns = list_columns(settings);
  build_self_terms(snap, settings, columns, store);
  const int densities = settings.channels * snap.half_size;
  Tables<T> tables{size_of(columns), settings.types + 1, settings.types, {}, part, densities};
  if (part == Part::Coupled) {
    std::vector<SnapCoupled<T>> coupled(1);
    coupled[0].snap = snap;
    coupled[0].snap.expansion.channel_count = settings.channels;
    tables.feature_count = build_coupled(coupled[0], settings.twojmax, batched, store);
    tables.programs = coupled;
    return tables;
  }
  std::vector<std::vector<Segment<T>>> segments(settings.channels);
  if (part == Part::Density) {
    tables.feature_count = densities;
  } else {
    build_forward(snap, settings, columns, batched, store);
    segments = build_backward(snap, settings, columns, batched, store);
  }
  build_expansion(snap, settings, segments, batched, store);
  tables.programs = std::vector{snap};
  return tables;
}

template Tables<float> build_snap(DefinitionReader &, Part, bool, TableStore &);
template Tables<double> build_snap(DefinitionReader &, Part, bool, TableStore &);

} // namespace torchsnap
