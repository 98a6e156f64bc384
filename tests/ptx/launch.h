// Runs the blocks of one launch, one after another.
#pragma once

#include "cost_model.h"

namespace ptx {

// `order` seeds the order of the blocks. With a `model`, that times the warps and decides whose
// turn it is.
void run_launch(const Launch &launch, unsigned order, CostModel *model);

} // namespace ptx
