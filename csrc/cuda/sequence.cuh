// Several stages as one, with a barrier between them. That spares launches, and what a stage writes
// is still in the cache when the next one reads it.
#pragma once

#include <algorithm>
#include <cstring>

#include "math/number.h"

namespace torchsnap::gpu {

// The host lists stages of any of these kinds, in any order. One block must have the whole group.
template <class... Kinds> class Sequence {
public:
  template <class Stage> static constexpr bool takes = (std::is_same_v<Stage, Kinds> || ...);

  bool is_empty() const { return count_ == 0; }
  bool is_full() const { return count_ == kMostStages; }

  template <class Stage> void append(const Stage &stage) {
    constexpr bool matches[] = {std::is_same_v<Stage, Kinds>...};
    Entry &entry = entries_[count_++];
    entry.kind = static_cast<int>(std::ranges::find(matches, true) - matches);
    std::memcpy(entry.bytes, &stage, sizeof(Stage));
  }

  template <class Team> TS_DEVICE void operator()(const Team &team) const {
    for (int i = 0; i < count_; ++i) {
      run<0, Kinds...>(entries_[i], team);
      team.sync();
    }
  }

private:
  static constexpr int kMostStages = 24; // a kernel's parameters are limited to 4 kB

  struct Entry {
    int kind;
    alignas(8) unsigned char bytes[std::max({sizeof(Kinds)...})];
  };

  template <int Kind, class Stage, class... Later, class Team>
  TS_DEVICE static void run(const Entry &entry, const Team &team) {
    if (entry.kind == Kind) {
      (*reinterpret_cast<const Stage *>(entry.bytes))(team);
    } else if constexpr (sizeof...(Later) > 0) {
      run<Kind + 1, Later...>(entry, team);
    }
  }

  int count_ = 0;
  Entry entries_[kMostStages] = {};
};

} // namespace torchsnap::gpu
