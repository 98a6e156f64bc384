// An exported potential, behind an interface that keeps torch's headers apart from LAMMPS's.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "../torch/halo.h"

namespace torchsnap {

// One rank's neighbour list. Its centres are the first atoms, and the others are ghosts.
struct NeighborList {
  std::vector<std::int64_t> numbers;   // [atoms]
  std::vector<std::int64_t> offsets;   // [centres + 1]
  std::vector<std::int64_t> neighbors; // [edges]

  std::size_t centres() const { return offsets.size() - 1; }
};

// Valid until the next evaluation.
struct ModelResults {
  const double *energies;  // [centres]
  const double *forces;    // [atoms, 3]
  const double *by_strain; // [3, 3], the energy's derivative
};

struct ModelOptions {
  std::string device = "cpu";
  bool single_precision = false;
  int threads = 1;
  int local_rank = 0; // picks the GPU, if the device does not name one
};

struct ModelHeader {
  std::vector<std::string> elements;
  std::vector<std::int64_t> atomic_numbers;
  std::string units;
  double cutoff = 0;
  bool has_grade = false;
  bool drops_far_edges = true; // otherwise it computes every edge of a list
  int hops = 0; // how often it passes values between atoms, for which it needs a halo
};

// A list where the model computes, and the positions of its atoms on the host.
class UploadedList {
public:
  virtual ~UploadedList() = default;
  virtual double *positions() = 0; // [atoms, 3], to be filled before each call
  // These upload the positions, and wait once for the results.
  virtual ModelResults evaluate(Halo *halo) = 0;
  virtual std::vector<double> grades(Halo *halo) = 0;
};

// Every method reports trouble with a std::exception.
class ExportedModel {
public:
  ExportedModel(const std::string &path, const ModelOptions &options);

  // On the CPU the result uses the list's memory.
  std::unique_ptr<UploadedList> upload(NeighborList &list) const;

  ModelHeader header;
  bool wraps_around_gpus = false; // whether the local rank was past the last GPU

private:
  struct State;
  class List;
  std::shared_ptr<State> state_;
};

} // namespace torchsnap
