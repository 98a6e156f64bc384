// Neighbour search by hashed cell lists, always in double precision: sorting atoms into bins.
//
// Space is cut into bins along the lattice vectors (along normals where there is no period). A row
// of bins along the first axis hashes to consecutive buckets of one table for the whole batch.
// So memory follows the number of atoms, not the volume, and no bounding box is needed. The order
// of a centre's edges depends on its own structure alone.
#pragma once

#include "math/faults.h"

namespace torchsnap {

inline constexpr double kMaxImages = 1e6;     // of the cell, that one cutoff sphere may reach into
inline constexpr double kMaxCoordinate = 1e8; // in cells, or in cutoffs where there is no period
// Steps that only narrow down the candidates look this much further, so that rounding in them
// never decides about a pair.
inline constexpr double kSearchMargin = 1 + 1e-6;

struct Lattice {
  double vectors[3][3];
  double to_bins[3][3]; // bin coordinate i = to_bins[i] . position
  double reach[3];      // the cutoff, in bins
  int bins[3];          // 0 where there is no period
  bool valid;
};

// An atom or a centre, moved into its cell.
struct Site {
  double position[3];
  int wraps[3];
  int structure; // -1 if the input is bad
};

// What the innermost loop reads, in the order of the buckets: x, y, z and the row key, each as an
// array of `stride` entries. A SIMD load may run this far past the last atom.
inline constexpr int kCandidatePadding = 8;

struct Candidates {
  int64_t stride;
  Span<double> positions;
  Span<std::uint64_t> rows;
  Span<int> origins; // [position][4]: minus the atom's wraps, and the atom
};

struct Search {
  int64_t atoms = 0;
  int64_t centres = 0;
  int64_t structures = 0;
  double cutoff = 0;
  int64_t most_edges = INT64_MAX; // on the CPU, where running out of memory would kill the process
  Span<const double> positions, points, cells; // `points` is absent if the centres are the atoms
  Span<const bool> periodic;
  Span<const int64_t> batch, point_batch; // absent for one structure
  Span<int64_t> offsets;                  // [centres + 1], the result
  Span<int64_t> status;
};

TS_DEVICE double dot3(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

TS_DEVICE void cross3(const double *a, const double *b, double *out) {
  out[0] = a[1] * b[2] - a[2] * b[1];
  out[1] = a[2] * b[0] - a[0] * b[2];
  out[2] = a[0] * b[1] - a[1] * b[0];
}

struct BuildLattices {
  Search search;
  Span<Lattice> lattices;

  TS_DEVICE void operator()(int64_t structure) const {
    Lattice &lattice = lattices[structure];
    const Fault fault =
        build(&search.cells[9 * structure], &search.periodic[3 * structure], lattice);
    lattice.valid = fault == Fault::None;
    if (!lattice.valid) {
      report(search.status, fault, structure);
    }
  }

  TS_DEVICE Fault build(const double *cell, const bool *periodic, Lattice &lattice) const {
    auto &basis = lattice.vectors;
    for (int i = 0; i < 9; ++i) {
      if (!is_finite(cell[i])) {
        return Fault::Cell;
      }
      basis[i / 3][i % 3] = periodic[i / 3] ? cell[i] : 0;
    }
    for (int axis = 0; axis < 3; ++axis) {
      if (!periodic[axis]) {
        set_normal(basis[(axis + 1) % 3], basis[(axis + 2) % 3], basis[axis]);
      }
    }
    double images = 1;
    for (int axis = 0; axis < 3; ++axis) {
      double normal[3];
      cross3(basis[(axis + 1) % 3], basis[(axis + 2) % 3], normal);
      const double volume = dot3(normal, basis[axis]);
      const double height = std::fabs(volume) / std::sqrt(dot3(normal, normal));
      if (!(height > 1e-12 * std::sqrt(dot3(basis[axis], basis[axis])))) {
        return Fault::SingularCell;
      }
      // Bins along a row are contiguous in memory, so they can be finer at no cost.
      const double fitting = height / search.cutoff * (axis == 0 ? 2 : 1);
      const double bins =
          periodic[axis] ? std::fmin(std::fmax(std::floor(fitting), 1.0), 1e8) : fitting;
      lattice.bins[axis] = periodic[axis] ? static_cast<int>(bins) : 0;
      lattice.reach[axis] = search.cutoff / height * bins * kSearchMargin;
      for (int k = 0; k < 3; ++k) {
        lattice.to_bins[axis][k] = normal[k] / volume * bins;
      }
      images *= periodic[axis] ? 2 * search.cutoff / height + 1 : 1;
    }
    return images <= kMaxImages ? Fault::None : Fault::Images;
  }

  // A unit vector normal to a and b, either of which may still be zero.
  TS_DEVICE static void set_normal(const double *a, const double *b, double *out) {
    cross3(a, b, out);
    if (dot3(out, out) == 0) {
      const double *known = dot3(a, a) > 0 ? a : b;
      const bool along_x = std::fabs(known[0]) > std::fabs(known[1]);
      out[0] = along_x ? -known[2] : 0;
      out[1] = along_x ? 0 : known[2];
      out[2] = along_x ? known[0] : -known[1];
    }
    if (dot3(out, out) == 0) {
      out[0] = 1;
    }
    const double length = std::sqrt(dot3(out, out));
    for (int k = 0; k < 3; ++k) {
      out[k] /= length;
    }
  }
};

TS_DEVICE int floor_to_int(double x) {
  const auto truncated = static_cast<int>(x);
  return truncated - (x < truncated ? 1 : 0);
}

// Rows 65,536 bins apart share a key. That is harmless, as the distance test tells them apart.
TS_DEVICE std::uint64_t row_key(int structure, int y, int z) {
  return std::uint64_t(structure) << 32U | std::uint64_t{std::uint16_t(y)} << 16U |
         std::uint16_t(z);
}

// `buckets` is a power of two.
TS_DEVICE int64_t bucket_of(std::uint64_t row, int x, int64_t buckets) {
  row *= 0x9E3779B97F4A7C15ULL;
  row = (row ^ row >> 32U) * 0xD6E8FEB86659FD93ULL;
  return static_cast<int64_t>(((row >> 28U) + std::uint64_t(x)) & std::uint64_t(buckets - 1));
}

inline int64_t bucket_count(int64_t atoms) {
  int64_t buckets = 64;
  while (buckets < 2 * atoms) {
    buckets *= 2;
  }
  return buckets;
}

// Wraps atoms or points into their cells. For atoms it also finds the row and the bucket.
struct PlaceSites {
  Span<const double> positions;
  Span<const int64_t> batch;
  int64_t structures, buckets;
  Fault bad_position;
  Span<const Lattice> lattices;
  Span<Site> sites;
  Span<std::uint64_t> rows;
  Span<int64_t> bucket, status;

  TS_DEVICE void operator()(int64_t index) const {
    const int64_t structure = batch.present() ? batch[index] : 0;
    Site site{{}, {}, -1};
    int bin[3] = {};
    if (structure < 0 || structure >= structures) {
      report(status, Fault::Batch, index);
    } else if (lattices[structure].valid) {
      if (wrap(lattices[structure], &positions[3 * index], site, bin)) {
        site.structure = static_cast<int>(structure);
      } else {
        report(status, bad_position, index);
      }
    }
    sites[index] = site;
    if (rows.present()) {
      rows[index] = row_key(site.structure, bin[1], bin[2]);
      // Bad atoms are spread out, so that they cannot make the sort slow.
      bucket[index] =
          site.structure < 0 ? index % buckets : bucket_of(rows[index], bin[0], buckets);
    }
  }

  TS_DEVICE static bool wrap(const Lattice &lattice, const double *position, Site &site, int *bin) {
    TS_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      const double coordinate = dot3(lattice.to_bins[axis], position);
      const int bins = lattice.bins[axis];
      if (!(std::fabs(coordinate) <= kMaxCoordinate * (bins > 0 ? bins : lattice.reach[axis]))) {
        return false;
      }
      site.wraps[axis] = bins > 0 ? floor_to_int(coordinate / bins) : 0;
      bin[axis] = floor_to_int(coordinate - static_cast<double>(site.wraps[axis]) * bins);
      if (bins > 0) { // rounding can put an atom just outside
        bin[axis] = bin[axis] < 0 ? 0 : bin[axis];
        bin[axis] = bin[axis] >= bins ? bins - 1 : bin[axis];
      }
    }
    TS_UNROLL
    for (int k = 0; k < 3; ++k) {
      site.position[k] = position[k] - site.wraps[0] * lattice.vectors[0][k] -
                         site.wraps[1] * lattice.vectors[1][k] -
                         site.wraps[2] * lattice.vectors[2][k];
    }
    return true;
  }
};

struct SortCandidates {
  Span<const Site> sites;
  Span<const std::uint64_t> rows;
  Span<const int64_t> order;
  int64_t atoms;
  Candidates candidates;

  TS_DEVICE void operator()(int64_t position) const {
    const bool padding = position >= atoms;
    for (int k = 0; k < 3; ++k) {
      candidates.positions[k * candidates.stride + position] =
          padding ? 0 : sites[order[position]].position[k];
    }
    for (int k = 0; !padding && k < 4; ++k) {
      const int64_t atom = order[position];
      candidates.origins[4 * position + k] = k < 3 ? -sites[atom].wraps[k] : static_cast<int>(atom);
    }
    candidates.rows[position] = padding ? 0 : rows[order[position]];
  }
};

} // namespace torchsnap
