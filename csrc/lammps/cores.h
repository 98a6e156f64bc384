// The cores that this process may run on, and how many of them it should use.
#pragma once

#include <algorithm>
#include <bitset>
#include <cstring>
#include <thread>

#if defined(__linux__)
#include <sched.h>
#endif

namespace torchsnap {

using Cores = std::bitset<1024>; // glibc's CPU_SETSIZE

// Those that this rank is bound to.
inline Cores own_cores() {
  Cores cores;
#if defined(__linux__)
  if (cpu_set_t set; sched_getaffinity(0, sizeof(set), &set) == 0) {
    for (std::size_t core = 0; core < cores.size(); ++core) {
      cores[core] = CPU_ISSET(core, &set);
    }
    return cores;
  }
#endif
  for (std::size_t core = 0; core < cores.size(); ++core) {
    cores[core] = core < std::max(std::thread::hardware_concurrency(), 1U);
  }
  return cores;
}

// How many the whole job has on this machine. Asked for all, Linux grants those of the job's
// cpuset.
inline int cores_of_job() {
#if defined(__linux__)
  cpu_set_t own;
  cpu_set_t all;
  std::memset(&all, 0xff, sizeof(all));
  if (sched_getaffinity(0, sizeof(own), &own) == 0 &&
      sched_setaffinity(0, sizeof(all), &all) == 0) {
    const auto count = static_cast<int>(own_cores().count());
    sched_setaffinity(0, sizeof(own), &own);
    return count;
  }
#endif
  return static_cast<int>(own_cores().count());
}

// A rank is bound to `bound` cores, as are `sharers` ranks of its partition. The second limit is
// for ranks of other partitions, whose binding cannot be asked for.
constexpr int cores_for_rank(int bound, int sharers, int of_job, int ranks_on_machine) {
  return std::max(std::min(bound / sharers, of_job / ranks_on_machine), 1);
}

} // namespace torchsnap
