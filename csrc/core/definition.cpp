#include "core/definition.h"

namespace torchsnap {
namespace {

constexpr int kFormatVersion = 2;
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
  if (family == kAceFamily) {
    return build_ace<T>(reader, batched, store);
  }
  return family == kSnapFamily ? build_snap<T>(reader, part, batched, store)
                               : build_learned_ace<T>(reader, part, batched, store);
}

template Tables<float> build_tables(std::span<const int64_t>, bool, TableStore &);
template Tables<double> build_tables(std::span<const int64_t>, bool, TableStore &);

} // namespace torchsnap
