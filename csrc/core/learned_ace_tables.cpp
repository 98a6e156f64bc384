// From the definition of an ACE basis whose mixing is an argument to the tables of math/ace.h.
#include "core/ace_reading.h"

namespace torchsnap {
namespace {

// Returns the table of each kind of bond.
template <class T>
std::vector<SplineTable<T>> read_splines(LearnedRadial<T> &radial, DefinitionReader &reader,
                                         bool batched, TableStore &store) {
  const int pairs = radial.types * radial.types;
  std::vector<T> cubics;
  std::vector<SplineTable<T>> tables(reader.integer("the number of spline tables", 1, pairs));
  for (SplineTable<T> &table : tables) {
    table = append_table(read_cubics(reader), batched, cubics);
    table.cutoff = static_cast<T>(reader.positive("a table's cutoff"));
    if (table.splines != radial.splines) {
      DefinitionReader::fail("its tables differ in their number of splines");
    }
  }
  std::vector<int> table_of(pairs);
  for (int &index : table_of) {
    index = reader.integer("a bond's table", 0, size_of(tables) - 1);
  }
  radial.tables = store.put(cubics);
  radial.spline_tables = store.put(tables);
  radial.table_of = tables.size() > 1 ? store.put(table_of) : Span<const int>();
  return tables;
}

// Compares the multiply-adds for an edge of a usual solid.
template <class T>
bool is_cheaper_on_sums(const LearnedRadial<T> &radial, int moments, bool is_embedded) {
  constexpr double neighbors = 30;
  constexpr double of_any_edge = 200; // its geometry, splines and harmonics
  // The lanes differ in their number of neighbours of each element, and all wait for the longest.
  const double waiting = is_embedded ? 1 + 1.5 * std::sqrt((radial.types - 1) / neighbors) : 1;
  const double of_sums = radial.splines * (radial.lmax + 1.0) * (radial.lmax + 1);
  const double of_centre = 1.0 * radial.types * radial.splines * moments;
  return waiting * (of_any_edge + of_sums) + of_centre / neighbors <
         of_any_edge + radial.splines * radial.functions + moments;
}

// `momenta` has the l of each radial function.
template <class T>
SumLayout<T> lay_out_sums(const LearnedRadial<T> &radial, const std::vector<int> &momenta,
                          bool is_embedded, TableStore &store) {
  std::vector<FunctionRun> runs;
  int moments = 0;
  for (int n = 0; n < radial.functions; ++n) {
    if (runs.empty() || runs.back().l != momenta[n] || runs.back().count == kFunctionRun) {
      runs.push_back({n, 0, momenta[n], moments});
    }
    ++runs.back().count;
    moments += 2 * momenta[n] + 1;
  }
  std::ranges::stable_sort(runs, {}, &FunctionRun::l);
  std::vector<int> starts;
  for (int l = 0; l <= radial.lmax + 1; ++l) {
    starts.push_back(
        static_cast<int>(std::ranges::lower_bound(runs, l, {}, &FunctionRun::l) - runs.begin()));
  }
  return {radial.types,
          radial.splines,
          (radial.lmax + 1) * (radial.lmax + 1),
          radial.padded,
          is_embedded ? 0 : moments,
          size_of(runs),
          store.put(runs),
          store.put(starts)};
}

// Each element is a channel, whose moments are the products of every spline with every harmonic.
template <class T>
ElementSums<T> place_sums(const AceEdge<T, LearnedRadial<T>> &edge, const SplineTable<T> &table,
                          const SumLayout<T> &layout, TableStore &store) {
  const int of_element = layout.splines * layout.harmonics;
  std::vector<FactorRow> rows(layout.splines);
  for (int k = 0; k < layout.splines; ++k) {
    rows[k] = factor_row(k, layout.splines, layout.harmonics, k * layout.harmonics);
  }
  count_alike_rows(rows);
  std::vector<Channel> channels;
  std::vector<int> channel_of;
  for (int z = 0; z < layout.types; ++z) {
    channels.push_back({0, layout.splines, z * of_element, 0, 0});
    channel_of.push_back(z);
  }
  ElementSums<T> sums;
  sums.expansion = {layout.types,
                    layout.splines + layout.harmonics,
                    of_element,
                    layout.types * of_element,
                    layout.splines,
                    layout.types > 1 ? store.put(channel_of) : Span<const int>(),
                    store.put(channels),
                    store.put(rows),
                    {}};
  const std::vector<AceBond<T>> bonds(layout.types, {table, 0, 0, edge.radial.lmax});
  sums.edge = {{store.put(bonds), edge.radial.tables, {}}, edge.harmonics, {}};
  sums.layout = layout;
  return sums;
}

} // namespace

template <class T>
Tables<T> build_learned_ace(DefinitionReader &reader, Part part, int weight_count, bool batched,
                            TableStore &store) {
  AceEdge<T, LearnedRadial<T>> edge;
  LearnedRadial<T> &radial = edge.radial;
  const int types = radial.types = reader.integer("the number of elements", 1, kMaxTypes);
  const bool is_embedded = reader.flag("whether the elements are embedded");
  const int channels = is_embedded ? 1 : types;
  radial.splines = reader.integer("the number of splines", 1, kMaxSplines);
  radial.functions = reader.integer("the number of radial functions", 1, kMaxRadials);
  radial.padded = (radial.functions + kMixingPadding - 1) / kMixingPadding * kMixingPadding;
  std::vector<typename MomentBuilder<T>::Row> rows;
  std::vector<int> momenta;
  for (int n = 0; n < radial.functions; ++n) {
    momenta.push_back(reader.integer("l", 0, kMaxL));
    rows.push_back({radial.splines + n, momenta.back()});
    radial.lmax = std::max(radial.lmax, rows.back().l);
  }
  MomentBuilder<T> moments(weight_count);
  for (auto &row : rows) {
    row.weight = moments.read_weight(reader);
  }
  for (int channel = 0; channel < channels; ++channel) {
    moments.add_channel(rows, radial.splines + radial.padded);
  }
  ElementSums<T> sums;
  if (part != Part::Invariants) {
    const auto tables = read_splines(radial, reader, batched, store);
    edge.harmonics.legendre = store.put(legendre_steps<T>());
    edge.weighted = moments.weighted_factors(store);
    if (tables.size() == 1 &&
        is_cheaper_on_sums(radial, moments.moment_count() / channels, is_embedded)) {
      sums = place_sums(edge, tables[0], lay_out_sums(radial, momenta, is_embedded, store), store);
    }
  }

  std::vector<LearnedAce<T>> programs;
  int features = moments.moment_count();
  if (part == Part::Density) {
    programs.push_back({{moments.place(reader, 0, 0, batched, store), edge}, sums});
  } else {
    features = reader.integer("the number of features", 1, kMaxFeatures);
    for (int p = reader.flag("whether the centres share their functions") ? 1 : types; p > 0; --p) {
      const int count = reader.integer("the number of functions", 0, INT32_MAX);
      programs.push_back({{moments.place(reader, count, features, batched, store), edge}, sums});
    }
  }
  reader.finish();
  return {features, types, types, programs, part, moments.moment_count(), weight_count};
}

template Tables<float> build_learned_ace(DefinitionReader &, Part, int, bool, TableStore &);
template Tables<double> build_learned_ace(DefinitionReader &, Part, int, bool, TableStore &);

} // namespace torchsnap
