// A descriptor's definition: one array of 64-bit words, each an integer or the bits of a double.
//
// It is what the ops take and what exported models store, so its format is versioned and stable
// (docs/dev/formats.md). The kernels' tables are derived from it and are free to change.
#pragma once

#include <bit>
#include <span>
#include <stdexcept>

#include "core/backend.h"

namespace torchsnap {

inline constexpr int kMaxTypes = 128;
inline constexpr int kMaxFeatures = 50000;

class DefinitionReader {
public:
  explicit DefinitionReader(std::span<const int64_t> words) : words_(words) {}

  int integer(const char *name, int64_t least, int64_t most) {
    const int64_t value = next(name);
    if (value < least || value > most) {
      fail(std::string(name) + " must be from " + std::to_string(least) + " to " +
           std::to_string(most) + ", got " + std::to_string(value));
    }
    return static_cast<int>(value);
  }

  bool flag(const char *name) { return integer(name, 0, 1) == 1; }

  double real(const char *name) {
    const auto value = std::bit_cast<double>(next(name));
    if (!std::isfinite(value)) {
      fail(std::string(name) + " must be finite");
    }
    return value;
  }

  double positive(const char *name) {
    const double value = real(name);
    if (value <= 0) {
      fail(std::string(name) + " must be positive");
    }
    return value;
  }

  // Guards an allocation whose size the definition states.
  void expect(int64_t words, const char *name) const {
    if (words > static_cast<int64_t>(words_.size() - position_)) {
      fail(std::string("it ends before ") + name);
    }
  }

  void finish() const {
    if (position_ != words_.size()) {
      fail("it has words left over");
    }
  }

  [[noreturn]] static void fail(const std::string &reason) {
    throw std::invalid_argument("invalid descriptor definition: " + reason);
  }

private:
  int64_t next(const char *name) {
    expect(1, name);
    return words_[position_++];
  }

  std::span<const int64_t> words_;
  std::size_t position_ = 0;
};

// Copies tables to the device that will read them, and keeps them alive.
class TableStore {
public:
  virtual ~TableStore() = default;
  virtual const void *put_bytes(const void *data, std::size_t bytes) = 0;

  template <class T> Span<const T> put(const std::vector<T> &table) {
    return Span<const T>(static_cast<const T *>(put_bytes(table.data(), sizeof(T) * table.size())));
  }
};

// `batched` cuts the tables for many workers. Throws std::invalid_argument on a bad definition.
template <class T>
Tables<T> build_tables(std::span<const int64_t> definition, bool batched, TableStore &store);

template <class T>
Tables<T> build_snap(DefinitionReader &reader, Part part, bool batched, TableStore &store);
template <class T>
Tables<T> build_ace(DefinitionReader &reader, int weight_count, bool batched, TableStore &store);
template <class T>
Tables<T> build_learned_ace(DefinitionReader &reader, Part part, int weight_count, bool batched,
                            TableStore &store);

} // namespace torchsnap
