#include "memory.h"

#include <c10/core/CPUAllocator.h>

#include <cstdlib>
#include <cstring>
#include <mutex>

namespace ptx {
namespace {

// As on a GPU. So many unused bytes also follow each allocation, to tell an overrun by.
constexpr std::size_t kAlignment = 512;
constexpr std::size_t kMostPoisoned = 1 << 28;

class DeviceAllocator final : public c10::Allocator {
public:
  // Never destroyed, since tensors may outlive any static object.
  static DeviceAllocator &instance() {
    static auto &allocator = *new DeviceAllocator;
    return allocator;
  }

  c10::DataPtr allocate(std::size_t bytes) override {
    char *data = nullptr;
    if (bytes > 0) {
      data = static_cast<char *>(
          std::aligned_alloc(kAlignment, (bytes / kAlignment + 2) * kAlignment));
      TORCH_CHECK(data != nullptr, "can't allocate memory: ", bytes, " bytes");
      std::memset(data, 0xFF, std::min(bytes, kMostPoisoned));
      const std::lock_guard lock(mutex_);
      regions_[data] = {data, bytes, {}};
    }
    return {data, data, &release, c10::DeviceType::CPU};
  }

  c10::DeleterFnPtr raw_deleter() const override { return &release; }
  void copy_data(void *target, const void *source, std::size_t bytes) const override {
    default_copy_data(target, source, bytes);
  }

  Region &find(const char *address, std::size_t count) {
    const std::lock_guard lock(mutex_);
    if (const auto after = regions_.upper_bound(address); after != regions_.begin()) {
      Region &region = std::prev(after)->second;
      if (region.holds(address, count)) {
        return region;
      }
      if (address < region.data + region.bytes + kAlignment) {
        throw Fault("an access past the end of an allocation");
      }
    }
    throw Fault("an access to memory that is not the device's");
  }

private:
  static void release(void *data) {
    const std::lock_guard lock(instance().mutex_);
    instance().regions_.erase(static_cast<char *>(data));
    std::free(data);
  }

  std::mutex mutex_;
  std::map<const char *, Region> regions_;
};

} // namespace

void take_over_torch_allocations() { c10::SetCPUAllocator(&DeviceAllocator::instance(), 1); }

Region &device_region(const char *address, std::size_t count) {
  return DeviceAllocator::instance().find(address, count);
}

} // namespace ptx
