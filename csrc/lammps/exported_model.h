// An exported potential, behind an interface that keeps torch's headers apart from LAMMPS's.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

namespace torchsnap {

// One rank's pairs within the cutoff. The first `owned` of the atoms are its own.
struct PairList {
  std::vector<double> vectors;                  // [edges, 3]
  std::vector<std::int64_t> centres, neighbors; // [edges]
  std::vector<std::int64_t> numbers;            // [atoms]
  std::int64_t owned = 0;
};

// Valid until the next evaluation.
struct PairResults {
  const double *energies; // [owned]
  const double *gradient; // [edges, 3]
};

struct ModelOptions {
  std::string device = "cpu";
  bool single_precision = false;
  int threads = 1;
  int local_rank = 0; // picks the GPU, if the device does not name one
};

// Every method reports trouble with a std::exception.
class ExportedModel {
public:
  ExportedModel(const std::string &path, const ModelOptions &options);
  ~ExportedModel();

  PairResults evaluate(PairList &pairs);
  // The extrapolation grade of each owned atom.
  std::vector<double> grade(PairList &pairs);

  std::vector<std::string> elements;
  std::vector<std::int64_t> atomic_numbers;
  std::string units;
  double cutoff = 0;
  bool has_grade = false;

private:
  struct State;
  std::unique_ptr<State> state_;
};

} // namespace torchsnap
