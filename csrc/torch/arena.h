// Scratch memory that a thread keeps from one call to the next, so that a step of MD touches no new
// page.
#pragma once

#include <c10/core/CPUAllocator.h>

#include <utility>
#include <vector>

namespace torchsnap {

// The n-th request of a call gets the n-th block of the call before, if that is large enough.
class Arena {
public:
  // It takes the thread's blocks, so a call from within a signal handler finds none.
  Arena() : blocks_(std::exchange(kept(), {})) {}
  Arena(const Arena &) = delete;
  Arena &operator=(const Arena &) = delete;

  ~Arena() {
    std::size_t total = 0;
    for (const Block &block : blocks_) {
      total += block.bytes;
    }
    if (total <= kMostKept) {
      kept() = std::move(blocks_);
    }
  }

  void *allocate(std::size_t bytes) {
    Block &block = next_ < blocks_.size() ? blocks_[next_] : blocks_.emplace_back();
    ++next_;
    if (block.bytes <= bytes) {
      block = {};
      const std::size_t with_room = bytes + bytes / 8 + 1; // the number of edges changes a little
      block = {c10::GetCPUAllocator()->allocate(with_room), with_room};
    }
    return block.memory.get();
  }

  // After `rewind(mark())`, the blocks that were handed out in between are handed out again.
  std::size_t mark() const { return next_; }
  void rewind(std::size_t mark) { next_ = mark; }

private:
  static constexpr std::size_t kMostKept = std::size_t{256} << 20U;

  struct Block {
    c10::DataPtr memory;
    std::size_t bytes = 0;
  };

  static std::vector<Block> &kept() {
    thread_local std::vector<Block> blocks;
    return blocks;
  }

  std::vector<Block> blocks_;
  std::size_t next_ = 0;
};

} // namespace torchsnap
