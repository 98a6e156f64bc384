#include "core/definition.h"

namespace torchsnap {
namespace {

constexpr int kFormatVersion = 2;
constexpr int kSnapFamily = 1;
constexpr int kAceFamily = 2;
constexpr int kLearnedAceFamily = 3;

} // namespace

template <class T>
Tables<T> build_tables(std::span<const int64_t> definition, bool batched, TableStore &store) {
  DefinitionReader reader(definition);
  const int version =
      reader.integer("the format version (a newer one needs a newer torchsnap)", 1, kFormatVersion);
  const int family =
      reader.integer("the family", kSnapFamily, version == 1 ? kAceFamily : kLearnedAceFamily);
  const Part last = family == kSnapFamily  ? Part::Coupled
                    : family == kAceFamily ? Part::Whole
                                           : Part::Invariants;
  const auto part = version == 1
                        ? Part::Whole
                        : static_cast<Part>(reader.integer("the part", 0, static_cast<int>(last)));
  if (family == kAceFamily) {
    return build_ace<T>(reader, batched, store);
  }
  return family == kSnapFamily ? build_snap<T>(reader, part, batched, store)
                               : build_learned_ace<T>(reader, part, batched, store);
}

template Tables<float> build_tables(std::span<const int64_t>, bool, TableStore &);
template Tables<double> build_tables(std::span<const int64_t>, bool, TableStore &);

} // namespace torchsnap
