// Evaluates an exported model with libtorch and no Python.
//
//     evaluate_model model.pt < structure.txt
//
// The input is the nine numbers of a periodic cell, and then "Z x y z" for each atom. Any scripted
// module works whose forward takes (positions, numbers, cell) and returns a dict of tensors.
#include <ATen/ATen.h>
#include <torch/csrc/jit/serialization/import.h>

#include <iomanip>
#include <iostream>
#include <iterator>

int main(int count, char **arguments) try {
  const std::vector<double> input{std::istream_iterator<double>(std::cin), {}};
  if (count != 2 || input.size() < 9 || (input.size() - 9) % 4 != 0) {
    std::cerr << "usage: evaluate_model model.pt < structure.txt (a cell, then lines of Z x y z)\n";
    return 2;
  }
  const at::Tensor values = at::tensor(input);
  const at::Tensor cell = values.slice(0, 0, 9).view({3, 3});
  const at::Tensor atoms = values.slice(0, 9).view({-1, 4});

  torch::jit::Module model = torch::jit::load(arguments[1]);
  const auto results = model.forward({atoms.slice(1, 1), atoms.select(1, 0).to(at::kLong), cell});

  std::cout << std::setprecision(17);
  for (const auto &result : results.toGenericDict()) {
    const at::Tensor numbers = result.value().toTensor().flatten();
    std::cout << result.key().toStringRef();
    for (int64_t i = 0; i < numbers.size(0); ++i) {
      std::cout << ' ' << numbers[i].item<double>();
    }
    std::cout << '\n';
  }
} catch (const std::exception &error) {
  std::cerr << error.what() << '\n';
  return 1;
}
