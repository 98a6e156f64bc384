// Per-atom values between the centres of a rank and its ghosts, through the engine's halo.
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/zeros.h>

#include <utility>

#include "torch/halo.h"
#include "torch/ops.h"

namespace torchsnap {
namespace {

thread_local Halo *current_halo = nullptr;

at::DimVector with_rows(const Tensor &values, int64_t rows) {
  at::DimVector shape(values.sizes());
  shape[0] = rows;
  return shape;
}

// A row of zeros before those of the centres serves the ghosts that have no owner.
Tensor exchange_on_device(const Tensor &values, const Halo &halo, bool is_adjoint) {
  const Tensor owners = at::from_blob(const_cast<int64_t *>(halo.owners), {halo.atoms()},
                                      values.options().dtype(at::kLong));
  Tensor rows = at::zeros(with_rows(values, 1 + halo.centres()), values.options());
  if (is_adjoint) {
    return rows.index_add_(0, owners, values).narrow(0, 1, halo.centres()).clone();
  }
  rows.narrow(0, 1, halo.centres()).copy_(values);
  return rows.index_select(0, owners);
}

// The engine works in float64. The way back needs no wait, since the memory is pinned.
Tensor exchange_on_host(const Tensor &values, Halo &halo, bool is_adjoint) {
  const int64_t width = c10::multiply_integers(values.sizes().slice(1));
  const Tensor rows = at::empty(with_rows(values, halo.atoms()),
                                at::TensorOptions(at::kDouble).pinned_memory(values.is_cuda()));
  rows.narrow(0, 0, values.size(0)).copy_(values.to(at::kDouble));
  if (is_adjoint) {
    halo.collect_ghosts(rows.mutable_data_ptr<double>(), width);
  } else {
    halo.fill_ghosts(rows.mutable_data_ptr<double>(), width);
  }
  return rows.narrow(0, 0, is_adjoint ? halo.centres() : halo.atoms())
      .to(values.device(), at::kDouble, /*non_blocking=*/true)
      .to(values.scalar_type());
}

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
  return current_halo->owners != nullptr ? exchange_on_device(values, *current_halo, is_adjoint)
                                         : exchange_on_host(values, *current_halo, is_adjoint);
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
