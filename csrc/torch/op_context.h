// What every op needs: argument checks, the backend of a device, scratch memory and fault reports.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/DeviceGuard.h>

#include <optional>

#include "core/backend.h"
#include "torch/arena.h"
#include "torch/interrupt.h"

namespace torchsnap {

using at::Tensor;
using MaybeTensor = std::optional<Tensor>;

inline constexpr int64_t kAnySize = -1;
inline constexpr int64_t kMaxCount = INT32_MAX;

// One call of an op. It guards the device, and keeps every input and scratch array alive.
class OpContext final : public Context {
public:
  explicit OpContext(const Tensor &leader);

  Backend &backend() const { return *backend_; }
  at::Device device() const { return device_; }

  // Checks a tensor against what the op expects, and returns it contiguous.
  Tensor input(const char *name, const Tensor &tensor, at::ScalarType dtype, at::IntArrayRef shape);
  Tensor output(at::IntArrayRef shape, at::ScalarType dtype) const;

  template <class T>
  Span<const T> read(const char *name, const Tensor &tensor, at::IntArrayRef shape) {
    return Span<const T>(
        input(name, tensor, c10::CppTypeToScalarType<T>(), shape).template const_data_ptr<T>());
  }
  template <class T>
  Span<const T> read(const char *name, const MaybeTensor &tensor, at::IntArrayRef shape) {
    return tensor.has_value() ? read<T>(name, *tensor, shape) : Span<const T>();
  }

  // Values are always checked on the CPU. On a GPU that costs a synchronisation, so it is optional.
  bool checks_values(bool validate) const { return validate || !backend_->wants_batches(); }
  Span<int64_t> status();
  void check_range(Span<const int64_t> indices, int64_t count, int64_t limit, Fault fault);
  void check_graph(const Graph &graph);
  int64_t read_status(int word = 0);
  void raise_faults() { raise_fault(read_status()); }
  static void raise_fault(int64_t status);

  // Runs work(), and then frees the scratch memory that it took.
  template <class Work> void with_scratch(Work &&work) {
    const std::size_t kept = held_.size();
    const std::size_t mark = arena_.has_value() ? arena_->mark() : 0;
    work();
    held_.resize(kept);
    if (arena_.has_value()) {
      arena_->rewind(mark);
    }
  }

  // On the CPU, scratch memory then comes from this thread's last such call. A GPU has torch's
  // cache.
  void reuse_scratch();

  void *allocate_bytes(std::size_t bytes) override;
  int threads() const override;
  void parallel(int64_t count, const std::function<void(int64_t, int)> &work) override;

private:
  at::Device device_;
  c10::DeviceGuard guard_;
  Backend *backend_;
  Tensor status_;
  std::vector<Tensor> held_;
  std::optional<Arena> arena_;
  InterruptWatch watch_;
};

template <class T> Span<T> writable(const Tensor &tensor) {
  return Span<T>(tensor.mutable_data_ptr<T>());
}

// The length of a tensor's first dimension; the shape itself is checked when the tensor is read.
inline int64_t length_of(const Tensor &tensor) { return tensor.dim() > 0 ? tensor.size(0) : 0; }

int64_t read_count(const char *name, const c10::SymInt &count);

// Reads offsets, order and the counts that they imply.
Graph read_grouping(OpContext &context, const Tensor &offsets, const MaybeTensor &order,
                    int64_t edges);

// Calls work(T{}) with the C++ type of a float32 or float64 tensor.
template <class Work> auto with_real_type(const char *name, const Tensor &tensor, Work &&work) {
  const at::ScalarType dtype = tensor.scalar_type();
  TORCH_CHECK_TYPE(dtype == at::kFloat || dtype == at::kDouble, name,
                   " must be float32 or float64, got ", dtype);
  return dtype == at::kFloat ? work(float{}) : work(double{});
}

bool built_with_cuda();

} // namespace torchsnap
