// Evaluates an exported model with libtorch and no Python.
//
//     evaluate_model model.pt < structure.txt        or model.pt2, an AOTInductor package
//
// The input is the nine numbers of a periodic cell, and then "Z x y z" for each atom. Any scripted
// module works whose forward takes (positions, numbers, cell) and returns a dict of tensors.
#include <ATen/ATen.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>
#include <torch/csrc/jit/serialization/import.h>

#include <iomanip>
#include <iostream>
#include <iterator>
#include <map>

using Results = std::map<std::string, at::Tensor>;

Results run_script(const std::string &path, const at::Tensor &positions, const at::Tensor &numbers,
                   const at::Tensor &cell) {
  torch::jit::Module model = torch::jit::load(path);
  Results results;
  const auto outputs = model.forward({positions, numbers, cell}).toGenericDict();
  for (const auto &output : outputs) {
    results[output.key().toStringRef()] = output.value().toTensor();
  }
  return results;
}

// A package takes all five arguments, each contiguous.
Results run_package(const std::string &path, const at::Tensor &positions, const at::Tensor &numbers,
                    const at::Tensor &cell) {
  torch::inductor::AOTIModelPackageLoader model(path);
  const auto outputs = model.run({positions.contiguous(), numbers, cell.unsqueeze(0).clone(),
                                  at::ones({1, 3}, at::kBool), at::zeros_like(numbers)});
  return {{"energy", outputs[0]},
          {"energies", outputs[1]},
          {"forces", outputs[2]},
          {"stress", outputs[3]}};
}

int main(int count, char **arguments) try {
  const std::vector<double> input{std::istream_iterator<double>(std::cin), {}};
  if (count != 2 || input.size() < 9 || (input.size() - 9) % 4 != 0) {
    std::cerr << "usage: evaluate_model model.pt < structure.txt (a cell, then lines of Z x y z)\n";
    return 2;
  }
  const at::Tensor values = at::tensor(input);
  const at::Tensor cell = values.slice(0, 0, 9).view({3, 3});
  const at::Tensor atoms = values.slice(0, 9).view({-1, 4});

  const std::string path = arguments[1];
  const auto run = path.ends_with(".pt2") ? run_package : run_script;
  const Results results = run(path, atoms.slice(1, 1), atoms.select(1, 0).to(at::kLong), cell);

  std::cout << std::setprecision(17);
  for (const auto &[name, result] : results) {
    const at::Tensor numbers = result.flatten();
    std::cout << name;
    for (int64_t i = 0; i < numbers.size(0); ++i) {
      std::cout << ' ' << numbers[i].item<double>();
    }
    std::cout << '\n';
  }
} catch (const std::exception &error) {
  std::cerr << error.what() << '\n';
  return 1;
}
