// The workers of one group on a GPU: the lanes of a warp are 32 centres.
//
// A block is (32 lanes, warps) and works on group blockIdx.x; the warps of gridDim.y blocks share
// a stage's items. Tables are read uniformly by a warp, and the workspace, [group][row][lane], is
// read coalesced. No two workers add to one place at once, so results repeat.
#pragma once

#include "cuda/launch.cuh"
#include "math/job.h"

namespace torchsnap::gpu {

// The centres of one launch, as positions in a list of centres that use the same program.
template <class T> struct Chunk {
  Span<T> workspace;
  int64_t rows = 0; // of one group
  int64_t first = 0;
  int64_t centres = 0;
  Span<const int64_t> list_bounds, list; // absent if there is one program
};

template <class T, bool Shared> struct WarpTeam {
  static constexpr int lanes = 1;
  static constexpr int copies = 1;
  T *workspace;
  int64_t centre[1];
  int first, step, block_first, block_step, block, blocks;

  template <class N> TS_DEVICE Rows<N, kWarp> rows(Buffer buffer) const {
    return {reinterpret_cast<N *>(workspace + buffer.row * kWarp) + threadIdx.x};
  }

  template <class N> TS_DEVICE Rows<N, kWarp> tile(Buffer buffer) const {
    if constexpr (Shared) {
      return {shared_memory<N>() + threadIdx.x};
    } else {
      return rows<N>(buffer);
    }
  }

  template <class N> TS_DEVICE Rows<N, kWarp> cached(Buffer buffer, int count) const {
    if constexpr (Shared) {
      constexpr int together = 4; // so many loads are under way at once
      for (int first = block_first; first < count; first += together * block_step) {
        N values[together];
        TS_UNROLL
        for (int i = 0; i < together; ++i) {
          values[i] = rows<N>(buffer)[min(first + i * block_step, count - 1)];
        }
        TS_UNROLL
        for (int i = 0; i < together; ++i) {
          if (first + i * block_step < count) {
            tile<N>(buffer)[first + i * block_step] = values[i];
          }
        }
      }
      sync();
    }
    return tile<N>(buffer);
  }

  // An atomic, only because a warp then need not wait for the old value.
  template <class N, class Add> TS_DEVICE void accumulate(N &sum, Add add) const {
    N term = add(constant<N>(0));
    TS_UNROLL
    for (int part = 0; part <= kDirections<N>; ++part) {
      atomicAdd(&component(sum, part), component(term, part));
    }
  }

  template <class Sums> TS_DEVICE void join_copies(Sums /*sums*/, int /*count*/) const {}

  TS_DEVICE int largest(int count) const {
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      const int other = __shfl_xor_sync(kAllLanes, count, distance);
      count = other > count ? other : count;
    }
    return count;
  }

  TS_DEVICE void sync() const { __syncthreads(); }
};

template <class Stage, class T, int Warps, bool Shared>
__global__ void __launch_bounds__(kWarp *Warps, 1)
    stage_kernel(const __grid_constant__ Stage stage, const Chunk<T> chunk) {
  const bool listed = chunk.list.present();
  const int64_t end = listed ? chunk.list_bounds[1] : chunk.centres;
  const int64_t start =
      (listed ? chunk.list_bounds[0] : 0) + chunk.first + int64_t{blockIdx.x} * kWarp;
  if (start >= end) {
    return;
  }
  WarpTeam<T, Shared> team;
  team.workspace = &chunk.workspace[blockIdx.x * chunk.rows * kWarp];
  team.centre[0] = -1;
  if (const int64_t position = start + threadIdx.x; position < end) {
    team.centre[0] = listed ? chunk.list[position] : position;
  }
  team.block_first = static_cast<int>(threadIdx.y);
  team.block_step = static_cast<int>(blockDim.y);
  team.block = static_cast<int>(blockIdx.y);
  team.blocks = static_cast<int>(gridDim.y);
  team.first = static_cast<int>(threadIdx.y * gridDim.y + blockIdx.y);
  team.step = static_cast<int>(blockDim.y * gridDim.y);
  stage(team);
}

} // namespace torchsnap::gpu
