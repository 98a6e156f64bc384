#include "model_formats.h"

#include <ATen/ops/repeat_interleave.h>
#include <ATen/ops/stack.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>
#include <torch/csrc/jit/python/update_graph_executor_opt.h>
#include <torch/csrc/jit/runtime/graph_executor.h>
#include <torch/csrc/jit/serialization/import.h>

#include <filesystem>
#include <iterator>
#include <sstream>

namespace torchsnap {
namespace {

constexpr std::int64_t kScriptVersion = 3;
constexpr int kPackageVersion = 2;

class ScriptedModel final : public LoadedModel {
public:
  ScriptedModel(const std::string &path, at::Device device, bool single_precision)
      : module_(torch::jit::load(path, device)), single_precision_(single_precision) {
    TORCH_CHECK(module_.hasattr("format_version"), "it is not from torchsnap export");
    TORCH_CHECK(module_.attr("format_version").toInt() <= kScriptVersion,
                "its format needs a newer torchsnap");
    header = {module_.attr("elements").to<std::vector<std::string>>(),
              module_.attr("atomic_numbers").toIntVector(),
              module_.attr("units").toStringRef(),
              module_.attr("cutoff").toDouble(),
              module_.find_method("has_grade") && call("has_grade").toBool(),
              module_.find_method("from_list").has_value(),
              static_cast<int>(module_.attr("hops", 0).toInt())};
  }

  std::vector<at::Tensor> from_list(const std::vector<at::Tensor> &list) override {
    if (!header.drops_far_edges) {
      return through_edges(list[0], list[1], list[2], list[3]);
    }
    const auto results =
        call("from_list", list[0], list[1], list[2], list[3], single_precision_).toTuple();
    const auto &parts = results->elements();
    return {parts[0].toTensor(), parts[1].toTensor(), parts[2].toTensor()};
  }

  at::Tensor grade_from_list(const std::vector<at::Tensor> &list) override {
    return call("grade_from_list", list[0], list[1], list[2], list[3]).toTensor();
  }

private:
  // The time is in torchsnap's own ops. Profiling and fusing the rest would only stall the first
  // steps.
  template <class... Arguments>
  c10::IValue call(const char *method, const Arguments &...arguments) {
    const torch::jit::GraphOptimizerEnabledGuard plain(false);
    return module_.get_method(method)({arguments...});
  }

  // Version 1 of the format has only from_edges.
  std::vector<at::Tensor> through_edges(const at::Tensor &positions, const at::Tensor &numbers,
                                        const at::Tensor &offsets, const at::Tensor &neighbors) {
    const at::Tensor centres =
        at::repeat_interleave(offsets.diff(), std::optional(neighbors.size(0)));
    const at::Tensor vectors =
        positions.index_select(0, neighbors).sub_(positions.index_select(0, centres));
    const auto results =
        call("from_edges", vectors.to(single_precision_ ? at::kFloat : at::kDouble),
             at::stack({centres, neighbors}), numbers, offsets.size(0) - 1)
            .toGenericDict();
    const at::Tensor gradient = results.at("gradient").toTensor().to(at::kDouble);
    at::Tensor forces = positions.new_zeros(positions.sizes()).index_add_(0, centres, gradient);
    return {results.at("energies").toTensor(), forces.index_add_(0, neighbors, gradient, -1),
            vectors.t().mm(gradient)};
  }

  torch::jit::Module module_;
  bool single_precision_;
};

template <class T> std::vector<T> read_words(const std::string &text) {
  std::istringstream words(text);
  return {std::istream_iterator<T>(words), {}};
}

class CompiledModel final : public LoadedModel {
public:
  CompiledModel(const std::string &path, at::Device device, bool single_precision) {
    using Package = torch::inductor::AOTIModelPackageLoader;
    auto facts = Package(path, "model", false, 1, -1).get_metadata();
    TORCH_CHECK(facts.contains("torchsnap_format"), "it is not from torchsnap export");
    TORCH_CHECK(std::stoi(facts["torchsnap_format"]) <= kPackageVersion,
                "its format needs a newer torchsnap");
    TORCH_CHECK(facts["device"] == c10::DeviceTypeName(device.type(), true),
                "it was compiled for device ", facts["device"]);
    TORCH_CHECK(!single_precision, "a .pt2 package computes in double precision only");
    header = {read_words<std::string>(facts["elements"]),
              read_words<std::int64_t>(facts["atomic_numbers"]), facts["units"],
              read_words<double>(facts["cutoff"]).at(0), facts["has_grade"] == "1"};
    header.hops = facts.contains("hops") ? std::stoi(facts["hops"]) : 0;
    energy_ = std::make_unique<Package>(path, "from_list", false, 1, device.index());
    if (header.has_grade) {
      grade_ = std::make_unique<Package>(path, "grade_from_list", false, 1, device.index());
    }
  }

  std::vector<at::Tensor> from_list(const std::vector<at::Tensor> &list) override {
    return energy_->run(list);
  }
  at::Tensor grade_from_list(const std::vector<at::Tensor> &list) override {
    return grade_->run(list)[0];
  }

private:
  std::unique_ptr<torch::inductor::AOTIModelPackageLoader> energy_, grade_;
};

} // namespace

std::unique_ptr<LoadedModel> load_model(const std::string &path, at::Device device,
                                        bool single_precision) {
  TORCH_CHECK(
      !path.ends_with(".npz") && !std::filesystem::is_directory(path),
      "this is a fit's checkpoint or folder, which LAMMPS cannot read. Make a model of it with: "
      "torchsnap export ",
      path, " -o model.pt");
  if (path.ends_with(".pt2")) {
    return std::make_unique<CompiledModel>(path, device, single_precision);
  }
  return std::make_unique<ScriptedModel>(path, device, single_precision);
}

} // namespace torchsnap
