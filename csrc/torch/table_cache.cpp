#include "torch/table_cache.h"

#include <ATen/ops/empty.h>

#include <cstring>
#include <list>
#include <mutex>

#include "core/definition.h"

namespace torchsnap {
namespace {

// Tables stay while their definition tensor lives. Others are dropped beyond either of these.
constexpr std::size_t kMaxEntries = 32;
constexpr std::size_t kMaxBytes = std::size_t{1} << 29U;

// Recognises a definition tensor without reading it, which on a GPU would synchronise.
struct Identity {
  c10::weak_intrusive_ptr<c10::StorageImpl> storage;
  const void *data;
  int64_t size, version;

  explicit Identity(const Tensor &tensor)
      : storage(tensor.storage().getWeakStorageImpl()), data(tensor.const_data_ptr()),
        size(tensor.numel()), version(tensor.is_inference() ? 0 : tensor._version()) {}
  bool operator==(const Identity &) const = default;
};

template <class T> struct Entry final : TableStore {
  at::Device device;
  bool batched;
  std::vector<int64_t> words;
  std::vector<Identity> seen;
  std::vector<Tensor> arrays;
  std::size_t total_bytes = 0;
  Tables<T> tables;

  Entry(at::Device where, bool in_batches, std::span<const int64_t> definition)
      : device(where), batched(in_batches), words(definition.begin(), definition.end()) {
    tables = build_tables<T>(words, batched, *this);
  }

  const void *put_bytes(const void *data, std::size_t bytes) override {
    const Tensor host = at::empty({static_cast<int64_t>(bytes)}, at::kByte);
    if (bytes > 0) {
      std::memcpy(host.mutable_data_ptr(), data, bytes);
    }
    total_bytes += bytes;
    return arrays.emplace_back(host.to(device)).const_data_ptr();
  }

  ~Entry() override {
    // Kernels on any stream may still read the tables. A destructor must not throw, and a device
    // that has failed reports that at its next use.
    try {
      if (!device.is_cpu()) {
        c10::impl::VirtualGuardImpl(device.type()).synchronizeDevice(device.index());
      }
    } catch (const c10::Error &) {
    }
  }
};

template <class T> using Entries = std::list<std::shared_ptr<Entry<T>>>;

template <class T> void evict(Entries<T> &entries) {
  std::size_t kept = 0;
  std::size_t bytes = 0;
  entries.remove_if([&](const auto &entry) {
    bytes += entry->total_bytes;
    ++kept;
    const bool in_use =
        std::ranges::any_of(entry->seen, [](const Identity &i) { return !i.storage.expired(); });
    return !in_use && (kept > kMaxEntries || bytes > kMaxBytes);
  });
}

} // namespace

template <class T>
std::shared_ptr<const Tables<T>> find_tables(OpContext &context, const Tensor &definition,
                                             const char *name) {
  // Never destroyed: at exit the device may be gone before this would be.
  static auto &entries = *new Entries<T>;
  static std::mutex mutex;

  const Tensor words = context.input(name, definition, at::kLong, {kAnySize});
  const Identity identity(words);
  const bool batched = context.backend().wants_batches();
  const auto suits = [&](const auto &entry) {
    return entry->device == context.device() && entry->batched == batched;
  };

  const std::lock_guard lock(mutex);
  auto match = std::ranges::find_if(entries, [&](const auto &entry) {
    return suits(entry) && std::ranges::count(entry->seen, identity) > 0;
  });
  if (match == entries.end()) {
    const Tensor host = words.cpu();
    const std::span content(host.const_data_ptr<int64_t>(), static_cast<std::size_t>(host.numel()));
    match = std::ranges::find_if(entries, [&](const auto &entry) {
      return suits(entry) && std::ranges::equal(entry->words, content);
    });
    if (match == entries.end()) {
      try {
        match = entries.insert(entries.begin(),
                               std::make_shared<Entry<T>>(context.device(), batched, content));
      } catch (const std::invalid_argument &error) { // newer torch would make that a RuntimeError
        TORCH_CHECK_VALUE(false, name, ": ", error.what());
      }
    }
    std::erase_if((*match)->seen, [](const Identity &other) { return other.storage.expired(); });
    (*match)->seen.push_back(identity);
    evict(entries);
  }
  entries.splice(entries.begin(), entries, match);
  return {entries.front(), &entries.front()->tables};
}

template std::shared_ptr<const Tables<float>> find_tables(OpContext &, const Tensor &,
                                                          const char *);
template std::shared_ptr<const Tables<double>> find_tables(OpContext &, const Tensor &,
                                                           const char *);

} // namespace torchsnap
