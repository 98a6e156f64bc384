// The bits of a register above its type's are arbitrary, so every reader cuts them off.
#include "warp.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace ptx {
namespace {

struct Operands {
  const Instruction &instruction;
  Warp &warp;
  Mask lanes;

  Word *operator[](int index) const { return warp.registers[instruction.operands[index]].data(); }

  // result = formula(a, b, c), with the first three inputs read as T.
  template <class T, class Formula> void map(Formula formula) const {
    Word *result = (*this)[0];
    const Word *a = (*this)[1];
    const Word *b = (*this)[2];
    const Word *c = (*this)[3];
    for_lanes(lanes, [&](int l) {
      result[l] = word_of(formula(value_of<T>(a[l]), value_of<T>(b[l]), value_of<T>(c[l])));
    });
  }
};

template <class T> void compare(const Operands &operands) {
  const bool if_unordered = operands.instruction.if_unordered;
  const auto by = [&](auto holds) {
    operands.map<T>([&](T a, T b, T) { return a != a || b != b ? if_unordered : holds(a, b); });
  };
  switch (operands.instruction.relation) {
  case Relation::Equal:
    return by(std::equal_to<T>());
  case Relation::Unequal:
    return by(std::not_equal_to<T>());
  case Relation::Less:
    return by(std::less<T>());
  case Relation::AtMost:
    return by(std::less_equal<T>());
  case Relation::Greater:
    return by(std::greater<T>());
  case Relation::AtLeast:
    return by(std::greater_equal<T>());
  }
}

// The exponential and logarithm of float32 add, or multiply and add, with a rounding of their own.
void add_with_rounding(const Operands &operands) {
  const Instruction &instruction = operands.instruction;
  if (instruction.type.bits != 32 ||
      (instruction.opcode != Opcode::Add && instruction.opcode != Opcode::Fma)) {
    throw Fault("this opcode has no directed rounding");
  }
  operands.map<float>([&](long double a, float b, float c) {
    const long double exact = instruction.opcode == Opcode::Fma ? a * b + c : a + b;
    const float towards = instruction.rounding == Rounding::Down ? -INFINITY : 0;
    const auto nearest = static_cast<float>(exact);
    const bool overshoots = exact > towards ? nearest > exact : nearest < exact;
    return overshoots ? std::nextafter(nearest, towards) : nearest;
  });
}

template <class T> void compute_real(const Operands &operands) {
  if (operands.instruction.rounding != Rounding::None) {
    return add_with_rounding(operands);
  }
  const auto map = [&](auto formula) { operands.map<T>(formula); };
  switch (operands.instruction.opcode) {
  case Opcode::Add:
    return map([](T a, T b, T) { return a + b; });
  case Opcode::Subtract:
    return map([](T a, T b, T) { return a - b; });
  case Opcode::Multiply:
    return map([](T a, T b, T) { return a * b; });
  case Opcode::Divide:
    return map([](T a, T b, T) { return a / b; });
  case Opcode::Fma:
    return map([](T a, T b, T c) { return std::fma(a, b, c); });
  case Opcode::Negate:
    return map([](T a, T, T) { return -a; });
  case Opcode::Abs:
    return map([](T a, T, T) { return std::abs(a); });
  case Opcode::Min:
    return map([](T a, T b, T) { return std::fmin(a, b); });
  case Opcode::Max:
    return map([](T a, T b, T) { return std::fmax(a, b); });
  case Opcode::Reciprocal:
    return map([](T a, T, T) { return 1 / a; });
  case Opcode::Sqrt:
    return map([](T a, T, T) { return std::sqrt(a); });
  case Opcode::Exp2:
    return map([](T a, T, T) { return std::exp2(a); });
  case Opcode::CopySign:
    return map([](T a, T b, T) { return std::copysign(b, a); });
  case Opcode::Compare:
    return compare<T>(operands);
  default:
    throw Fault("this opcode has no real form");
  }
}

// Sums and products are formed in whole words, where they wrap around.
template <class T> void compute_integer(const Operands &operands) {
  using Unsigned = std::make_unsigned_t<T>;
  constexpr Unsigned bits = 8 * sizeof(T);
  const auto map = [&](auto formula) { operands.map<T>(formula); };
  switch (operands.instruction.opcode) {
  case Opcode::Add:
    return map([](Word a, Word b, T) { return a + b; });
  case Opcode::Subtract:
    return map([](Word a, Word b, T) { return a - b; });
  case Opcode::Multiply:
    return map([](Word a, Word b, T) { return a * b; });
  case Opcode::Fma:
    return operands.map<Word>([](Word a, Word b, Word c) { return Word(T(a)) * Word(T(b)) + c; });
  case Opcode::Divide:
    return map([](T a, T b, T) { return b == 0 ? T(-1) : T(a / b); });
  case Opcode::Remainder:
    return map([](T a, T b, T) { return b == 0 ? T(-1) : T(a % b); });
  case Opcode::Negate:
    return map([](Word a, T, T) { return -a; });
  case Opcode::Abs:
    return map([](T a, T, T) { return a < 0 ? -Word(a) : Word(a); });
  case Opcode::Min:
    return map([](T a, T b, T) { return a < b ? a : b; });
  case Opcode::Max:
    return map([](T a, T b, T) { return a > b ? a : b; });
  case Opcode::Not:
    return map([](Word a, T, T) { return ~a; });
  case Opcode::And:
    return map([](Word a, Word b, T) { return a & b; });
  case Opcode::Or:
    return map([](Word a, Word b, T) { return a | b; });
  case Opcode::Xor:
    return map([](Word a, Word b, T) { return a ^ b; });
  case Opcode::PopCount:
    return map([](Unsigned a, T, T) { return std::popcount(a); });
  case Opcode::ShiftLeft:
    return map([](Word a, std::uint32_t by, T) { return by < bits ? a << by : 0; });
  case Opcode::ShiftRight:
    return map([](T a, std::uint32_t by, T) { return by < bits ? T(a >> by) : T(a < 0 ? -1 : 0); });
  case Opcode::ExtractBits:
    return map([](Unsigned a, std::uint8_t from, std::uint8_t count) {
      return extend(Word(a) >> from, {std::is_signed_v<T> ? 's' : 'u', count});
    });
  case Opcode::Compare:
    return compare<T>(operands);
  default:
    throw Fault("this opcode has no integer form");
  }
}

// Calls work(T{}) with the C++ type of a PTX type. A predicate is the lowest bit of any.
template <class Work> void with_type(Type type, Work work) {
  const bool is_signed = type.kind == 's';
  if (type.is_real()) {
    return type.bits == 64 ? work(double{}) : work(float{});
  }
  switch (type.bits) {
  case 8:
    return is_signed ? work(std::int8_t{}) : work(std::uint8_t{});
  case 16:
    return is_signed ? work(std::int16_t{}) : work(std::uint16_t{});
  case 32:
    return is_signed ? work(std::int32_t{}) : work(std::uint32_t{});
  default:
    return is_signed ? work(std::int64_t{}) : work(std::uint64_t{});
  }
}

template <class To, class From> To convert(From value, const Instruction &instruction) {
  if constexpr (std::is_floating_point_v<From>) {
    const Rounding rounding = instruction.rounding;
    value = instruction.saturates ? std::fmin(std::fmax(value, From(0)), From(1)) : value;
    value = rounding == Rounding::Down      ? std::floor(value)
            : rounding == Rounding::Nearest ? std::nearbyint(value)
            : rounding == Rounding::ToZero  ? std::trunc(value)
                                            : value;
    if constexpr (std::is_integral_v<To>) {
      using Limits = std::numeric_limits<To>;
      return value != value ? 0 : To(std::clamp<long double>(value, Limits::min(), Limits::max()));
    }
  }
  return static_cast<To>(value);
}

void insert_bits(const Operands &operands) {
  for_lanes(operands.lanes, [&](int l) {
    const Word from = operands[3][l] & 0xFFU;
    const Word field = extend(~Word{0}, {'u', static_cast<int>(operands[4][l] & 0xFFU)}) << from;
    operands[0][l] = (operands[2][l] & ~field) | (operands[1][l] << from & field);
  });
}

void exchange_between_lanes(const Operands &operands) {
  if (operands.lanes != kAllLanes) {
    throw Fault("a shuffle or vote in a divergent warp");
  }
  Register result{};
  for (int l = 0; l < kLanes; ++l) {
    if (operands.instruction.opcode == Opcode::Vote) {
      result[0] |= (operands[1][l] & 1U) << l;
    } else { // its second result says that the partner exists
      result[l] = operands[2][(l ^ operands[3][l]) % kLanes];
      operands[1][l] = 1;
    }
  }
  for (int l = 0; l < kLanes; ++l) {
    operands[0][l] = result[operands.instruction.opcode == Opcode::Vote ? 0 : l];
  }
}

} // namespace

void compute(const Instruction &instruction, Warp &warp, Mask lanes) {
  const Operands operands{instruction, warp, lanes};
  switch (instruction.opcode) {
  case Opcode::Move:
    return operands.map<Word>([](Word a, Word, Word) { return a; });
  case Opcode::Select:
    return operands.map<Word>([](Word a, Word b, Word c) { return (c & 1U) != 0 ? a : b; });
  case Opcode::Pack:
    return operands.map<std::uint32_t>([](Word low, Word high, Word) { return low | high << 32U; });
  case Opcode::Unpack:
    return for_lanes(lanes, [&](int l) {
      operands[0][l] = operands[2][l];
      operands[1][l] = operands[2][l] >> 32U;
    });
  case Opcode::InsertBits:
    return insert_bits(operands);
  case Opcode::Shuffle:
  case Opcode::Vote:
    return exchange_between_lanes(operands);
  case Opcode::Convert:
    return with_type(instruction.type, [&]<class To>(To) {
      with_type(instruction.source_type, [&]<class From>(From) {
        operands.map<From>([&](From a, From, From) { return convert<To>(a, instruction); });
      });
    });
  default:
    return with_type(instruction.type, [&]<class T>(T) {
      if constexpr (std::is_floating_point_v<T>) {
        compute_real<T>(operands);
      } else {
        compute_integer<T>(operands);
      }
    });
  }
}

} // namespace ptx
