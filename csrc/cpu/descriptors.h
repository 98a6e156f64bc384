// The descriptor kernels of one instruction set. descriptors.cpp is compiled once for each.
#pragma once

#include "core/backend.h"

namespace torchsnap {

// `Bytes` is the width of a SIMD register, which tells the instruction sets apart.
template <int Bytes, class T>
void evaluate_with_simd(Context &context, const Model<T> &model, const Job<T> &job);

} // namespace torchsnap
