// pair_style torchsnap [device cpu|cuda|cuda:N] [precision double|single] [threads N]
// pair_coeff * * model.pt Element1 Element2 ...
//
// Each rank evaluates the energies of its own atoms from LAMMPS's full neighbour list. Forces on
// ghost atoms go back to their owners in LAMMPS's reverse communication, so newton must be on.
// The list stays on the model's device until LAMMPS builds a new one. A model that passes
// values between atoms gets those of the ghosts through lammps_halo.h.
#include <algorithm>
#include <array>
#include <cstdlib>
#include <cstring>
#include <set>
#include <utility>

#include "atom.h"
#include "comm.h"
#include "error.h"
#include "exported_model.h"
#include "fix.h"
#include "force.h"
#include "group.h"
#include "lammps.h"
#include "lammps_halo.h"
#include "machine_share.h"
#include "memory.h"
#include "model_atoms.h"
#include "modify.h"
#include "neigh_list.h"
#include "neighbor.h"
#include "pair.h"
#include "update.h"

namespace torchsnap {
namespace {

using namespace LAMMPS_NS;

// xx yy zz xy xz yz yx zx zy
constexpr int kCentroidAxes[9][2] = {{0, 0}, {1, 1}, {2, 2}, {0, 1}, {0, 2},
                                     {1, 2}, {1, 0}, {2, 0}, {2, 1}};

class PairTorchsnap final : public Pair {
public:
  explicit PairTorchsnap(LAMMPS *lammps) : Pair(lammps), halo_(*lammps, *this) {
    comm_forward = comm_reverse = LammpsHalo::kColumns;
    single_enable = 0;
    restartinfo = 0;
    one_coeff = 1;
    manybody_flag = 1;
    no_virial_fdotr_compute = 1; // float32 forces would lose digits in that sum
    centroidstressflag = CENTROID_AVAIL;
  }

  ~PairTorchsnap() override {
    memory->destroy(setflag);
    memory->destroy(cutsq);
    memory->destroy(scale_);
  }

  void settings(int count, char **words) override {
    options_ = default_options();
    for (int i = 0; i < count; i += 2) {
      const std::string key = words[i];
      const std::string value = i + 1 < count ? words[i + 1] : "";
      if (key == "device" && !value.empty()) {
        options_.device = value;
      } else if (key == "precision" && (value == "single" || value == "double")) {
        options_.single_precision = value == "single";
      } else if (key == "threads" && std::atoi(value.c_str()) > 0) {
        options_.threads = std::atoi(value.c_str());
      } else {
        error->all(
            FLERR,
            "pair_style torchsnap takes device NAME, precision single|double and threads N, not: " +
                key + " " + value);
      }
    }
    // LAMMPS keeps the object and its coefficients when a style is named again.
    if (model_ != nullptr) {
      load(model_name_);
    }
  }

  void coeff(int count, char **words) override {
    const int types = atom->ntypes;
    if (count != 3 + types) {
      error->all(FLERR, "pair_style torchsnap needs: pair_coeff * * model.pt, then an element or "
                        "NULL for each of the " +
                            std::to_string(types) + " atom types");
    }
    model_name_ = words[2];
    load(model_name_);
    numbers_.assign(types + 1, 0);
    for (int type = 1; type <= types; ++type) {
      numbers_[type] = atomic_number(words[2 + type]);
    }
    if (allocated == 0) {
      memory->create(setflag, types + 1, types + 1, "pair:setflag");
      memory->create(cutsq, types + 1, types + 1, "pair:cutsq");
      memory->create(scale_, types + 1, types + 1, "pair:scale");
      allocated = 1;
    }
    for (int i = 1; i <= types; ++i) {
      for (int j = 1; j <= types; ++j) {
        setflag[i][j] = numbers_[i] != 0 && numbers_[j] != 0 ? 1 : 0;
        scale_[i][j] = 1;
      }
    }
  }

  void init_style() override {
    if (force->newton_pair == 0) {
      error->all(FLERR, "pair_style torchsnap needs newton on");
    }
    neighbor->add_request(this, NeighConst::REQ_FULL);
    uploaded_.reset();
  }

  double init_one(int i, int j) override {
    if (setflag[i][j] == 0) {
      error->all(FLERR, "pair_style torchsnap: a NULL type needs pair_style hybrid");
    }
    return model_->header.cutoff;
  }

  // For fix adapt. As in pair_style snap, an atom's energy takes the entry of its own type.
  void *extract(const char *name, int &dimension) override {
    if (std::strcmp(name, "grade_flag") == 0) { // fix pair sets it in the steps that it samples
      dimension = 0;
      return &wants_grade_;
    }
    dimension = 2;
    return std::strcmp(name, "scale") == 0 ? static_cast<void *>(scale_) : nullptr;
  }

  void *extract_peratom(const char *name, int &columns) override {
    if (std::strcmp(name, "grade") != 0) {
      return nullptr;
    }
    if (model_ != nullptr && !model_->header.has_grade) {
      error->all(FLERR,
                 "pair_style torchsnap: only a potential from one of torchsnap's fits has a grade");
    }
    columns = 0;
    grades_.resize(std::max(atom->nmax, 1));
    return grades_.data();
  }

  void compute(int eflag, int vflag) override {
    ev_init(eflag, vflag);
    try {
      follow_list();
      if (model_->header.hops > 0) {
        require_whole_energy();
      }
      if (atoms_.list.centres() == 0) {
        relay_without_atoms();
        return;
      }
      if (vflag_atom != 0 || cvflag_atom != 0 || !is_scaled_evenly() ||
          !model_->header.drops_far_edges) {
        compute_by_edge();
      } else {
        compute_by_atom();
      }
      if (wants_grade_ != 0) {
        atoms_.copy_positions(atom->x, uploaded_->positions());
        store_grades(grades_of(*uploaded_, atoms_));
      }
    } catch (const std::exception &failure) {
      error->one(FLERR, std::string("pair_style torchsnap: ") + failure.what());
    }
  }

  int pack_forward_comm(int count, int *atoms, double *buffer, int /*wraps*/,
                        int * /*image*/) override {
    return halo_.pack_owned(count, atoms, buffer);
  }
  void unpack_forward_comm(int count, int first, double *buffer) override {
    halo_.unpack_ghosts(count, first, buffer);
  }
  int pack_reverse_comm(int count, int first, double *buffer) override {
    return halo_.pack_ghosts(count, first, buffer);
  }
  void unpack_reverse_comm(int count, int *atoms, double *buffer) override {
    halo_.add_to_owned(count, atoms, buffer);
  }

private:
  // The ranks of a machine share its cores, unless OMP_NUM_THREADS says otherwise.
  ModelOptions default_options() const {
    const MachineShare share = machine_share(*lmp);
    ModelOptions options;
    options.local_rank = share.rank;
    const char *requested = std::getenv("OMP_NUM_THREADS");
    options.threads = std::clamp(requested != nullptr ? std::atoi(requested) : share.cores, 1,
                                 static_cast<int>(own_cores().count()));
    return options;
  }

  void load(const std::string &name) {
    std::string problem;
    try {
      const std::string path = utils::get_potential_file_path(name);
      uploaded_.reset();
      model_ = std::make_unique<ExportedModel>(path.empty() ? name : path, options_);
    } catch (const std::exception &failure) {
      problem = failure.what();
    }
    // All ranks must stop together, even if only some cannot read the file.
    int failed = problem.empty() ? 0 : 1;
    int any_failed = 0;
    MPI_Allreduce(&failed, &any_failed, 1, MPI_INT, MPI_MAX, world);
    if (any_failed != 0) {
      error->all(FLERR, "pair_style torchsnap cannot load " + name + ": " +
                            (failed != 0 ? problem : "another rank failed to"));
    }
    if (model_->header.units != update->unit_style) {
      error->all(FLERR, "pair_style torchsnap: " + name + " needs units " + model_->header.units +
                            ", not " + update->unit_style);
    }
    if (model_->wraps_around_gpus) {
      error->warning(FLERR, "pair_style torchsnap: local rank " +
                                std::to_string(options_.local_rank) +
                                " sees too few GPUs to have one of its own. If ranks are to share "
                                "one, or each is bound to its own, name it: device cuda:0");
    }
    if (comm->me == 0) {
      utils::logmesg(lmp, "pair_style torchsnap: device " + options_.device + ", threads " +
                              std::to_string(options_.threads) + ", local rank " +
                              std::to_string(options_.local_rank) + "\n");
    }
  }

  std::int64_t atomic_number(const std::string &element) const {
    std::string known;
    for (std::size_t i = 0; i < model_->header.elements.size(); ++i) {
      if (model_->header.elements[i] == element) {
        return model_->header.atomic_numbers[i];
      }
      known += " " + model_->header.elements[i];
    }
    if (element != "NULL") {
      error->all(FLERR,
                 "pair_style torchsnap: unknown element " + element + "; the model has" + known);
    }
    return 0;
  }

  // fix gcmc tries a deletion by moving the atom into a group that has no neighbours. The atom must
  // then lose the energy of a lone atom too, which its insertion paid.
  int excluded_groups() const {
    int mask = 0;
    for (Fix *fix : modify->get_fix_list()) {
      int dimension = 0;
      const auto *index = static_cast<const int *>(fix->extract("exclusion_group", dimension));
      mask |= index != nullptr && *index > 0 ? group->bitmask[*index] : 0;
    }
    return mask;
  }

  void follow_list() {
    if (uploaded_ == nullptr || neighbor->ago == 0 || neighbor->ncalls != builds_ ||
        !atoms_.has_types_of(*atom)) {
      uploaded_.reset();
      atoms_.read(*atom, *list, numbers_, excluded_groups());
      uploaded_ = model_->upload(atoms_.list);
      builds_ = neighbor->ncalls;
    }
  }

  void store_grades(const std::vector<double> &grades) {
    grades_.assign(atom->nmax, 0);
    for (std::size_t centre = 0; centre < grades.size(); ++centre) {
      grades_[atoms_.in_lammps[centre]] = grades[centre];
    }
  }

  double scale_of(int i) const { return scale_[atom->type[i]][atom->type[i]]; }

  bool is_scaled_evenly() const {
    std::set<double> scales;
    for (int type = 1; type <= atom->ntypes; ++type) {
      if (numbers_[type] != 0) {
        scales.insert(scale_[type][type]);
      }
    }
    return scales.size() <= 1;
  }

  // With messages, an edge's force comes from the energies of many atoms, and only their sum is
  // known.
  void require_whole_energy() {
    if (!is_scaled_evenly()) {
      error->all(FLERR, "pair_style torchsnap: a model that passes values between atoms needs one "
                        "scale for all types");
    }
    if (cvflag_atom != 0 && !std::exchange(has_warned_of_flux_, true) && comm->me == 0) {
      error->warning(FLERR,
                     "pair_style torchsnap: this model passes values between atoms. Its "
                     "centroid stresses add up to the virial, but do not give its heat flux");
    }
  }

  ModelResults evaluate(UploadedList &uploaded, const ModelAtoms &atoms) {
    if (model_->header.hops == 0) {
      return uploaded.evaluate(nullptr);
    }
    halo_.begin(atoms);
    const ModelResults results = uploaded.evaluate(&halo_);
    halo_.end();
    return results;
  }

  std::vector<double> grades_of(UploadedList &uploaded, const ModelAtoms &atoms) {
    if (model_->header.hops == 0) {
      return uploaded.grades(nullptr);
    }
    halo_.begin(atoms);
    std::vector<double> grades = uploaded.grades(&halo_);
    halo_.end();
    return grades;
  }

  // A rank without atoms still relays its neighbours' values, so it runs the model on a dimer.
  void relay_without_atoms() {
    if (model_->header.hops > 0) {
      edges_.make_dimer(model_->header.atomic_numbers[0]);
      const auto uploaded = model_->upload(edges_.list);
      std::ranges::copy(std::array{0., 0., 0., model_->header.cutoff / 2, 0., 0.},
                        uploaded->positions());
      evaluate(*uploaded, edges_);
      if (wants_grade_ != 0) {
        grades_of(*uploaded, edges_);
      }
    }
  }

  // The usual step, in which the host only copies positions and adds forces.
  void compute_by_atom() {
    atoms_.copy_positions(atom->x, uploaded_->positions());
    const ModelResults results = evaluate(*uploaded_, atoms_);
    const double scale = scale_of(atoms_.in_lammps[0]);
    const double *next = results.forces;
    for (const int i : atoms_.in_lammps) {
      for (int axis = 0; axis < 3; ++axis) {
        atom->f[i][axis] += scale * *next++;
      }
    }
    for (int entry = 0; vflag_global != 0 && entry < 6; ++entry) {
      virial[entry] -=
          scale * results.by_strain[3 * kCentroidAxes[entry][0] + kCentroidAxes[entry][1]];
    }
    tally_energies(results.energies);
  }

  void compute_by_edge() {
    edges_.separate_edges(atoms_, atom->x, model_->header.cutoff);
    const auto uploaded = model_->upload(edges_.list);
    edges_.copy_positions(atom->x, uploaded->positions());
    const ModelResults results = evaluate(*uploaded, edges_);
    const NeighborList &edges = edges_.list;
    for (std::size_t centre = 0; centre < edges.centres(); ++centre) {
      for (auto edge = edges.offsets[centre]; edge < edges.offsets[centre + 1]; ++edge) {
        const std::int64_t ghost = edges.neighbors[edge];
        tally_edge(edges_.in_lammps[centre], edges_.in_lammps[ghost], results.forces + 3 * ghost);
      }
    }
    tally_energies(results.energies);
  }

  // `unscaled` is the force that the energy of i puts on j.
  void tally_edge(int i, int j, const double *unscaled) {
    double on_j[3];
    double d[3];
    for (int axis = 0; axis < 3; ++axis) {
      on_j[axis] = scale_of(i) * unscaled[axis];
      d[axis] = atom->x[j][axis] - atom->x[i][axis];
      atom->f[i][axis] -= on_j[axis];
      atom->f[j][axis] += on_j[axis];
    }
    if (vflag_either != 0) {
      ev_tally_xyz(j, i, atom->nlocal, force->newton_pair, 0, 0, on_j[0], on_j[1], on_j[2], d[0],
                   d[1], d[2]);
    }
    // The centre's energy flows to the neighbour that moves, so the heat flux needs the whole of an
    // edge's virial there.
    for (int entry = 0; cvflag_atom != 0 && entry < 9; ++entry) {
      cvatom[j][entry] += d[kCentroidAxes[entry][0]] * on_j[kCentroidAxes[entry][1]];
    }
  }

  void tally_energies(const double *energies) {
    for (std::size_t centre = 0; eflag_either != 0 && centre < atoms_.list.centres(); ++centre) {
      const int i = atoms_.in_lammps[centre];
      const double energy = scale_of(i) * energies[centre];
      if (eflag_global != 0) {
        eng_vdwl += energy;
      }
      if (eflag_atom != 0) {
        eatom[i] += energy;
      }
    }
  }

  LammpsHalo halo_;
  bool has_warned_of_flux_ = false;
  ModelOptions options_;
  std::string model_name_;
  double **scale_ = nullptr;
  int wants_grade_ = 0;
  std::vector<double> grades_; // by LAMMPS's count
  std::unique_ptr<ExportedModel> model_;
  std::vector<std::int64_t> numbers_; // of each type; 0 for NULL
  ModelAtoms atoms_, edges_;
  std::unique_ptr<UploadedList> uploaded_; // of atoms_
  bigint builds_ = 0;                      // of LAMMPS's list, up to the one that was uploaded
};

// What LAMMPS's plugin command expects. Its own header for this is not always installed.
struct PluginRecord {
  const char *version, *style, *name, *description, *author;
  void *(*create)(void *);
  void *handle;
};

} // namespace
} // namespace torchsnap

extern "C" void lammpsplugin_init(void *lammps, void *handle, void *register_function) {
  using namespace torchsnap;
  PluginRecord record{
      static_cast<LAMMPS *>(lammps)->version,
      "pair",
      "torchsnap",
      "SNAP and ACE potentials exported by torchsnap",
      "torchsnap",
      [](void *owner) -> void * { return new PairTorchsnap(static_cast<LAMMPS *>(owner)); },
      handle};
  reinterpret_cast<void (*)(PluginRecord *, void *)>(register_function)(&record, lammps);
}
