// The small kernel of SNAP's `nnn`.
#pragma once

#include "math/job.h"

namespace torchsnap {

// The cutoff within which a centre has `target` neighbours, by LAMMPS's bisection step for step:
// with sharp counting the answer is whichever midpoint first falls between two neighbours.
struct FindCutoffs {
  Graph graph;
  Span<const double> lengths;
  double target, largest;
  double width; // of the tanh that counts a neighbour; 0 for sharp counting
  Span<double> cutoffs;

  TS_DEVICE double excess(int64_t centre, double cutoff) const {
    double count = 0;
    for (int64_t at = graph.begin_of(centre), end = graph.end_of(centre); at < end; ++at) {
      const double r = lengths[graph.edge_at(at)];
      if (r <= 1e-10 || r >= largest) {
        continue;
      }
      // Twenty widths away, tanh is exactly 1 or -1.
      if (std::fabs(r - cutoff) >= 20 * width) {
        count += r <= cutoff ? 1 : 0;
      } else {
        count += 0.5 * (1 - std::tanh((r - cutoff) / width));
      }
    }
    return count - target;
  }

  TS_DEVICE void operator()(int64_t centre) const {
    double low = 0.1;
    double high = largest;
    double at_low = excess(centre, low);
    for (bool last = false; !last;) {
      const double middle = (low + high) / 2;
      last = high - low <= 1e-8 || middle == low || middle == high;
      const double at_middle = excess(centre, middle);
      if (at_middle == 0) {
        low = high = middle;
        break;
      }
      if (at_middle * at_low > 0) {
        low = middle;
        at_low = at_middle;
      } else {
        high = middle;
      }
    }
    cutoffs[centre] = (low + high) / 2;
  }
};

} // namespace torchsnap
