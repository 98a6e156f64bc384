// Tables are built once for each definition, dtype and device, and kept for later calls.
#pragma once

#include <memory>

#include "torch/op_context.h"

namespace torchsnap {

template <class T>
std::shared_ptr<const Tables<T>> find_tables(OpContext &context, const Tensor &definition,
                                             const char *name = "definition");

} // namespace torchsnap
