// Runs the blocks of one launch, one after another.
#pragma once

#include "cost_model.h"

namespace ptx {

struct RunOptions {
  unsigned block_order; // a seed, or 0 for their own
  bool ignores_races;
  CostModel *model; // if there is one, it times the warps and decides whose turn it is
};

void run_launch(const Launch &launch, const RunOptions &options);

} // namespace ptx
