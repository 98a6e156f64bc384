// From the definition of an ACE basis whose mixing is an argument to the tables of math/ace.h.
#include "core/ace_reading.h"

namespace torchsnap {
namespace {

template <class T>
void read_splines(LearnedRadial<T> &radial, DefinitionReader &reader, bool batched,
                  TableStore &store) {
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
}

} // namespace

template <class T>
Tables<T> build_learned_ace(DefinitionReader &reader, Part part, int weight_count, bool batched,
                            TableStore &store) {
  AceEdge<T, LearnedRadial<T>> edge;
  LearnedRadial<T> &radial = edge.radial;
  const int types = radial.types = reader.integer("the number of elements", 1, kMaxTypes);
  const int channels = reader.flag("whether the elements are embedded") ? 1 : types;
  radial.splines = reader.integer("the number of splines", 1, kMaxSplines);
  radial.functions = reader.integer("the number of radial functions", 1, kMaxRadials);
  radial.padded = (radial.functions + kMixingPadding - 1) / kMixingPadding * kMixingPadding;
  std::vector<typename MomentBuilder<T>::Row> rows;
  for (int n = 0; n < radial.functions; ++n) {
    rows.push_back({radial.splines + n, reader.integer("l", 0, kMaxL)});
    radial.lmax = std::max(radial.lmax, rows.back().l);
  }
  MomentBuilder<T> moments(weight_count);
  for (auto &row : rows) {
    row.weight = moments.read_weight(reader);
  }
  for (int channel = 0; channel < channels; ++channel) {
    moments.add_channel(rows, radial.splines + radial.padded);
  }
  if (part != Part::Invariants) {
    read_splines(radial, reader, batched, store);
    edge.harmonics.legendre = store.put(legendre_steps<T>());
    edge.weighted = moments.weighted_factors(store);
  }

  std::vector<LearnedAce<T>> programs;
  int features = moments.moment_count();
  if (part == Part::Density) {
    programs.push_back({moments.place(reader, 0, 0, batched, store), edge});
  } else {
    features = reader.integer("the number of features", 1, kMaxFeatures);
    for (int p = reader.flag("whether the centres share their functions") ? 1 : types; p > 0; --p) {
      const int count = reader.integer("the number of functions", 0, INT32_MAX);
      programs.push_back({moments.place(reader, count, features, batched, store), edge});
    }
  }
  reader.finish();
  return {features, types, types, programs, part, moments.moment_count(), weight_count};
}

template Tables<float> build_learned_ace(DefinitionReader &, Part, int, bool, TableStore &);
template Tables<double> build_learned_ace(DefinitionReader &, Part, int, bool, TableStore &);

} // namespace torchsnap
