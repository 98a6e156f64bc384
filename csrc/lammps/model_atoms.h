// LAMMPS's atoms and neighbour list, as the model counts them: first the listed centres, and then
// the other atoms that it has an element for.
#pragma once

#include <algorithm>

#include "atom.h"
#include "exported_model.h"
#include "neigh_list.h"

namespace torchsnap {

class ModelAtoms {
public:
  NeighborList list;
  std::vector<int> in_lammps; // the index of each atom there

  // `numbers` has each type's atomic number, or 0 for NULL. Atoms of the groups in the mask
  // `excluded` are no centres.
  void read(const LAMMPS_NS::Atom &atoms, const LAMMPS_NS::NeighList &given,
            const std::vector<std::int64_t> &numbers, int excluded) {
    types_.assign(atoms.type, atoms.type + atoms.nlocal + atoms.nghost);
    in_lammps.assign(given.ilist, given.ilist + given.inum);
    std::erase_if(in_lammps, [&](int i) {
      return numbers[types_[i]] == 0 || (atoms.mask[i] & excluded) != 0;
    });
    const auto centres = static_cast<int>(in_lammps.size());
    std::vector<int> places(types_.size(), -1);
    for (int place = 0; place < centres; ++place) {
      places[in_lammps[place]] = place;
    }
    for (int i = 0; i < std::ssize(types_); ++i) {
      if (places[i] < 0 && numbers[types_[i]] != 0) {
        places[i] = static_cast<int>(in_lammps.size());
        in_lammps.push_back(i);
      }
    }
    list.numbers.resize(in_lammps.size());
    std::ranges::transform(in_lammps, list.numbers.begin(),
                           [&](int i) { return numbers[types_[i]]; });
    list.offsets.assign(1, 0);
    list.neighbors.clear();
    for (int centre = 0; centre < centres; ++centre) {
      const int i = in_lammps[centre];
      for (int n = 0; n < given.numneigh[i]; ++n) {
        if (const int place = places[given.firstneigh[i][n] & NEIGHMASK]; place >= 0) {
          list.neighbors.push_back(place);
        }
      }
      list.offsets.push_back(std::ssize(list.neighbors));
    }
  }

  // fix atom/swap changes types without a new list.
  bool has_types_of(const LAMMPS_NS::Atom &atoms) const {
    return std::equal(types_.begin(), types_.end(), atoms.type,
                      atoms.type + atoms.nlocal + atoms.nghost);
  }

  // The edges of `whole` within the cutoff, each with a ghost of its own. The force on that is then
  // the edge's alone.
  void separate_edges(const ModelAtoms &whole, double *const *x, double cutoff) {
    const std::size_t centres = whole.list.centres();
    in_lammps.assign(whole.in_lammps.begin(), whole.in_lammps.begin() + centres);
    list.numbers.assign(whole.list.numbers.begin(), whole.list.numbers.begin() + centres);
    list.offsets.assign(1, 0);
    list.neighbors.clear();
    for (std::size_t centre = 0; centre < centres; ++centre) {
      const double *origin = x[in_lammps[centre]];
      for (auto edge = whole.list.offsets[centre]; edge < whole.list.offsets[centre + 1]; ++edge) {
        const std::int64_t neighbor = whole.list.neighbors[edge];
        const double *end = x[whole.in_lammps[neighbor]];
        const double d[3] = {end[0] - origin[0], end[1] - origin[1], end[2] - origin[2]};
        if (d[0] * d[0] + d[1] * d[1] + d[2] * d[2] < cutoff * cutoff) {
          list.neighbors.push_back(std::ssize(in_lammps));
          in_lammps.push_back(whole.in_lammps[neighbor]);
          list.numbers.push_back(whole.list.numbers[neighbor]);
        }
      }
      list.offsets.push_back(std::ssize(list.neighbors));
    }
  }

  // Two neighbours that are no atoms of LAMMPS.
  void make_dimer(std::int64_t number) {
    list = {{number, number}, {0, 1, 2}, {1, 0}};
    in_lammps.clear();
  }

  void copy_positions(double *const *x, double *out) const {
    for (const int i : in_lammps) {
      out = std::copy_n(x[i], 3, out);
    }
  }

private:
  std::vector<int> types_; // by LAMMPS's count
};

} // namespace torchsnap
