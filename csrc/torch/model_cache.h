// Tables are built once for each definition, dtype and device, and kept for later calls.
#pragma once

#include <memory>

#include "torch/session.h"

namespace torchsnap {

template <class T>
std::shared_ptr<const Model<T>> find_model(Session &session, const Tensor &definition);

} // namespace torchsnap
