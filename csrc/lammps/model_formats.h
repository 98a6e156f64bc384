// The files that torchsnap exports, behind one interface.
#pragma once

#include <ATen/core/Tensor.h>

#include "exported_model.h"

namespace torchsnap {

class LoadedModel {
public:
  virtual ~LoadedModel() = default;
  // Both take positions, numbers, offsets and neighbors. The first gives the ModelResults.
  virtual std::vector<at::Tensor> from_list(const std::vector<at::Tensor> &list) = 0;
  virtual at::Tensor grade_from_list(const std::vector<at::Tensor> &list) = 0;

  ModelHeader header;
};

// An AOTInductor package if the name ends in .pt2, and otherwise TorchScript.
std::unique_ptr<LoadedModel> load_model(const std::string &path, at::Device device,
                                        bool single_precision);

} // namespace torchsnap
