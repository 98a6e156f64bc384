// Which addresses are the device's, and who has touched them.
#pragma once

#include "program.h"

namespace ptx {

enum class Access : std::uint8_t { Read, Write, Atomic };

// Every stretch of a block between two barriers has an epoch of its own, counted over the process.
// A block's epochs are consecutive, and so are a launch's.
struct Clock {
  std::uint32_t launch_start = 1, block_start = 1, epoch = 1;
};

// The accesses to four bytes that a later one could race with.
class History {
public:
  // Returns false for a race: two threads, of which one writes, with no barrier between them.
  bool record(Access access, std::uint16_t thread, const Clock &clock) {
    const bool is_atomic = access == Access::Atomic;
    if (write_.is_concurrent(thread, clock) && !(is_atomic && write_.is_atomic)) {
      return false;
    }
    if (access == Access::Read) {
      read_.join(thread, clock);
      return true;
    }
    write_.join(thread, clock);
    write_.is_atomic = is_atomic;
    return !read_.is_concurrent(thread, clock);
  }

  static constexpr std::uint16_t kSeveralThreads = 0xFFFF;

private:
  struct Visit {
    std::uint32_t epoch = 0;
    std::uint16_t thread = 0;
    bool is_atomic = false;

    bool is_of_other_block(const Clock &clock) const {
      return epoch >= clock.launch_start && epoch < clock.block_start;
    }
    bool is_concurrent(std::uint16_t other, const Clock &clock) const {
      return is_of_other_block(clock) ||
             (epoch == clock.epoch && (thread != other || other == kSeveralThreads));
    }
    void join(std::uint16_t other, const Clock &clock) {
      if (!is_of_other_block(clock)) {
        thread = epoch == clock.epoch && thread != other ? kSeveralThreads : other;
        epoch = clock.epoch;
      }
    }
  };

  Visit write_, read_;
};

// A stretch of memory that a kernel may use.
struct Region {
  char *data = nullptr;
  std::size_t bytes = 0;
  std::vector<History> histories; // made when a kernel first needs them

  bool holds(const char *address, std::size_t count) const {
    return address >= data && address + count <= data + bytes;
  }
};

// From now on, what torch allocates on the CPU is device memory, and starts as NaN.
void take_over_torch_allocations();

// The live allocation that holds these bytes. Throws a Fault if there is none.
Region &device_region(const char *address, std::size_t count);

} // namespace ptx
