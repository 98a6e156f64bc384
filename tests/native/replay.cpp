// Runs one call of an op on the CPU kernels, without torch: replay FOLDER KIND.
//
// The folder has a file of raw numbers for each tensor argument, under the argument's name, and
// gets one for each result. KIND is "neighbors", or else "float" or "double" for a descriptor op,
// whose task follows from the files that are there.
#include <cstring>
#include <filesystem>
#include <fstream>
#include <new>

#include "core/definition.h"

namespace torchsnap {
namespace {

constexpr std::align_val_t kAlignment{64};

// Its memory lasts as long as the process.
class Call final : public Context, public TableStore {
public:
  explicit Call(std::filesystem::path folder) : folder_(std::move(folder)) {}

  void *allocate_bytes(std::size_t bytes) override { return operator new(bytes, kAlignment); }
  int threads() const override { return 1; }
  void parallel(int64_t count, const std::function<void(int64_t, int)> &work) override {
    for (int64_t index = 0; index < count; ++index) {
      work(index, 0);
    }
  }
  const void *put_bytes(const void *data, std::size_t bytes) override {
    return std::memcpy(allocate_bytes(bytes), data, bytes);
  }

  bool has(const char *name) const { return std::filesystem::exists(folder_ / name); }

  template <class T> int64_t count(const char *name) const {
    return has(name) ? std::filesystem::file_size(folder_ / name) / sizeof(T) : 0;
  }

  template <class T> Span<const T> read(const char *name) {
    if (!has(name)) {
      return {};
    }
    const Span<T> values = allocate<T>(count<T>(name));
    std::ifstream(folder_ / name, std::ios::binary)
        .read(reinterpret_cast<char *>(values.address()), count<char>(name));
    return values;
  }

  // Room for the next result.
  template <class T> Span<T> result(int64_t count) {
    const Span<T> values = allocate<T>(count);
    results_.emplace_back(reinterpret_cast<const char *>(values.address()), sizeof(T) * count);
    return values;
  }

  void write_results() const {
    for (std::size_t index = 0; index < results_.size(); ++index) {
      std::ofstream(folder_ / ("result" + std::to_string(index)), std::ios::binary)
          << results_[index];
    }
  }

private:
  std::filesystem::path folder_;
  std::vector<std::string_view> results_;
};

void search_neighbors(Call &call) {
  Search search;
  search.atoms = search.centres = call.count<double>("positions") / 3;
  search.structures = call.count<double>("cell") / 9;
  search.cutoff = call.read<double>("cutoff")[0];
  search.positions = call.read<double>("positions");
  search.cells = call.read<double>("cell");
  search.periodic = call.read<bool>("pbc");
  search.batch = call.read<int64_t>("batch");
  search.offsets = call.result<int64_t>(search.centres + 1);
  search.status = call.allocate<int64_t>(1);
  search.status[0] = 0;
  find_neighbors(cpu_backend(), call, search, [&](int64_t edges, int64_t /*status*/) {
    return EdgeArrays{call.result<int64_t>(edges), call.result<std::int32_t>(3 * edges)};
  });
}

Graph read_graph(Call &call) {
  return {call.count<int64_t>("centre_types"),
          call.count<int64_t>("neighbors"),
          call.count<int64_t>("atom_types"),
          call.read<int64_t>("offsets"),
          call.read<int64_t>("order"),
          call.read<int64_t>("neighbors"),
          call.read<int64_t>("centre_types"),
          call.read<int64_t>("atom_types"),
          {}};
}

template <class T> void describe(Call &call) {
  const std::span<const int64_t> definition(call.read<int64_t>("definition").address(),
                                            call.count<int64_t>("definition"));
  const Tables<T> tables = build_tables<T>(definition, false, call);
  Job<T> job;
  const Graph &graph = job.graph = read_graph(call);
  job.part = tables.part;
  job.columns = static_cast<int>(call.count<T>("edges") / graph.edges);
  job.feature_count = tables.feature_count;
  job.weight_count = call.has("weights") ? tables.weight_count : 0;
  job.edges = call.read<T>("edges");
  job.tangents = call.read<T>("tangents");
  job.beta = call.read<T>("beta");
  job.weights = call.read<T>("weights");
  job.weight_tangents = call.read<T>("weight_tangents");
  job.mixing = call.read<T>("mixing");
  job.mixing_stride = call.has("mixing") ? call.read<int64_t>("mixing_stride")[0] : 0;
  if (call.has("beta")) {
    job.task = call.has("tangents") ? Task::Hessian : Task::Gradient;
    if (call.has("wants_values")) {
      job.values = call.result<T>(graph.centres);
    }
    job.gradient = call.result<T>(graph.edges * job.columns);
    job.weight_gradient = call.result<T>(graph.edges * job.weight_count);
  } else {
    job.task = call.has("tangents") ? Task::Tangent : Task::Features;
    job.features = call.result<T>(graph.centres * job.feature_count);
    if (call.has("wants_jacobian")) {
      job.task = Task::Jacobian;
      job.jacobian = call.result<T>(graph.edges * 3 * job.feature_count);
    }
  }
  cpu_backend().evaluate(call, tables, job);
}

} // namespace
} // namespace torchsnap

int main(int /*count*/, char **arguments) {
  using namespace torchsnap;
  Call call(arguments[1]);
  const std::string kind = arguments[2];
  (kind == "neighbors" ? search_neighbors
   : kind == "float"   ? describe<float>
                       : describe<double>)(call);
  call.write_results();
}
