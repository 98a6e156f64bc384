// The last step of the neighbour search on a GPU. A warp takes a centre and tests 32 candidates
// at a time. One pass counts, the host learns the total, and a second pass writes the edges.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

constexpr int kCentresPerBlock = 4;

// Both passes run this one kernel, so that they cannot round a distance differently.
__global__ void __launch_bounds__(kWarp *kCentresPerBlock, 1)
    edge_kernel(const CellList cells, int64_t centres, Span<int64_t> offsets,
                const EdgeArrays out) {
  const int64_t centre = int64_t{blockIdx.x} * kCentresPerBlock + threadIdx.y;
  if (centre >= centres) {
    return;
  }
  const bool writing = out.neighbors.present();
  int64_t next = writing ? offsets[centre] : 0;
  cells.for_each_range(centre, [&](const CandidateRange &range) {
    for (int64_t first = range.begin; first < range.end; first += kWarp) {
      const int64_t position = first + threadIdx.x;
      const bool near = position < range.end && cells.candidates.rows[position] == range.row &&
                        cells.is_near<double>(range, position);
      int shift[4] = {};
      TS_UNROLL
      for (int k = 0; k < 4; ++k) {
        shift[k] = near ? range.image[k] - cells.candidates.origins[4 * position + k] : 0;
      }
      const bool hit = (shift[0] | shift[1] | shift[2] | shift[3]) != 0;
      const unsigned hits = __ballot_sync(kAllLanes, hit);
      const int64_t edge = next + __popc(hits & ((1U << threadIdx.x) - 1));
      if (writing && hit) {
        out.neighbors[edge] = range.image[3] - shift[3];
        TS_UNROLL
        for (int k = 0; k < 3; ++k) {
          out.shifts[3 * edge + k] = shift[k];
        }
      }
      next += __popc(hits);
    }
  });
  if (!writing && threadIdx.x == 0) {
    offsets[centre] = next;
  }
}

} // namespace

void list_edges(Context &context, const Search &search, const CellList &cells,
                const EdgeAllocator &allocate) {
  const cudaStream_t stream = stream_of(context);
  const dim3 grid(static_cast<unsigned>(ceil_div(search.centres, kCentresPerBlock)));
  const dim3 block(kWarp, kCentresPerBlock);
  int64_t *total = search.offsets.address() + search.centres;
  check(cudaMemsetAsync(total, 0, sizeof(int64_t), stream), "clear memory");
  if (search.centres > 0) {
    launch(context, edge_kernel, grid, block, 0, cells, search.centres, search.offsets,
           EdgeArrays{});
  }
  exclusive_scan(context, search.offsets, search.centres + 1);

  // The one synchronisation of a search. The word after the status carries the total.
  int64_t *words = search.status.address();
  int64_t host[2] = {};
  check(cudaMemcpyAsync(words + 1, total, sizeof(int64_t), cudaMemcpyDeviceToDevice, stream),
        "copy");
  check(cudaMemcpyAsync(host, words, sizeof(host), cudaMemcpyDeviceToHost, stream), "copy");
  check(cudaStreamSynchronize(stream), "count the edges");

  const EdgeArrays out = allocate(host[1], host[0]);
  if (host[1] > 0) {
    launch(context, edge_kernel, grid, block, 0, cells, search.centres, search.offsets, out);
  }
}

} // namespace torchsnap::gpu
