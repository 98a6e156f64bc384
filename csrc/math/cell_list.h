// Walks the bins around some centres, and tests the atoms in them. math/binning.h fills the bins.
#pragma once

#include "math/binning.h"

namespace torchsnap {

struct Box {
  double low[3], high[3];
};

// The box that holds one position, in bin coordinates.
TS_DEVICE Box bin_box(const Lattice &lattice, const double *position) {
  Box box;
  TS_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    box.low[axis] = box.high[axis] = dot3(lattice.to_bins[axis], position);
  }
  return box;
}

// Steps through the bins within the cutoff of a box along one axis, across the periodic images.
struct AxisWalk {
  int bin, image, remaining, bins;

  TS_DEVICE AxisWalk(const Lattice &lattice, int axis, const Box &box) : bins(lattice.bins[axis]) {
    const int first = floor_to_int(box.low[axis] - lattice.reach[axis]);
    remaining = floor_to_int(box.high[axis] + lattice.reach[axis]) - first + 1;
    image = 0;
    for (bin = first; bins > 0 && bin < 0; bin += bins) {
      --image;
    }
    advance(0);
  }

  TS_DEVICE int contiguous() const {
    return bins > 0 && bins - bin < remaining ? bins - bin : remaining;
  }

  TS_DEVICE void advance(int count) {
    bin += count;
    remaining -= count;
    if (bins > 0 && bin >= bins) {
      bin -= bins;
      ++image;
    }
  }
};

// Consecutive candidates, all in one periodic image. A hash collision can put atoms of other rows
// of bins among them, so readers compare each candidate's key with `row`.
struct CandidateRange {
  int64_t begin, end;
  std::uint64_t row;
  double offset[3]; // image . lattice vectors
  int image[4];     // and a zero, so that it lines up with a candidate's origin
};

struct CellList {
  Span<const Lattice> lattices;
  Span<const Site> centres;
  Span<const int64_t> order; // of the atoms by bucket, if they are the centres; else absent
  Candidates candidates;
  Span<const int64_t> starts;
  int64_t buckets;
  double cutoff_squared;

  // A larger box only adds candidates: it leaves the order of the others as it is.
  template <class Visit>
  TS_DEVICE void for_each_range(int structure, const Box &box, Visit &&visit) const {
    const Lattice &lattice = lattices[structure];
    const AxisWalk first_x(lattice, 0, box);
    const AxisWalk first_y(lattice, 1, box);
    for (AxisWalk z(lattice, 2, box); z.remaining > 0; z.advance(1)) {
      for (AxisWalk y = first_y; y.remaining > 0; y.advance(1)) {
        const std::uint64_t row = row_key(structure, y.bin, z.bin);
        for (AxisWalk x = first_x; x.remaining > 0;) {
          const int64_t bucket = bucket_of(row, x.bin, buckets);
          const int64_t room = buckets - bucket;
          const int count = room < x.contiguous() ? static_cast<int>(room) : x.contiguous();
          CandidateRange range{
              starts[bucket], starts[bucket + count], row, {}, {x.image, y.image, z.image, 0}};
          TS_UNROLL
          for (int k = 0; k < 3; ++k) {
            range.offset[k] = x.image * lattice.vectors[0][k] + y.image * lattice.vectors[1][k] +
                              z.image * lattice.vectors[2][k];
          }
          visit(range);
          x.advance(count);
        }
      }
    }
  }

  // One coordinate of the candidates from `position` on, one to a lane, in the range's image.
  template <class V>
  TS_DEVICE V coordinate(const CandidateRange &range, int64_t position, int axis) const {
    return load_lanes<V>(&candidates.positions[axis * candidates.stride + position]) +
           range.offset[axis];
  }

  template <class V> TS_DEVICE auto is_near(const V (&candidate)[3], const V (&centre)[3]) const {
    const V x = candidate[0] - centre[0];
    const V y = candidate[1] - centre[1];
    const V z = candidate[2] - centre[2];
    return x * x + y * y + z * z < cutoff_squared;
  }
};

} // namespace torchsnap
