// The kernels of one instruction set. The files that define them are compiled once for each.
#pragma once

#include "core/backend.h"

// The build sets this; the default is for tools that read one file alone.
#ifndef TS_SIMD_BYTES
#define TS_SIMD_BYTES 16
#endif

namespace torchsnap {

// `Bytes` is the width of a SIMD register, which tells the instruction sets apart.
template <int Bytes, class T>
void evaluate_with_simd(Context &context, const Tables<T> &tables, const Job<T> &job);

template <int Bytes>
void for_each_with_simd(Context &context, const SmallKernel &kernel, int64_t items);

template <int Bytes, class T> void scatter_with_simd(const Scatter<T> &scatter);

template <int Bytes>
void list_edges_with_simd(Context &context, const Search &search, const CellList &cells,
                          const EdgeAllocator &allocate);

} // namespace torchsnap
