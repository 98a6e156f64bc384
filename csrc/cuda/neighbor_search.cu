// The last step of the neighbour search on a GPU. A warp takes a centre and tests 32 candidates
// at a time. One pass counts, the host learns the total, and a second pass writes the edges.
#include "cuda/launch.cuh"

namespace torchsnap::gpu {
namespace {

constexpr int kCentresPerBlock = 4;

// The atom at a position of the range, and its lattice shift; or -1 if it is no neighbour.
TS_DEVICE int find_neighbor(const CellList &cells, const CandidateRange &range, int64_t position,
                            const Site &centre, int (&shift)[3]) {
  if (position >= range.end || cells.candidates.rows[position] != range.row) {
    return -1;
  }
  double candidate[3];
  TS_UNROLL
  for (int k = 0; k < 3; ++k) {
    candidate[k] = cells.coordinate<double>(range, position, k);
  }
  if (!cells.is_near(candidate, centre.position)) {
    return -1;
  }
  TS_UNROLL
  for (int k = 0; k < 3; ++k) {
    shift[k] = range.image[k] + cells.candidates.origins[4 * position + k] + centre.wraps[k];
  }
  return cells.candidates.origins[4 * position + 3];
}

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
  const Site site = cells.centres[centre];
  const auto visit = [&](const CandidateRange &range) {
    for (int64_t first = range.begin; first < range.end; first += kWarp) {
      int shift[3] = {};
      const int atom = find_neighbor(cells, range, first + threadIdx.x, site, shift);
      const bool is_centre =
          cells.order.present() && atom == centre && (shift[0] | shift[1] | shift[2]) == 0;
      const bool hit = atom >= 0 && !is_centre;
      const unsigned hits = __ballot_sync(kAllLanes, hit);
      const int64_t edge = next + __popc(hits & ((1U << threadIdx.x) - 1));
      if (writing && hit) {
        out.neighbors[edge] = atom;
        TS_UNROLL
        for (int k = 0; k < 3; ++k) {
          out.shifts[3 * edge + k] = shift[k];
        }
      }
      next += __popc(hits);
    }
  };
  if (site.structure >= 0) {
    cells.for_each_range(site.structure, bin_box(cells.lattices[site.structure], site.position),
                         visit);
  }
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
  if (search.centres > 0) {
    launch(context, edge_kernel, grid, block, 0, cells, search.centres, search.offsets,
           EdgeArrays{});
  }
  // The one synchronisation of a search. The word after the fault carries the total.
  int64_t *words = search.status.address();
  exclusive_scan(context, search.offsets, search.centres + 1, Span(words + 1));
  int64_t host[2] = {};
  check(cudaMemcpyAsync(host, words, sizeof(host), cudaMemcpyDeviceToHost, stream), "copy");
  check(cudaStreamSynchronize(stream), "count the edges");

  const EdgeArrays out = allocate(host[1], host[0]);
  if (host[1] > 0) {
    launch(context, edge_kernel, grid, block, 0, cells, search.centres, search.offsets, out);
  }
}

} // namespace torchsnap::gpu
