// The state of 32 threads, and the instructions that need nothing else.
#pragma once

#include <bit>

#include "program.h"

namespace ptx {

using Register = std::array<Word, kLanes>;

struct Warp {
  int first_thread = 0; // within its block
  std::vector<Register> registers;
  std::vector<char> local;        // [lane][byte]
  std::array<int, kLanes> next{}; // each lane's next instruction
  Mask alive = 0;
  Mask waiting = 0; // at a barrier

  Mask runnable() const { return alive & ~waiting; }
};

template <class Visit> void for_lanes(Mask lanes, Visit visit) {
  if (lanes == kAllLanes) { // as vector code
#pragma GCC ivdep
    for (int lane = 0; lane < kLanes; ++lane) {
      visit(lane);
    }
    return;
  }
  for (; lanes != 0; lanes &= lanes - 1) {
    visit(std::countr_zero(lanes));
  }
}

// A value of this type, extended to a whole word.
inline Word extend(Word value, Type type) {
  const int spare = 64 - type.bits;
  return type.kind == 's' ? static_cast<Word>(static_cast<std::int64_t>(value << spare) >> spare)
                          : value << spare >> spare;
}

template <class T> T value_of(Word word) {
  if constexpr (std::is_same_v<T, double>) {
    return std::bit_cast<double>(word);
  } else if constexpr (std::is_same_v<T, float>) {
    return std::bit_cast<float>(static_cast<std::uint32_t>(word));
  } else {
    return static_cast<T>(word);
  }
}

template <class T> Word word_of(T value) {
  if constexpr (std::is_same_v<T, double>) {
    return std::bit_cast<Word>(value);
  } else if constexpr (std::is_same_v<T, float>) {
    return std::bit_cast<std::uint32_t>(value);
  } else {
    return static_cast<Word>(value);
  }
}

// Runs an instruction that reads and writes only registers.
void compute(const Instruction &instruction, Warp &warp, Mask lanes);

} // namespace ptx
