// The memory that this process may use.
#pragma once

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <fstream>
#include <string>

namespace torchsnap {

// The lowest limit of this process's control group and its ancestors, in version 1 or 2.
inline std::uint64_t cgroup_memory() {
  std::uint64_t bytes = UINT64_MAX;
  std::ifstream membership("/proc/self/cgroup");
  for (std::string line; std::getline(membership, line);) {
    const bool unified = line.starts_with("0::");
    if (!unified && line.find(":memory:") == std::string::npos) {
      continue;
    }
    const std::string root = unified ? "/sys/fs/cgroup" : "/sys/fs/cgroup/memory";
    const std::string name = unified ? "/memory.max" : "/memory.limit_in_bytes";
    std::string group = line.substr(line.find(':', line.find(':') + 1) + 1) + "/";
    for (auto end = group.rfind('/'); end != std::string::npos; end = group.rfind('/')) {
      group.resize(end);
      std::string text;
      std::ifstream(root + group + name) >> text;
      if (!text.empty() && text != "max") {
        bytes = std::min<std::uint64_t>(bytes, std::strtoull(text.c_str(), nullptr, 10));
      }
    }
  }
  return bytes;
}

inline std::uint64_t usable_memory() {
  static const std::uint64_t fixed =
      std::min<std::uint64_t>(cgroup_memory(), sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGE_SIZE));
  std::uint64_t bytes = fixed;
  for (const auto resource : {RLIMIT_AS, RLIMIT_DATA}) {
    if (rlimit limit{}; getrlimit(resource, &limit) == 0) {
      bytes = std::min<std::uint64_t>(bytes, limit.rlim_cur);
    }
  }
  return bytes;
}

} // namespace torchsnap
