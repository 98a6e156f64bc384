#include "program.h"

#include <algorithm>
#include <fstream>
#include <set>

namespace ptx {
namespace {

using Words = std::vector<std::string>;

Words split(const std::string &text, const char *separators) {
  Words words;
  for (auto start = text.find_first_not_of(separators); start != std::string::npos;) {
    const auto end = text.find_first_of(separators, start);
    words.push_back(text.substr(start, end - start));
    start = text.find_first_not_of(separators, end);
  }
  return words;
}

struct Statement {
  std::string text;
  Words words;
  int line;
};

struct Routine {
  bool is_kernel = false;
  std::string name;
  Words variables; // of a function: its result, and then its arguments
  std::vector<Statement> body;
};

std::map<std::string, Routine> read_routines(const std::string &path) {
  std::ifstream file(path);
  if (!file) {
    throw Fault("cannot read " + path);
  }
  std::map<std::string, Routine> routines;
  Routine *routine = nullptr;
  int line = 0;
  for (std::string text; std::getline(file, text);) {
    ++line;
    if (text == "}" || text == ";") {
      routine = nullptr;
    }
    text = text.substr(0, text.find("//"));
    for (std::string more; text.find("call.") != std::string::npos && !text.ends_with(';') &&
                           std::getline(file, more);
         ++line) {
      text += more;
    }
    const Words words = split(text, " \t,;(){}|");
    const bool is_kernel = std::ranges::count(words, ".entry") > 0;
    if (is_kernel || std::ranges::count(words, ".func") > 0) {
      routine = &(routines[words.back()] = {is_kernel, words.back(), {}, {}});
      if (!is_kernel) {
        routine->variables.push_back(words[words.size() - 2]);
      }
    } else if (routine != nullptr && !words.empty()) {
      if (!routine->is_kernel && words[0] == ".param") {
        routine->variables.push_back(words.back());
      } else {
        routine->body.push_back({text, words, line});
      }
    }
  }
  return routines;
}

const std::map<std::string, Opcode> kOpcodes{
    {"abs", Opcode::Abs},        {"add", Opcode::Add},        {"and", Opcode::And},
    {"atom", Opcode::Atomic},    {"bar", Opcode::Barrier},    {"bfe", Opcode::ExtractBits},
    {"bfi", Opcode::InsertBits}, {"bra", Opcode::Branch},     {"copysign", Opcode::CopySign},
    {"cvt", Opcode::Convert},    {"cvta", Opcode::Move},      {"div", Opcode::Divide},
    {"ex2", Opcode::Exp2},       {"fma", Opcode::Fma},        {"ld", Opcode::Load},
    {"mad", Opcode::Fma},        {"max", Opcode::Max},        {"min", Opcode::Min},
    {"mov", Opcode::Move},       {"mul", Opcode::Multiply},   {"neg", Opcode::Negate},
    {"not", Opcode::Not},        {"or", Opcode::Or},          {"popc", Opcode::PopCount},
    {"rcp", Opcode::Reciprocal}, {"rem", Opcode::Remainder},  {"ret", Opcode::Return},
    {"selp", Opcode::Select},    {"setp", Opcode::Compare},   {"shfl", Opcode::Shuffle},
    {"shl", Opcode::ShiftLeft},  {"shr", Opcode::ShiftRight}, {"sqrt", Opcode::Sqrt},
    {"st", Opcode::Store},       {"sub", Opcode::Subtract},   {"vote", Opcode::Vote},
    {"xor", Opcode::Xor}};

void apply_modifier(Instruction &instruction, const std::string &word) {
  static const std::map<std::string, Space> spaces{{"global", Space::Global},
                                                   {"shared", Space::Shared},
                                                   {"param", Space::Parameter},
                                                   {"local", Space::Local}};
  static const std::map<std::string, Relation> relations{
      {"eq", Relation::Equal},  {"ne", Relation::Unequal}, {"lt", Relation::Less},
      {"le", Relation::AtMost}, {"gt", Relation::Greater}, {"ge", Relation::AtLeast}};
  static const std::map<std::string, Rounding> roundings{{"rm", Rounding::Down},
                                                         {"rz", Rounding::ToZero},
                                                         {"rmi", Rounding::Down},
                                                         {"rni", Rounding::Nearest},
                                                         {"rzi", Rounding::ToZero}};
  // These are the only forms that the interpreter has, or they do not change the result.
  static const std::set<std::string> implied{"rn",     "lo",  "to",     "uni", "sync", "bfly",
                                             "ballot", "add", "approx", "ftz", "nc"};
  if (word == "pred") {
    instruction.type = {'b', 1};
  } else if (word.find_first_of("busf") == 0 && std::isdigit(word[1]) != 0) {
    Type &type = instruction.type.kind == 0 ? instruction.type : instruction.source_type;
    type = {word[0], std::stoi(word.substr(1))};
  } else if (spaces.contains(word)) {
    instruction.space = spaces.at(word);
  } else if (relations.contains(word.substr(0, 2)) && (word.size() == 2 || word[2] == 'u')) {
    instruction.relation = relations.at(word.substr(0, 2));
    instruction.if_unordered = word.size() > 2;
  } else if (roundings.contains(word)) {
    instruction.rounding = roundings.at(word);
  } else if (word == "v2" || word == "v4") {
    instruction.width = word[1] - '0';
  } else if (word == "wide") {
    instruction.is_wide = true;
  } else if (word == "sat") {
    instruction.saturates = true;
  } else if (word == "exch") {
    instruction.exchanges = true;
  } else if (!implied.contains(word)) {
    throw Fault("unknown modifier ." + word);
  }
}

class KernelBuilder {
public:
  explicit KernelBuilder(const std::map<std::string, Routine> &routines) : routines_(routines) {}

  Kernel build(const Routine &entry) && {
    kernel_.name = entry.name;
    append(entry, {});
    for (const auto &[position, label] : branches_) {
      kernel_.code[position].target = labels_.at(label);
    }
    return std::move(kernel_);
  }

private:
  // An inlined function has registers and labels of its own. Its variables are the caller's.
  struct Scope {
    std::string suffix;
    std::map<std::string, std::string> variables;
  };

  void append(const Routine &routine, Scope scope) {
    for (const Statement &statement : routine.body) {
      const Words &words = statement.words;
      try {
        if (words[0][0] == '.') {
          declare(statement, scope);
        } else if (words[0].back() == ':') {
          mark(words[0].substr(0, words[0].size() - 1) + scope.suffix);
        } else if (words[0].starts_with("call")) {
          inline_call(words, scope);
        } else {
          kernel_.code.push_back(read_instruction(statement, scope));
        }
      } catch (const std::exception &error) {
        throw Fault("line " + std::to_string(statement.line) + " of the PTX: " + error.what() +
                    " in" + statement.text);
      }
    }
    mark("end" + scope.suffix);
  }

  void mark(const std::string &label) { labels_[label] = static_cast<int>(kernel_.code.size()); }

  void declare(const Statement &statement, Scope &scope) {
    const Words &words = statement.words;
    if (words[0] == ".maxntid") {
      kernel_.most_threads = std::stoi(words[1]);
    } else if (words[0] == ".local") {
      kernel_.local_bytes = std::stoi(split(words.back(), "[]").at(1));
    } else if (words[0] == ".param" && statement.text.ends_with(';')) {
      scope.variables[words.back()] = "%" + words.back();
    } else if (words[0] == ".param") {
      const Words name = split(words.back(), "[]");
      const bool is_array = words[1] == ".align";
      const int bytes = is_array ? std::stoi(name[1]) : std::stoi(words[1].substr(2)) / 8;
      const int alignment = is_array ? std::stoi(words[2]) : bytes;
      const int offset = (kernel_.parameter_bytes + alignment - 1) / alignment * alignment;
      symbols_[name[0]] = offset;
      kernel_.parameters.push_back({offset, bytes});
      kernel_.parameter_bytes = offset + bytes;
    } else if (words[0] != ".reg" && words[0] != ".pragma" && words[0] != ".minnctapersm") {
      throw Fault("unknown directive");
    }
  }

  void inline_call(Words words, const Scope &caller) {
    const Routine &function = routines_.at(words.at(2));
    words.erase(words.begin() + 2);
    Scope scope{"/" + std::to_string(kernel_.code.size()), {}};
    for (std::size_t i = 0; i < function.variables.size(); ++i) {
      scope.variables[function.variables[i]] = caller.variables.at(words.at(i + 1));
    }
    append(function, scope);
  }

  Word literal(const std::string &word) const {
    if (symbols_.contains(word)) {
      return symbols_.at(word);
    }
    // The one shared array and the one local array each start their space.
    if (word.find("block_memory") != std::string::npos || word.starts_with("__local_depot")) {
      return 0;
    }
    if (word.starts_with("0d") || word.starts_with("0f")) {
      return std::stoull(word.substr(2), nullptr, 16);
    }
    return std::stoull(word, nullptr, 0); // which negates modulo 2^64
  }

  int register_of(const std::string &word, const std::string &suffix) {
    const bool is_literal = word[0] != '%';
    const auto [entry, is_new] = kernel_.registers.try_emplace(
        is_literal ? word : word + suffix, static_cast<int>(kernel_.registers.size()));
    if (is_new && is_literal) {
      kernel_.literals.emplace_back(entry->second, literal(word));
    }
    return entry->second;
  }

  Instruction read_instruction(const Statement &statement, const Scope &scope) {
    Instruction instruction;
    instruction.line = statement.line;
    auto word = statement.words.begin();
    if (word->front() == '@') {
      instruction.guard_is_negated = word->at(1) == '!';
      instruction.guard = register_of(word->substr(word->find('%')), scope.suffix);
      ++word;
    }
    const Words name = split(*word++, ".");
    if (!kOpcodes.contains(name[0])) {
      throw Fault("unknown opcode");
    }
    instruction.opcode = kOpcodes.at(name[0]);
    for (std::size_t i = 1; i < name.size(); ++i) {
      apply_modifier(instruction, name[i]);
    }
    const bool leaves_function = instruction.opcode == Opcode::Return && !scope.suffix.empty();
    if (instruction.opcode == Opcode::Branch || leaves_function) {
      instruction.opcode = Opcode::Branch;
      branches_.emplace_back(kernel_.code.size(), (leaves_function ? "end" : *word) + scope.suffix);
      return instruction;
    }
    for (; word != statement.words.end(); ++word) {
      read_operand(instruction, *word, scope);
    }
    if (instruction.opcode == Opcode::Move && instruction.operand_count == 3) {
      const bool unpacks = statement.text.find('{') < statement.text.find(',');
      instruction.opcode = unpacks ? Opcode::Unpack : Opcode::Pack;
    }
    return instruction;
  }

  void read_operand(Instruction &instruction, const std::string &word, const Scope &scope) {
    const Words parts = split(word, "[]+");
    if (scope.variables.contains(parts[0])) {
      instruction.opcode = Opcode::Move;
      instruction.operands.at(instruction.operand_count++) =
          register_of(scope.variables.at(parts[0]), "");
    } else if (word[0] != '[') {
      instruction.operands.at(instruction.operand_count++) = register_of(word, scope.suffix);
    } else if (instruction.space == Space::None) {
      throw Fault("generic address");
    } else {
      instruction.address = register_of(parts[0], scope.suffix);
      instruction.offset = parts.size() > 1 ? std::stoll(parts[1]) : 0;
    }
  }

  const std::map<std::string, Routine> &routines_;
  Kernel kernel_;
  std::map<std::string, Word> symbols_;
  std::map<std::string, int> labels_;
  std::vector<std::pair<std::size_t, std::string>> branches_;
};

} // namespace

std::vector<Kernel> read_kernels(const std::string &path) {
  const auto routines = read_routines(path);
  std::vector<Kernel> kernels;
  for (const auto &[name, routine] : routines) {
    if (routine.is_kernel) {
      kernels.push_back(KernelBuilder(routines).build(routine));
    }
  }
  return kernels;
}

} // namespace ptx
