// Per-atom values between the centres of a rank and its ghosts, through the engine's halo.
#include <ATen/ops/empty.h>

#include <utility>

#include "torch/halo.h"
#include "torch/ops.h"

namespace torchsnap {
namespace {

thread_local Halo *current_halo = nullptr;

// Both ops work on the host, in float64, on a row for each atom.
Tensor exchange(const Tensor &values, int64_t centres, int64_t atoms, bool is_adjoint) {
  if (current_halo == nullptr) {
    TORCH_CHECK_VALUE(centres == atoms,
                      "this model passes values between atoms with of_neighbors, but only ",
                      centres, " of the ", atoms,
                      " atoms are centres. Only pair_style torchsnap can fetch the values of the "
                      "others; elsewhere, make every atom a centre");
    return values.clone(at::MemoryFormat::Contiguous);
  }
  TORCH_CHECK_VALUE(centres == current_halo->centres() && atoms == current_halo->atoms(),
                    "the values must be those of the engine's atoms");
  TORCH_CHECK_TYPE(!values.is_complex(), "values must be real");
  at::DimVector shape(values.sizes());
  shape[0] = atoms;
  const int64_t width = c10::multiply_integers(values.sizes().slice(1));
  const Tensor rows = at::empty(shape, at::TensorOptions(at::kDouble));
  rows.narrow(0, 0, values.size(0)).copy_(values);
  if (is_adjoint) {
    current_halo->collect_ghosts(rows.mutable_data_ptr<double>(), width);
    return rows.narrow(0, 0, centres).to(values.options(), false, true);
  }
  current_halo->fill_ghosts(rows.mutable_data_ptr<double>(), width);
  return rows.to(values.options());
}

} // namespace

Tensor ghost_values(const Tensor &values, c10::SymInt atoms) {
  TORCH_CHECK_VALUE(values.dim() > 0, "values must have a row for each centre");
  return exchange(values, values.size(0), read_count("atoms", atoms), false);
}

Tensor ghost_values_backward(const Tensor &gradient, c10::SymInt centres) {
  TORCH_CHECK_VALUE(gradient.dim() > 0, "gradient must have a row for each atom");
  return exchange(gradient, read_count("centres", centres), gradient.size(0), true);
}

} // namespace torchsnap

extern "C" TS_EXPORT torchsnap::Halo *torchsnap_use_halo(torchsnap::Halo *halo) {
  return std::exchange(torchsnap::current_halo, halo);
}
