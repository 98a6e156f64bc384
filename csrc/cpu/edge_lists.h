#pragma once

#include "core/backend.h"

namespace torchsnap {

void list_edges_on_cpu(Context &context, const Search &search, const CellList &cells,
                       const EdgeAllocator &allocate);

} // namespace torchsnap
