// Counts what a launch issues and moves, and estimates how long its warps wait.
//
// The counts are of executed PTX. The latencies and cache sizes are assumptions that were never
// calibrated on a GPU, so the times only compare two versions of a kernel.
#pragma once

#include <list>
#include <unordered_map>
#include <unordered_set>

#include "warp.h"

namespace ptx {

struct Extent {
  unsigned x, y;
};

struct Launch {
  const Kernel &kernel;
  Extent grid, block;
  int shared_bytes;
  std::vector<char> parameters;

  int threads() const { return static_cast<int>(block.x * block.y); }
  int warps() const { return (threads() + kLanes - 1) / kLanes; }
};

// benchmarks/gpu_model.py reads these in this order.
struct Cost {
  double instructions = 0, float64_instructions = 0; // of whole warps
  double cache_lines = 0;                            // of L1 and of shared memory, 128 bytes each
  double l2_sectors = 0, device_sectors = 0;         // of 32 bytes
  double block_cycles = 0, longest_block = 0;        // summed over the blocks, and their maximum
};

// An instruction waits for its operands. A warp goes in order from one basic block to the next.
class CostModel {
public:
  // `l1_sectors` is one block's share of that cache.
  void start(const Launch &launch, std::size_t l1_sectors);
  void issue(const Instruction &instruction, const Warp &warp, Mask lanes);
  bool is_behind(const Warp &first, const Warp &second) const;
  void pass_barrier();
  void finish_block();

  Cost cost;

private:
  struct Timeline {
    std::vector<double> ready; // of each register
    double branched = 0;       // when its basic block began
    double issued = 0;
    std::array<double, 3> stored{}; // the last store to each space
  };

  double access(const Instruction &instruction, const Warp &warp, Mask lanes);
  bool is_in_l1(Word sector);
  double latest() const;

  std::vector<Timeline> timelines_;
  std::size_t l1_sectors_ = 0;
  std::list<Word> by_last_use_;
  std::unordered_map<Word, std::list<Word>::iterator> in_l1_;
  // What one launch writes goes to device memory, and a later one fetches it from there. Tables and
  // inputs are taken to stay in L2.
  std::unordered_set<Word> ever_written_, touched_, written_;
};

} // namespace ptx
