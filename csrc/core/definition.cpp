#include "core/definition.h"

namespace torchsnap {
namespace {

constexpr int kFormatVersion = 1;
constexpr int kSnapFamily = 1;
constexpr int kAceFamily = 2;

} // namespace

template <class T>
Tables<T> build_tables(std::span<const int64_t> definition, bool batched, TableStore &store) {
  DefinitionReader reader(definition);
  reader.integer("the format version (a newer one needs a newer torchsnap)", 1, kFormatVersion);
  const int family = reader.integer("the family", kSnapFamily, kAceFamily);
  return family == kSnapFamily ? build_snap<T>(reader, batched, store)
                               : build_ace<T>(reader, batched, store);
}

template Tables<float> build_tables(std::span<const int64_t>, bool, TableStore &);
template Tables<double> build_tables(std::span<const int64_t>, bool, TableStore &);

} // namespace torchsnap
