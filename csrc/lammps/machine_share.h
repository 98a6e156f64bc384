// The cores of this machine, and the ranks that share them and its GPUs.
#pragma once

#include <algorithm>
#include <bitset>
#include <cstdlib>
#include <cstring>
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

struct MachineShare {
  int rank, ranks;
  int cores = 1; // that this rank has to itself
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
  struct Seat {
    std::size_t machine;
    Cores cores;
  };
  Seat own{std::hash<std::string>()(name), own_cores()};
  std::vector<Seat> seats(comm->nprocs);
  MPI_Allgather(&own, sizeof(Seat), MPI_BYTE, seats.data(), sizeof(Seat), MPI_BYTE, lammps.world);
  MachineShare share{0, 0};
  int sharers = 0; // of this rank's cores; a launcher that binds ranks gives each its own
  for (int rank = 0; rank < comm->nprocs; ++rank) {
    if (seats[rank].machine == own.machine) {
      share.rank += rank < comm->me ? 1 : 0;
      share.ranks += 1;
      sharers += (seats[rank].cores & own.cores).any() ? 1 : 0;
    }
  }
  // Other partitions cannot be asked, since they need not be running this command.
  if (const auto told = share_by_launcher(); told && told->ranks > share.ranks) {
    share = *told;
  } else if (!told && universe->nworlds > 1) {
    share = {universe->me, universe->nprocs};
  }
  const auto bound = static_cast<int>(own.cores.count());
  share.cores = std::max(std::min(bound / sharers, cores_of_job() / share.ranks), 1);
  return share;
}

} // namespace torchsnap
