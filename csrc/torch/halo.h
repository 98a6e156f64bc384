// How an MD engine gives the ghost ops its communication. This file is free of torch.
#pragma once

#include <cstdint>

namespace torchsnap {

// The atoms of one rank: its own centres, and then ghosts, which are copies of any rank's centres.
// Values are [atoms][width]. Every rank must make the same calls.
class Halo {
public:
  virtual ~Halo() = default;
  virtual std::int64_t centres() const = 0;
  virtual std::int64_t atoms() const = 0;
  // Gives each ghost the row of its owner.
  virtual void fill_ghosts(double *values, std::int64_t width) = 0;
  // The adjoint: adds each ghost's row to that of its owner.
  virtual void collect_ghosts(double *values, std::int64_t width) = 0;
  // Whether every ghost is a copy of one of this rank's own centres.
  virtual bool is_alone() const { return false; }

  // If it is set, the values stay on the model's device, and the methods above are not called.
  // It is there too: for each atom, 1 + the centre that it is a copy of, or 0 if there is none.
  const std::int64_t *owners = nullptr;
};

} // namespace torchsnap

// Sets the halo of this thread's next ops, or none, and returns the one before.
extern "C" torchsnap::Halo *torchsnap_use_halo(torchsnap::Halo *halo);
