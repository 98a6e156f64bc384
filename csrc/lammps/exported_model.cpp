#include "exported_model.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/stack.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/csrc/jit/runtime/graph_executor.h>
#include <torch/csrc/jit/serialization/import.h>

#include <stdexcept>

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

constexpr std::int64_t kFormatVersion = 2;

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

template <class T> at::Tensor view(std::vector<T> &values) {
  return at::from_blob(values.data(), {static_cast<std::int64_t>(values.size())},
                       c10::CppTypeToScalarType<T>::value);
}

} // namespace

struct ExportedModel::State {
  at::Device device;
  at::ScalarType dtype;
  int threads;
  torch::jit::Module module;
  at::Tensor energies, gradient;

  c10::IValue call(const char *method, PairList &pairs, at::ScalarType precision) {
    return module.run_method(method, view(pairs.vectors).view({-1, 3}).to(device, precision),
                             at::stack({view(pairs.centres), view(pairs.neighbors)}).to(device),
                             view(pairs.numbers).to(device), pairs.owned);
  }
};

ExportedModel::ExportedModel(const std::string &path, const ModelOptions &options) {
  briefly([&] {
    const BorrowedThreads threads(options.threads);
    at::set_num_threads(options.threads); // for the matrix library, which has a count of its own
    const at::Device device = choose_device(options);
    const torch::jit::Module module = torch::jit::load(path, device);
    TORCH_CHECK(module.hasattr("format_version"), "it is not from torchsnap export");
    TORCH_CHECK(module.attr("format_version").toInt() <= kFormatVersion,
                "its format needs a newer torchsnap");
    elements = module.attr("elements").to<std::vector<std::string>>();
    atomic_numbers = module.attr("atomic_numbers").toIntVector();
    units = module.attr("units").toStringRef();
    cutoff = module.attr("cutoff").toDouble();
    has_grade = module.find_method("has_grade") && module.get_method("has_grade")({}).toBool();
    state_ = std::make_unique<State>(State{device,
                                           options.single_precision ? at::kFloat : at::kDouble,
                                           options.threads,
                                           module,
                                           {},
                                           {}});
  });
}

ExportedModel::~ExportedModel() = default;

PairResults ExportedModel::evaluate(PairList &pairs) {
  return briefly([&] {
    const BorrowedThreads threads(state_->threads);
    const at::NoGradGuard no_grad;
    // The time is in torchsnap's own ops. Profiling and fusing the rest would only stall the first
    // steps.
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    const auto results = state_->call("from_edges", pairs, state_->dtype).toGenericDict();
    state_->energies = results.at("energies").toTensor().to(at::kCPU, at::kDouble).contiguous();
    state_->gradient = results.at("gradient").toTensor().to(at::kCPU, at::kDouble).contiguous();
    return PairResults{state_->energies.const_data_ptr<double>(),
                       state_->gradient.const_data_ptr<double>()};
  });
}

std::vector<double> ExportedModel::grade(PairList &pairs) {
  return briefly([&] {
    const BorrowedThreads threads(state_->threads);
    const at::NoGradGuard no_grad;
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    const at::Tensor grades =
        state_->call("grade_from_edges", pairs, at::kDouble).toTensor().cpu().contiguous();
    const double *first = grades.const_data_ptr<double>();
    return std::vector<double>(first, first + grades.numel());
  });
}

} // namespace torchsnap
