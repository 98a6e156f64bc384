#include "torch/op_context.h"

#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>

#include <atomic>

#ifdef TS_WITH_CUDA
#include <c10/cuda/CUDAStream.h>
#endif

namespace torchsnap {
namespace {

std::atomic<Backend *> substitute{nullptr};
std::atomic<bool> all_pretend_large{false};

std::string describe(at::IntArrayRef shape) {
  std::string text;
  for (const int64_t size : shape) {
    text += (text.empty() ? "" : ", ") + (size == kAnySize ? "any" : std::to_string(size));
  }
  return "[" + text + "]";
}

std::string describe(Fault fault, int64_t index) {
  const std::string at = std::to_string(index);
  const std::string too_far =
      " is NaN, infinite, or more than 1e8 cells or cutoffs from the origin";
  switch (fault) {
  case Fault::Position:
    return "positions: atom " + at + too_far;
  case Fault::Point:
    return "points: point " + at + too_far;
  case Fault::Cell:
    return "cell: structure " + at + " has a NaN or infinite entry";
  case Fault::SingularCell:
    return "cell: structure " + at +
           " is singular: its periodic vectors are zero or linearly dependent";
  case Fault::Images:
    return "cell: structure " + at +
           " is so thin that the cutoff spans more than the limit of 1e6 periodic images";
  case Fault::Batch:
    return "batch: the index at position " + at + " is out of range for the number of structures";
  case Fault::Offsets:
    return "offsets must rise from 0 to the number of edges; entry " + at + " is out of range";
  case Fault::Order:
    return "order: the index at position " + at + " is out of range for the number of edges";
  case Fault::Neighbor:
    return "edge_index: the neighbor index of edge " + at +
           " is out of range for the number of atoms";
  case Fault::Centre:
    return "edge_index: the centre index of edge " + at +
           " is out of range for the number of atoms";
  case Fault::CentreType:
    return "centre_types: the type of centre " + at + " is out of range";
  case Fault::AtomType:
    return "atom_types: the type of atom " + at + " is out of range";
  case Fault::Target:
    return "targets: the index of edge " + at + " is out of range for the number of rows";
  default:
    return "the vector, cutoff or weight of edge " + at + " is NaN or infinite";
  }
}

} // namespace

bool built_with_cuda() {
#ifdef TS_WITH_CUDA
  return true;
#else
  return false;
#endif
}

OpContext::OpContext(const Tensor &leader)
    : device_(leader.device()), guard_(device_), backend_(substitute.load()) {
  deterministic = at::globalContext().deterministicAlgorithms();
  pretends_large = all_pretend_large;
  if (backend_ == nullptr) {
    backend_ = &cpu_backend();
  }
#ifdef TS_WITH_CUDA
  if (device_.is_cuda()) {
    backend_ = &cuda_backend();
    stream = c10::cuda::getCurrentCUDAStream(device_.index()).stream();
  }
#endif
}

Tensor OpContext::input(const char *name, const Tensor &tensor, at::ScalarType dtype,
                        at::IntArrayRef shape) {
  TORCH_CHECK_TYPE(tensor.scalar_type() == dtype, name, " must have dtype ", dtype, ", got ",
                   tensor.scalar_type());
  TORCH_CHECK_VALUE(tensor.device() == device_, name, " must be on device ", device_, ", got ",
                    tensor.device());
  const auto fits = [](int64_t wanted, int64_t size) {
    return wanted == kAnySize || wanted == size;
  };
  TORCH_CHECK_VALUE(std::ranges::equal(shape, tensor.sizes(), fits), name, " must have shape ",
                    describe(shape), ", got ", tensor.sizes());
  return held_.emplace_back(tensor.contiguous());
}

Tensor OpContext::output(at::IntArrayRef shape, at::ScalarType dtype) const {
  return at::empty(shape, at::TensorOptions(device_).dtype(dtype));
}

Span<int64_t> OpContext::status() {
  if (!status_.defined()) {
    status_ = output({kStatusWords}, at::kLong);
    if (!backend_->wants_batches()) { // spares every op a dispatch
      std::fill_n(status_.mutable_data_ptr<int64_t>(), kStatusWords, 0);
    } else {
      status_.zero_();
    }
  }
  return writable<int64_t>(status_);
}

void OpContext::check_range(Span<const int64_t> indices, int64_t count, int64_t limit,
                            Fault fault) {
  if (indices.address() != nullptr) {
    backend_->for_each(*this, CheckRange{indices, limit, fault, status()}, count);
  }
}

void OpContext::check_graph(const Graph &graph) {
  backend_->for_each(*this, CheckOffsets{graph.offsets, graph.centres, graph.edges, status()},
                     graph.centres + 1);
  check_range(graph.order, graph.edges, graph.edges, Fault::Order);
  check_range(graph.neighbors, graph.edges, graph.atoms, Fault::Neighbor);
}

int64_t OpContext::read_status(int word) {
  return status_.defined() ? status_.cpu().const_data_ptr<int64_t>()[word] : 0;
}

void OpContext::raise_fault(int64_t status) {
  TORCH_CHECK_VALUE(status == 0,
                    describe(static_cast<Fault>(status % kFaultKinds), status / kFaultKinds));
}

void OpContext::reuse_scratch() {
  if (!backend_->wants_batches()) {
    arena_.emplace();
  }
}

void *OpContext::allocate_bytes(std::size_t bytes) {
  if (arena_.has_value()) {
    return arena_->allocate(bytes);
  }
  return held_.emplace_back(output({static_cast<int64_t>(bytes)}, at::kByte)).mutable_data_ptr();
}

int OpContext::threads() const { return at::in_parallel_region() ? 1 : at::get_num_threads(); }

void OpContext::parallel(int64_t count, const std::function<void(int64_t, int)> &work) {
  std::atomic<int64_t> next{0};
  at::parallel_for(0, std::min<int64_t>(threads(), count), 1, [&](int64_t thread, int64_t /*end*/) {
    for (int64_t index = next++; index < count; index = next++) {
      work(index, static_cast<int>(thread));
      if (thread == 0 && watch_.interrupted()) {
        next = count;
        TORCH_CHECK(false, "torchsnap was interrupted");
      }
    }
  });
}

int64_t read_count(const char *name, const c10::SymInt &count) {
  const int64_t value = count.expect_int();
  TORCH_CHECK_VALUE(value >= 0 && value <= kMaxCount, name, " is out of range: ", value);
  return value;
}

Graph read_grouping(OpContext &context, const Tensor &offsets, const MaybeTensor &order,
                    int64_t edges) {
  Graph graph;
  graph.edges = edges;
  graph.centres = std::max<int64_t>(length_of(offsets) - 1, 0);
  graph.offsets = context.read<int64_t>("offsets", offsets, {graph.centres + 1});
  graph.order = context.read<int64_t>("order", order, {edges});
  return graph;
}

} // namespace torchsnap

// The tests run CPU tensors through the interpreted CUDA kernels with this. Null undoes it.
extern "C" TS_EXPORT void torchsnap_substitute_backend(torchsnap::Backend *backend) {
  torchsnap::substitute = backend;
}

extern "C" TS_EXPORT void torchsnap_pretend_large(bool pretends) {
  torchsnap::all_pretend_large = pretends;
}
