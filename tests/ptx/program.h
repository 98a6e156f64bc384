// Kernels as the interpreter holds them, read from the PTX that nvcc writes.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

namespace ptx {

using Word = std::uint64_t;
using Mask = std::uint32_t; // a bit for each lane

inline constexpr int kLanes = 32;
inline constexpr Mask kAllLanes = ~Mask{0};

// What a GPU would fail on or get wrong, or what this interpreter cannot run.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

enum class Opcode : std::uint8_t {
  Abs,
  Add,
  And,
  Atomic,
  Barrier,
  Branch,
  Convert,
  CopySign,
  Divide,
  Exp2,
  ExtractBits,
  Fma,
  InsertBits,
  Load,
  Max,
  Min,
  Move,
  Multiply,
  Negate,
  Not,
  Or,
  Pack,
  PopCount,
  Reciprocal,
  Remainder,
  Return,
  Select,
  Compare,
  ShiftLeft,
  ShiftRight,
  Shuffle,
  Sqrt,
  Store,
  Subtract,
  Unpack,
  Vote,
  Xor,
};

enum class Space : std::uint8_t { None, Global, Shared, Parameter, Local };
enum class Relation : std::uint8_t { Equal, Unequal, Less, AtMost, Greater, AtLeast };
enum class Rounding : std::uint8_t { None, Down, Nearest, ToZero };

struct Type {
  char kind = 0; // b, u, s or f
  int bits = 0;

  bool is_real() const { return kind == 'f'; }
};

struct Instruction {
  Opcode opcode{};
  Type type, source_type; // the second is that of a conversion's input
  Space space = Space::None;
  Relation relation{};
  bool if_unordered = false; // the result of a comparison with NaN
  Rounding rounding = Rounding::None;
  bool is_wide = false;
  bool saturates = false; // a real result is held between 0 and 1
  bool exchanges = false; // an atomic that does not add
  int width = 1;          // of a vector access
  int guard = -1;         // the predicate's register
  bool guard_is_negated = false;
  int target = 0; // of a branch
  int operand_count = 0;
  std::array<int, 6> operands{}; // registers, the results first
  int address = -1;              // the register that an access adds `offset` to
  std::int64_t offset = 0;
  int line = 0;
};

struct Kernel {
  struct Parameter {
    int offset, bytes;
  };

  std::string name;
  std::vector<Instruction> code;
  std::vector<Parameter> parameters;
  int parameter_bytes = 0;
  int local_bytes = 0;
  int most_threads = 1024;
  // Literals and special registers such as %tid.x are registers too.
  std::map<std::string, int> registers;
  std::vector<std::pair<int, Word>> literals;

  int shared_limit = 48 << 10;
  std::int64_t launches = 0;
};

// Calls of functions are inlined.
std::vector<Kernel> read_kernels(const std::string &path);

} // namespace ptx
