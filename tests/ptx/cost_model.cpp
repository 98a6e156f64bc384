#include "cost_model.h"

#include <algorithm>

namespace ptx {
namespace {

// In cycles.
constexpr double kAlu = 4.5, kFloat64 = 8, kShared = 29, kL1 = 33, kL2 = 230, kDeviceMemory = 560;
constexpr double kBranch = 6, kBarrier = 20;
constexpr int kStepsOfDivision = 8;

// ptxas folds these into other instructions.
bool is_free(const Instruction &instruction) {
  return instruction.opcode == Opcode::Move || instruction.space == Space::Parameter ||
         (instruction.opcode == Opcode::Convert && !instruction.type.is_real() &&
          !instruction.source_type.is_real());
}

int float64_steps(const Instruction &instruction) {
  const Opcode opcode = instruction.opcode;
  if (!instruction.type.is_real() || instruction.type.bits != 64 || instruction.address >= 0 ||
      is_free(instruction) || opcode == Opcode::Select || opcode == Opcode::Negate) {
    return 0;
  }
  const bool divides =
      opcode == Opcode::Divide || opcode == Opcode::Reciprocal || opcode == Opcode::Sqrt;
  return divides ? kStepsOfDivision : 1;
}

int result_count(const Instruction &instruction) {
  if (instruction.opcode == Opcode::Store || instruction.opcode == Opcode::Barrier) {
    return 0;
  }
  return instruction.opcode == Opcode::Load ? instruction.width
                                            : std::min(1, instruction.operand_count);
}

} // namespace

void CostModel::start(const Launch &launch, std::size_t l1_sectors) {
  cost = {};
  l1_sectors_ = l1_sectors;
  touched_.clear();
  written_.clear();
  timelines_.assign(launch.warps(), {std::vector<double>(launch.kernel.registers.size())});
}

void CostModel::issue(const Instruction &instruction, const Warp &warp, Mask lanes) {
  Timeline &timeline = timelines_[warp.first_thread / kLanes];
  const int results = result_count(instruction);
  double start = timeline.branched;
  for (int i = results; i < instruction.operand_count; ++i) {
    start = std::max(start, timeline.ready[instruction.operands[i]]);
  }
  for (const int input : {instruction.guard, instruction.address}) {
    start = std::max(start, input < 0 ? 0 : timeline.ready[input]);
  }
  double latency = is_free(instruction) ? 0 : kAlu;
  if (const int steps = float64_steps(instruction)) {
    cost.float64_instructions += steps;
    latency = kFloat64 * steps;
  }
  if (instruction.address >= 0 && instruction.space <= Space::Shared && lanes != 0) {
    double &stored = timeline.stored[static_cast<int>(instruction.space)];
    start = std::max(start, stored);
    stored = instruction.opcode == Opcode::Store ? start : stored;
    latency = access(instruction, warp, lanes);
  }
  for (int i = 0; i < results; ++i) {
    timeline.ready[instruction.operands[i]] = start + latency;
  }
  if (!is_free(instruction)) {
    ++cost.instructions;
    timeline.issued = std::max(timeline.issued + 1, start);
  }
  if (instruction.opcode == Opcode::Branch || instruction.opcode == Opcode::Barrier) {
    timeline.issued += instruction.opcode == Opcode::Branch ? kBranch : kBarrier;
    timeline.branched = timeline.issued;
  }
}

// Returns the latency.
double CostModel::access(const Instruction &instruction, const Warp &warp, Mask lanes) {
  std::array<Word, kLanes> sectors{};
  auto end = sectors.begin();
  for (; lanes != 0; lanes &= lanes - 1) {
    const Word base = warp.registers[instruction.address][std::countr_zero(lanes)];
    *end++ = (instruction.space == Space::Shared ? std::uint32_t(base + instruction.offset)
                                                 : base + instruction.offset) /
             32;
  }
  std::sort(sectors.begin(), end);
  end = std::unique(sectors.begin(), end);
  double latency = instruction.space == Space::Shared ? kShared : kL1;
  for (auto sector = sectors.begin(); sector != end; ++sector) {
    cost.cache_lines += sector == sectors.begin() || *sector / 4 != sector[-1] / 4 ? 1 : 0;
    if (instruction.space == Space::Shared) {
      continue;
    }
    const bool hits = is_in_l1(*sector);
    const bool is_first_touch = touched_.insert(*sector).second;
    if (instruction.opcode != Opcode::Load) {
      ++cost.l2_sectors;
      cost.device_sectors += written_.insert(*sector).second ? 1 : 0;
      ever_written_.insert(*sector);
    } else if (!hits) {
      const bool is_far = is_first_touch && ever_written_.contains(*sector);
      ++cost.l2_sectors;
      cost.device_sectors += is_far ? 1 : 0;
      latency = std::max(latency, is_far ? kDeviceMemory : kL2);
    }
  }
  return latency;
}

// Afterwards it is.
bool CostModel::is_in_l1(Word sector) {
  if (const auto entry = in_l1_.find(sector); entry != in_l1_.end()) {
    by_last_use_.splice(by_last_use_.begin(), by_last_use_, entry->second);
    return true;
  }
  in_l1_[sector] = by_last_use_.insert(by_last_use_.begin(), sector);
  if (by_last_use_.size() > l1_sectors_) {
    in_l1_.erase(by_last_use_.back());
    by_last_use_.pop_back();
  }
  return false;
}

bool CostModel::is_behind(const Warp &first, const Warp &second) const {
  return timelines_[first.first_thread / kLanes].branched <
         timelines_[second.first_thread / kLanes].branched;
}

double CostModel::latest() const {
  return std::ranges::max_element(timelines_, {}, &Timeline::issued)->issued;
}

void CostModel::pass_barrier() {
  const double now = latest();
  for (Timeline &timeline : timelines_) {
    timeline.branched = timeline.issued = now;
  }
}

void CostModel::finish_block() {
  cost.block_cycles += latest();
  cost.longest_block = std::max(cost.longest_block, latest());
  by_last_use_.clear();
  in_l1_.clear();
  for (Timeline &timeline : timelines_) {
    timeline = {std::vector<double>(timeline.ready.size())};
  }
}

} // namespace ptx
