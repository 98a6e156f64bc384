// The ranks that share this machine's cores and GPUs.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <optional>
#include <string>
#include <vector>

#include "comm.h"
#include "cores.h"
#include "lammps.h"
#include "universe.h"

namespace torchsnap {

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
  share.cores = cores_for_rank(bound, sharers, cores_of_job(), share.ranks);
  return share;
}

} // namespace torchsnap
