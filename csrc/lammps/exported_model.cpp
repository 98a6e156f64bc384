#include "exported_model.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <ATen/core/grad_mode.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <c10/core/AutogradState.h>
#include <c10/core/DeviceGuard.h>

#include <stdexcept>

#include "model_formats.h"

// From whichever OpenMP runtime torch is bound to.
extern "C" int omp_get_max_threads() __attribute__((weak));
extern "C" void omp_set_num_threads(int) __attribute__((weak));

namespace torchsnap {
namespace {

// torch shares OpenMP's thread count with its host. LAMMPS's /omp styles size their arrays by that
// count once, so it must be as they left it whenever they run.
class BorrowedThreads {
public:
  explicit BorrowedThreads(int threads)
      : host_(omp_get_max_threads != nullptr ? omp_get_max_threads() : 0) {
    // torch sets the count by itself on its first use in a thread, which has to come first.
    at::internal::lazy_init_num_threads();
    set(threads);
  }
  BorrowedThreads(const BorrowedThreads &) = delete;
  BorrowedThreads &operator=(const BorrowedThreads &) = delete;
  ~BorrowedThreads() { set(host_); }

private:
  static void set(int threads) {
    if (omp_set_num_threads != nullptr) {
      omp_set_num_threads(threads);
    }
  }

  int host_;
};

// Gives the ghost ops a halo. Autograd would run a GPU's backward pass in a thread of its own,
// which may not call MPI.
class LentHalo {
public:
  explicit LentHalo(Halo *halo)
      : before_(torchsnap_use_halo(halo)),
        was_threaded_(c10::AutogradState::get_tls_state().get_multithreading_enabled()) {
    c10::AutogradState::get_tls_state().set_multithreading_enabled(false);
  }
  LentHalo(const LentHalo &) = delete;
  LentHalo &operator=(const LentHalo &) = delete;
  ~LentHalo() {
    c10::AutogradState::get_tls_state().set_multithreading_enabled(was_threaded_);
    torchsnap_use_halo(before_);
  }

private:
  Halo *before_;
  bool was_threaded_;
};

// torch's own messages end in a long backtrace.
template <class Work> auto briefly(Work work) {
  try {
    return work();
  } catch (const c10::Error &error) {
    throw std::runtime_error(error.what_without_backtrace());
  }
}

at::Device choose_device(const ModelOptions &options) {
  at::Device device(options.device);
  if (device.is_cuda()) {
    const auto count = static_cast<int>(at::getNumGPUs());
    TORCH_CHECK(count > 0, "the device is ", options.device, ", but torch finds no GPU");
    if (!device.has_index()) {
      device.set_index(static_cast<c10::DeviceIndex>(options.local_rank % count));
    }
  }
  return device;
}

} // namespace

struct ExportedModel::State {
  at::Device device;
  int threads;
  std::unique_ptr<LoadedModel> model;

  template <class Work> auto run(Work work) const {
    return briefly([&] {
      const BorrowedThreads borrowed(threads);
      const c10::DeviceGuard guard(device); // even pinned memory would make a context on GPU 0
      const at::NoGradGuard no_grad;
      return work();
    });
  }

  // A GPU copies to and from pinned memory without the host's help.
  at::Tensor on_host(at::IntArrayRef shape) const {
    return at::empty(shape, at::TensorOptions(at::kDouble).pinned_memory(device.is_cuda()));
  }

  // Copies go in order, so waiting for the last one is enough.
  at::Tensor download(const at::Tensor &result, bool waits) const {
    const at::Tensor wide = result.to(at::kDouble).contiguous();
    return wide.is_cpu() ? wide : on_host(wide.sizes()).copy_(wide, !waits);
  }
};

class ExportedModel::List final : public UploadedList {
public:
  List(std::shared_ptr<const State> state, NeighborList &list)
      : state_(std::move(state)), positions_(state_->on_host({std::ssize(list.numbers), 3})),
        tensors_(1) {
    for (std::vector<std::int64_t> *indices : {&list.numbers, &list.offsets, &list.neighbors}) {
      const at::Tensor view =
          indices->empty() ? at::empty({0}, at::kLong)
                           : at::from_blob(indices->data(), {std::ssize(*indices)}, at::kLong);
      tensors_.push_back(view.to(state_->device));
    }
  }

  double *positions() override { return positions_.mutable_data_ptr<double>(); }

  ModelResults evaluate(Halo *halo) override {
    return state_->run([&] {
      const LentHalo lent(with_owners(halo));
      results_ = state_->model->from_list(with_positions());
      for (at::Tensor &result : results_) {
        result = state_->download(result, &result == &results_.back());
      }
      return ModelResults{results_[0].const_data_ptr<double>(),
                          results_[1].const_data_ptr<double>(),
                          results_[2].const_data_ptr<double>()};
    });
  }

  std::vector<double> grades(Halo *halo) override {
    return state_->run([&] {
      const LentHalo lent(with_owners(halo));
      const at::Tensor grades =
          state_->download(state_->model->grade_from_list(with_positions()), true);
      const double *first = grades.const_data_ptr<double>();
      return std::vector<double>(first, first + grades.numel());
    });
  }

private:
  // On one rank, a single exchange of the centres' indices serves as long as the list does.
  Halo *with_owners(Halo *halo) {
    if (halo != nullptr && halo->is_alone()) {
      if (!owners_.defined()) {
        const at::Tensor indices = at::arange(1, halo->atoms() + 1, at::kDouble);
        halo->fill_ghosts(indices.mutable_data_ptr<double>(), 1);
        owners_ = indices.to(state_->device, at::kLong);
      }
      halo->owners = owners_.const_data_ptr<std::int64_t>();
    }
    return halo;
  }

  const std::vector<at::Tensor> &with_positions() {
    tensors_[0] = positions_.to(state_->device, at::kDouble, /*non_blocking=*/true);
    return tensors_;
  }

  std::shared_ptr<const State> state_;
  at::Tensor positions_, owners_;
  std::vector<at::Tensor> tensors_, results_;
};

ExportedModel::ExportedModel(const std::string &path, const ModelOptions &options) {
  briefly([&] {
    const BorrowedThreads threads(options.threads);
    at::set_num_threads(options.threads); // for the matrix library, which has a count of its own
    const at::Device device = choose_device(options);
    const c10::DeviceGuard guard(device);
    state_ = std::make_shared<State>(
        State{device, options.threads, load_model(path, device, options.single_precision)});
    header = state_->model->header;
    wraps_around_gpus = options.device == "cuda" && device.index() != options.local_rank;
  });
}

std::unique_ptr<UploadedList> ExportedModel::upload(NeighborList &list) const {
  return state_->run([&] { return std::make_unique<List>(state_, list); });
}

} // namespace torchsnap
