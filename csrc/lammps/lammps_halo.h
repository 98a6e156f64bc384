// The values of ghost atoms, through LAMMPS's forward and reverse communication for a pair style.
#pragma once

#include <algorithm>
#include <stdexcept>

#include "comm.h"
#include "lammps.h"
#include "model_atoms.h"
#include "pair.h"

namespace torchsnap {

class LammpsHalo final : public Halo {
public:
  // LAMMPS sizes its buffers before a run, so wider values go in several rounds.
  static constexpr int kColumns = 32;

  LammpsHalo(LAMMPS_NS::LAMMPS &lammps, LAMMPS_NS::Pair &pair) : lammps_(lammps), pair_(pair) {}

  // One evaluation of a model lies between these. Several of its atoms may be one ghost of LAMMPS.
  void begin(const ModelAtoms &atoms) { atoms_ = &atoms; }
  void end() const { require_same_call(0); }

  std::int64_t centres() const override { return std::ssize(atoms_->list.offsets) - 1; }
  std::int64_t atoms() const override { return std::ssize(atoms_->list.numbers); }
  bool is_alone() const override { return lammps_.comm->nprocs == 1; }

  void fill_ghosts(double *values, std::int64_t width) override {
    require_same_call(1 + width);
    for (std::int64_t first = 0; first < width; first += kColumns) {
      start_round(width - first);
      for (std::int64_t atom = 0; atom < own_centres(); ++atom) {
        std::copy_n(values + atom * width + first, columns_, row(atoms_->in_lammps[atom]));
      }
      lammps_.comm->forward_comm(&pair_);
      for (std::int64_t atom = own_centres(); atom < std::ssize(atoms_->in_lammps); ++atom) {
        std::copy_n(row(atoms_->in_lammps[atom]), columns_, values + atom * width + first);
      }
    }
  }

  void collect_ghosts(double *values, std::int64_t width) override {
    require_same_call(-1 - width);
    for (std::int64_t first = 0; first < width; first += kColumns) {
      start_round(width - first);
      for (std::int64_t atom = 0; atom < std::ssize(atoms_->in_lammps); ++atom) {
        add_row(values + atom * width + first, atoms_->in_lammps[atom]);
      }
      lammps_.comm->reverse_comm(&pair_);
      for (std::int64_t atom = 0; atom < own_centres(); ++atom) {
        std::copy_n(row(atoms_->in_lammps[atom]), columns_, values + atom * width + first);
      }
    }
  }

  // What LAMMPS calls back during a round. Packing returns the number of values.
  int pack_owned(int count, const int *owned, double *buffer) {
    for (int n = 0; n < count; ++n) {
      buffer = std::copy_n(row(owned[n]), columns_, buffer);
    }
    return count * columns_;
  }
  void unpack_ghosts(int count, int first, const double *buffer) {
    std::copy_n(buffer, count * columns_, row(first));
  }
  int pack_ghosts(int count, int first, double *buffer) {
    std::copy_n(row(first), count * columns_, buffer);
    return count * columns_;
  }
  void add_to_owned(int count, const int *owned, const double *buffer) {
    for (int n = 0; n < count; ++n) {
      add_row(buffer + n * columns_, owned[n]);
    }
  }

private:
  // None of the dimer's, on a rank without atoms.
  std::int64_t own_centres() const { return atoms_->in_lammps.empty() ? 0 : centres(); }

  double *row(int i) { return rows_.data() + static_cast<std::size_t>(i) * columns_; }

  void add_row(const double *values, int i) {
    std::transform(values, values + columns_, row(i), row(i), std::plus());
  }

  void start_round(std::int64_t remaining) {
    columns_ = static_cast<int>(std::min<std::int64_t>(remaining, kColumns));
    const std::size_t count = lammps_.atom->nlocal + lammps_.atom->nghost;
    rows_.assign(count * columns_, 0);
  }

  // Ranks that made different calls would wait for each other for ever, or mix up their values.
  void require_same_call(std::int64_t call) const {
    long long own[2] = {call, -call};
    long long largest[2];
    MPI_Allreduce(own, largest, 2, MPI_LONG_LONG, MPI_MAX, lammps_.world);
    if (largest[0] != -largest[1]) {
      throw std::runtime_error("the ranks differ in their calls of of_neighbors. A model must make "
                               "the same ones for any atoms, outside of any branch");
    }
  }

  LAMMPS_NS::LAMMPS &lammps_;
  LAMMPS_NS::Pair &pair_;
  const ModelAtoms *atoms_ = nullptr;
  int columns_ = 0;
  std::vector<double> rows_; // [LAMMPS's atoms][columns_]
};

} // namespace torchsnap
