// The cores of this machine, and the ranks that share them and its GPUs.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <sched.h>
#endif

#include "comm.h"
#include "lammps.h"
#include "universe.h"

namespace torchsnap {

inline int usable_cores() {
#if defined(__linux__)
  cpu_set_t set;
  if (sched_getaffinity(0, sizeof(set), &set) == 0) {
    return CPU_COUNT(&set);
  }
#endif
  return static_cast<int>(std::thread::hardware_concurrency());
}

struct MachineShare {
  int rank, ranks;
};

// This rank's place on its machine, as its launcher tells it.
inline std::optional<MachineShare> share_by_launcher() {
  constexpr const char *kVariables[][2] = {
      {"OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"},
      {"MPI_LOCALRANKID", "MPI_LOCALNRANKS"},
      {"MV2_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_SIZE"},
      {"PALS_LOCAL_RANKID", "PALS_LOCAL_SIZE"},
      {"SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"}};
  for (const auto &[rank_name, size_name] : kVariables) {
    const char *rank = std::getenv(rank_name);
    const char *size = std::getenv(size_name);
    if (rank != nullptr && size != nullptr && std::atoi(size) > 0) {
      return MachineShare{std::max(std::atoi(rank), 0), std::atoi(size)};
    }
  }
  return std::nullopt;
}

// Every rank of the partition must call this together.
inline MachineShare machine_share(const LAMMPS_NS::LAMMPS &lammps) {
  const LAMMPS_NS::Comm *comm = lammps.comm;
  const LAMMPS_NS::Universe *universe = lammps.universe;
  char name[MPI_MAX_PROCESSOR_NAME] = {};
  int length = 0;
  MPI_Get_processor_name(name, &length);
  int machine = static_cast<int>(std::hash<std::string>()(name));
  std::vector<int> machines(comm->nprocs);
  MPI_Allgather(&machine, 1, MPI_INT, machines.data(), 1, MPI_INT, lammps.world);
  const MachineShare in_partition{
      static_cast<int>(std::count(machines.begin(), machines.begin() + comm->me, machine)),
      static_cast<int>(std::ranges::count(machines, machine))};
  // Other partitions cannot be asked, since they need not be running this command.
  if (const auto share = share_by_launcher(); share && share->ranks > in_partition.ranks) {
    return *share;
  } else if (!share && universe->nworlds > 1) {
    return {universe->me, universe->nprocs};
  }
  return in_partition;
}

} // namespace torchsnap
