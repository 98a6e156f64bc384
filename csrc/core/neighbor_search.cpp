// The steps of the neighbour search that are the same on every device.
#include "core/backend.h"

namespace torchsnap {

void find_neighbors(Backend &backend, Context &context, const Search &search,
                    const EdgeAllocator &allocate) {
  const auto lattices = context.allocate<Lattice>(search.structures);
  backend.for_each(context, BuildLattices{search, lattices}, search.structures);

  const int64_t buckets = bucket_count(search.atoms);
  const auto atoms = context.allocate<Site>(search.atoms);
  const auto rows = context.allocate<std::uint64_t>(search.atoms);
  const auto bucket = context.allocate<int64_t>(search.atoms);
  backend.for_each(context,
                   PlaceSites{search.positions, search.batch, search.structures, buckets,
                              Fault::Position, lattices, atoms, rows, bucket, search.status},
                   search.atoms);

  Span<Site> centres = atoms;
  const bool centres_are_atoms = search.points.address() == nullptr;
  if (!centres_are_atoms) {
    centres = context.allocate<Site>(search.centres);
    backend.for_each(context,
                     PlaceSites{search.points,
                                search.point_batch,
                                search.structures,
                                buckets,
                                Fault::Point,
                                lattices,
                                centres,
                                {},
                                {},
                                search.status},
                     search.centres);
  }

  const auto starts = context.allocate<int64_t>(buckets + 1);
  const auto order = context.allocate<int64_t>(search.atoms);
  backend.group(context, Grouping{bucket, search.atoms, buckets, starts, order});
  const int64_t stride = search.atoms + kCandidatePadding;
  const Candidates candidates{stride, context.allocate<double>(3 * stride),
                              context.allocate<std::uint64_t>(stride),
                              context.allocate<int>(4 * search.atoms)};
  backend.for_each(context, SortCandidates{atoms, rows, order, search.atoms, candidates}, stride);

  const Span<int64_t> centre_order = centres_are_atoms ? order : Span<int64_t>();
  const CellList cells{
      lattices, centres, centre_order, candidates, starts, buckets, search.cutoff * search.cutoff};
  backend.list_edges(context, search, cells, allocate);
}

} // namespace torchsnap
