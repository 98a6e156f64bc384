// Exact SU(2) coefficients and the index arithmetic of SNAP's arrays. Momenta are doubled: n = 2j.
#pragma once

#include "core/sparse_builder.h"

namespace torchsnap {

// <j1 m1 j2 m2 | j m> with p = m + j; the third index follows from p1 and p2.
double clebsch_gordan(int n1, int n2, int n, int p1, int p2);

// Where matrix n starts within one channel of u (see math/snap.h for the two layouts).
inline int half_entries(int n) { return ((n + 1) * (n + 1) + 1) / 2; }
int half_start(int n);
int full_start(int n);

struct MomentLayout {
  int factor_count = 0;
  int moment_count = 0;
  std::vector<FactorRow> rows;
  std::vector<int> first_factors; // of each power of a
  std::vector<int> summed_at;     // from the order of the adjoint moments to that of the rows
};

MomentLayout snap_moment_layout(int twojmax);

// An entry of a Wigner matrix: conj(a)^power_a conj(b)^power_b times a Chebyshev series in X. A
// negative power stands for the positive power of the unconjugated number.
struct WignerSeries {
  int power_a, power_b;
  std::vector<double> terms;
};

// The entries of the half layout.
std::vector<WignerSeries> wigner_series(int twojmax);

// The matrix from the moments of one channel to its u in the half layout. `columns` gives the
// place of each moment, in the order of the adjoint moments.
SparseBuilder moments_to_density(int twojmax, const std::vector<int> &columns);

} // namespace torchsnap
