#include "core/definition.h"

namespace torchsnap {
namespace {

constexpr int kFormatVersion = 3;
constexpr int kMaxEdgeWeights = 256;
constexpr int kSnapFamily = 1;
constexpr int kAceFamily = 2;
constexpr int kLearnedAceFamily = 3;
constexpr int kZblFamily = 4;

template <class T> Tables<T> build_zbl(DefinitionReader &reader, TableStore &store) {
  Zbl<T> zbl;
  zbl.types = reader.integer("the number of elements", 1, kMaxTypes);
  for (int i = 0; i < kScreeningTerms; ++i) {
    zbl.weights[i] = static_cast<T>(reader.real("a screening weight"));
    zbl.rates[i] = static_cast<T>(reader.positive("a screening rate"));
  }
  std::vector<ZblPair<T>> pairs(static_cast<std::size_t>(zbl.types) * zbl.types);
  for (ZblPair<T> &pair : pairs) {
    for (T *value : {&pair.strength, &pair.per_length, &pair.a, &pair.b, &pair.shift, &pair.inner,
                     &pair.outer}) {
      *value = static_cast<T>(reader.real("a ZBL parameter"));
    }
  }
  reader.finish();
  zbl.pairs = store.put(pairs);
  return {1, zbl.types, zbl.types, std::vector{zbl}};
}

} // namespace

template <class T>
Tables<T> build_tables(std::span<const int64_t> definition, bool batched, TableStore &store) {
  DefinitionReader reader(definition);
  const int version =
      reader.integer("the format version (a newer one needs a newer torchsnap)", 1, kFormatVersion);
  const int family =
      reader.integer("the family", kSnapFamily, version == 1 ? kAceFamily : kZblFamily);
  const Part last = family == kSnapFamily         ? Part::Coupled
                    : family == kLearnedAceFamily ? Part::Invariants
                                                  : Part::Whole;
  const auto part = version == 1
                        ? Part::Whole
                        : static_cast<Part>(reader.integer("the part", 0, static_cast<int>(last)));
  if (family == kZblFamily) {
    return build_zbl<T>(reader, store);
  }
  if (family == kSnapFamily) {
    Tables<T> tables = build_snap<T>(reader, part, batched, store);
    tables.weight_count = 1;
    return tables;
  }
  const int weight_count =
      version < 3 ? 0 : reader.integer("the number of an edge's weights", 0, kMaxEdgeWeights);
  return family == kAceFamily ? build_ace<T>(reader, weight_count, batched, store)
                              : build_learned_ace<T>(reader, part, weight_count, batched, store);
}

template Tables<float> build_tables(std::span<const int64_t>, bool, TableStore &);
template Tables<double> build_tables(std::span<const int64_t>, bool, TableStore &);

} // namespace torchsnap
