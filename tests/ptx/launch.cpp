#include "launch.h"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <random>

#include "memory.h"

namespace ptx {
namespace {

class BlockRunner {
public:
  BlockRunner(const Launch &launch, Clock &clock, const RunOptions &options)
      : launch_(launch), kernel_(launch.kernel), clock_(clock), model_(options.model),
        ignores_races_(options.ignores_races), parameter_bytes_(launch.parameters),
        shared_bytes_(launch.shared_bytes),
        parameters_{parameter_bytes_.data(), parameter_bytes_.size(), {}},
        shared_{shared_bytes_.data(), shared_bytes_.size(), {}},
        last_regions_(kernel_.code.size(), &no_region_) {
    warps_.resize(std::max<std::size_t>(warps_.size(), launch.warps()));
    for (int index = 0; index < launch.warps(); ++index) {
      Warp &warp = warps_[index];
      warp.first_thread = index * kLanes;
      warp.registers.resize(std::max(warp.registers.size(), kernel_.registers.size()));
      for (const auto &[place, value] : kernel_.literals) {
        warp.registers[place].fill(value);
      }
    }
  }

  void run(unsigned block) {
    clock_.block_start = ++clock_.epoch;
    std::ranges::fill(shared_bytes_, -1);
    shared_.histories.clear();
    for (int index = 0; index < launch_.warps(); ++index) {
      start(warps_[index], block);
    }
    do {
      while (Warp *warp = next_warp()) {
        advance(*warp);
      }
    } while (pass_barrier());
    if (model_ != nullptr) {
      model_->finish_block();
    }
  }

private:
  void start(Warp &warp, unsigned block) const {
    const auto set = [&](const char *name, auto value_of_thread) {
      const auto entry = kernel_.registers.find(name);
      for (int l = 0; entry != kernel_.registers.end() && l < kLanes; ++l) {
        warp.registers[entry->second][l] = value_of_thread(warp.first_thread + l);
      }
    };
    const auto [grid, size] = std::pair(launch_.grid, launch_.block);
    set("%tid.x", [&](unsigned thread) { return thread % size.x; });
    set("%tid.y", [&](unsigned thread) { return thread / size.x; });
    set("%ntid.x", [&](unsigned) { return size.x; });
    set("%ntid.y", [&](unsigned) { return size.y; });
    set("%ctaid.x", [&](unsigned) { return block % grid.x; });
    set("%ctaid.y", [&](unsigned) { return block / grid.x; });
    set("%nctaid.x", [&](unsigned) { return grid.x; });
    set("%nctaid.y", [&](unsigned) { return grid.y; });
    warp.alive = kAllLanes >> std::max(warp.first_thread + kLanes - launch_.threads(), 0);
    warp.waiting = 0;
    warp.next.fill(0);
    warp.local.assign(kLanes * kernel_.local_bytes, -1);
  }

  Warp *next_warp() const {
    Warp *chosen = nullptr;
    for (int index = 0; index < launch_.warps(); ++index) {
      Warp &warp = warps_[index];
      if (warp.runnable() != 0 && model_ == nullptr) {
        return &warp;
      }
      if (warp.runnable() != 0 && (chosen == nullptr || model_->is_behind(warp, *chosen))) {
        chosen = &warp;
      }
    }
    return chosen;
  }

  // Returns false once every thread has ended.
  bool pass_barrier() {
    const auto first = warps_.begin();
    const auto end = first + launch_.warps();
    if (std::all_of(first, end, [](const Warp &warp) { return warp.alive == 0; })) {
      return false;
    }
    for (auto warp = first; warp != end; ++warp) {
      if (warp->waiting != kAllLanes || std::ranges::count(warp->next, first->next[0]) != kLanes) {
        throw Fault("a barrier that not every thread of the block reaches");
      }
      warp->waiting = 0;
    }
    ++clock_.epoch;
    if (model_ != nullptr) {
      model_->pass_barrier();
    }
    return true;
  }

  // Runs the lanes that are furthest behind, until they branch or catch up with others.
  void advance(Warp &warp) {
    int position = INT32_MAX;
    for_lanes(warp.runnable(), [&](int l) { position = std::min(position, warp.next[l]); });
    Mask together = 0;
    int others = INT32_MAX;
    for_lanes(warp.runnable(), [&](int l) {
      together |= Mask{warp.next[l] == position} << l;
      others = std::min(others, warp.next[l] == position ? INT32_MAX : warp.next[l]);
    });
    try {
      while (position != others && execute(position, warp, together)) {
        ++position;
      }
    } catch (const Fault &fault) {
      throw Fault(fault.what() + (" at PTX line " + std::to_string(kernel_.code[position].line)));
    }
    if (position == others) {
      for_lanes(together, [&](int l) { warp.next[l] = position; });
    }
  }

  // Returns false after an instruction that has set where its lanes go on.
  bool execute(int position, Warp &warp, Mask together) {
    const Instruction &instruction = kernel_.code[position];
    Mask lanes = together;
    if (instruction.guard >= 0) {
      Mask holds = 0;
      for_lanes(kAllLanes,
                [&](int l) { holds |= Mask(warp.registers[instruction.guard][l] & 1U) << l; });
      lanes &= instruction.guard_is_negated ? ~holds : holds;
    }
    if (model_ != nullptr) {
      model_->issue(instruction, warp, lanes);
    }
    const Opcode opcode = instruction.opcode;
    if (opcode == Opcode::Branch || opcode == Opcode::Return || opcode == Opcode::Barrier) {
      const Mask jumping = opcode == Opcode::Branch ? lanes : 0;
      for_lanes(together & ~jumping, [&](int l) { warp.next[l] = position + 1; });
      for_lanes(jumping, [&](int l) { warp.next[l] = instruction.target; });
      warp.alive &= opcode == Opcode::Return ? ~lanes : kAllLanes;
      warp.waiting |= opcode == Opcode::Barrier ? lanes : 0;
      return false;
    }
    if (instruction.address < 0) {
      compute(instruction, warp, lanes);
    } else if (lanes != 0) {
      switch (instruction.type.bits) {
      case 8:
        access<std::uint8_t>(position, warp, lanes);
        break;
      case 16:
        access<std::uint16_t>(position, warp, lanes);
        break;
      case 32:
        access<std::uint32_t>(position, warp, lanes);
        break;
      default:
        access<std::uint64_t>(position, warp, lanes);
      }
    }
    return true;
  }

  // Checks one lane's access, and returns where its bytes are.
  char *locate(int position, Warp &warp, int lane, std::size_t bytes, bool is_for_all) {
    const Instruction &instruction = kernel_.code[position];
    const Word address = warp.registers[instruction.address][lane] + instruction.offset;
    if ((address & (bytes - 1)) != 0) {
      throw Fault("a misaligned access");
    }
    const auto offset = static_cast<std::uint32_t>(address);
    if (instruction.space == Space::Local) {
      const std::size_t size = kernel_.local_bytes;
      return within({warp.local.data() + lane * size, size, {}}, offset, bytes, "local");
    }
    if (instruction.space == Space::Parameter) {
      return within(parameters_, offset, bytes, "parameter");
    }
    const bool is_shared = instruction.space == Space::Shared;
    char *data =
        is_shared ? within(shared_, offset, bytes, "shared") : reinterpret_cast<char *>(address);
    if (!is_shared && !last_regions_[position]->holds(data, bytes)) {
      last_regions_[position] = &device_region(data, bytes);
    }
    record(is_shared ? shared_ : *last_regions_[position], data, bytes, instruction.opcode,
           is_for_all ? History::kSeveralThreads : warp.first_thread + lane);
    return data;
  }

  static char *within(const Region &region, std::size_t offset, std::size_t bytes,
                      const char *name) {
    if (offset + bytes > region.bytes) {
      throw Fault(std::string("an access past the end of ") + name + " memory");
    }
    return region.data + offset;
  }

  void record(Region &region, const char *data, std::size_t bytes, Opcode opcode,
              int thread) const {
    if (region.histories.empty()) {
      region.histories.resize((region.bytes + 3) / 4);
    }
    const Access kind = opcode == Opcode::Load    ? Access::Read
                        : opcode == Opcode::Store ? Access::Write
                                                  : Access::Atomic;
    for (std::size_t at = data - region.data, end = at + bytes; at < end; at += 4) {
      if (!region.histories[at / 4].record(kind, thread, clock_) && !ignores_races_) {
        throw Fault("a data race");
      }
    }
  }

  template <class Bits> void access(int position, Warp &warp, Mask lanes) {
    const Instruction &instruction = kernel_.code[position];
    const std::size_t bytes = sizeof(Bits) * instruction.width;
    const auto operand = [&](int index) {
      return warp.registers[instruction.operands[index]].data();
    };
    const Register &addresses = warp.registers[instruction.address];
    const int first = std::countr_zero(lanes);
    Word spread = 0;
    for_lanes(lanes, [&](int l) { spread |= addresses[l] ^ addresses[first]; });
    // Tables are read at one address, which then needs only one check.
    if (spread == 0 && instruction.opcode == Opcode::Load && instruction.space != Space::Local) {
      const char *data = locate(position, warp, first, bytes, !std::has_single_bit(lanes));
      for (int i = 0; i < instruction.width; ++i) {
        const Word value = extend(load<Bits>(data, i), instruction.type);
        for_lanes(lanes, [result = operand(i), value](int l) { result[l] = value; });
      }
      return;
    }
    for (; lanes != 0; lanes &= lanes - 1) {
      const int l = std::countr_zero(lanes);
      char *data = locate(position, warp, l, bytes, false);
      for (int i = 0; i < instruction.width; ++i) {
        if (instruction.opcode == Opcode::Store) {
          store<Bits>(data, i, operand(i)[l]);
          continue;
        }
        const Word before = load<Bits>(data, i);
        if (instruction.opcode == Opcode::Atomic) {
          store<Bits>(data, i, combine(instruction, before, operand(1)[l]));
        }
        operand(i)[l] = extend(before, instruction.type);
      }
    }
  }

  template <class Bits> static Word load(const char *data, int index) {
    Bits bits;
    std::memcpy(&bits, data + index * sizeof(Bits), sizeof(Bits));
    return bits;
  }

  template <class Bits> static void store(char *data, int index, Word value) {
    const auto bits = static_cast<Bits>(value);
    std::memcpy(data + index * sizeof(Bits), &bits, sizeof(Bits));
  }

  static Word combine(const Instruction &atomic, Word before, Word value) {
    if (!atomic.type.is_real()) {
      return atomic.exchanges ? value : before + value;
    }
    return atomic.type.bits == 64 ? word_of(value_of<double>(before) + value_of<double>(value))
                                  : word_of(value_of<float>(before) + value_of<float>(value));
  }

  const Launch &launch_;
  const Kernel &kernel_;
  Clock &clock_;
  CostModel *model_;
  bool ignores_races_;
  std::vector<char> parameter_bytes_, shared_bytes_;
  Region parameters_, shared_, no_region_;
  std::vector<Region *> last_regions_; // of each instruction
  // Kept between launches, since their registers take megabytes.
  static inline std::vector<Warp> warps_;
};

} // namespace

void run_launch(const Launch &launch, const RunOptions &options) {
  static Clock clock;
  clock.launch_start = clock.epoch + 1;
  std::vector<unsigned> blocks(std::size_t{launch.grid.x} * launch.grid.y);
  std::iota(blocks.begin(), blocks.end(), 0);
  if (options.block_order != 0) {
    std::ranges::shuffle(blocks, std::mt19937(options.block_order));
  }
  BlockRunner runner(launch, clock, options);
  for (const unsigned block : blocks) {
    runner.run(block);
  }
}

} // namespace ptx
