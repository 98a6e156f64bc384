// Runs the pipelines on the CPU: the lanes of a SIMD vector are centres, and one thread takes a
// group through every stage while its workspace is in the cache. A lane's result does not depend
// on the other lanes, so the bits are the same for any grouping and any number of threads. Only
// in a potential of a few atoms do several lanes share one centre's edges.
#include <algorithm>
#include <array>
#include <bit>
#include <numeric>

#include "cpu/simd.h"
#include "math/pipelines.h"

#ifndef TS_REAL
#define TS_REAL double
#endif

namespace torchsnap {
namespace {

using Real = TS_REAL;
using Vector = Real __attribute__((vector_size(TS_SIMD_BYTES)));

// Centres are sorted by neighbour count within a window, which keeps their edges close in memory.
constexpr int kWindow = 256;

struct SimdTeam {
  static constexpr int lanes = kLanes<Vector>;
  static constexpr int first = 0, step = 1, block_first = 0, block_step = 1, block = 0, blocks = 1;
  Vector *workspace;
  int64_t centre[lanes];
  int copies = 1;

  template <class N> Rows<N, 1> rows(Buffer buffer) const {
    return {reinterpret_cast<N *>(workspace + buffer.row)};
  }
  template <class N> Rows<N, 1> tile(Buffer buffer) const { return rows<N>(buffer); }
  template <class N> Rows<N, 1> cached(Buffer buffer, int /*count*/) const {
    return rows<N>(buffer);
  }
  template <class N, class Add> TS_DEVICE static void accumulate(N &sum, Add add) {
    sum = add(sum);
  }
  void join_copies(Rows<Vector, 1> sums, int count) const {
    add_partners<1>(sums, count, std::make_integer_sequence<int, lanes>());
  }
  static int largest(int count) { return count; }
  static void sync() {}

private:
  template <int Distance, int... Lane>
  void add_partners(Rows<Vector, 1> sums, int count,
                    std::integer_sequence<int, Lane...> all) const {
    if constexpr (Distance < lanes) {
      if (Distance < copies) {
        for (int i = 0; i < count; ++i) {
          sums[i] += __builtin_shufflevector(sums[i], sums[i], (Lane ^ Distance)...);
        }
        add_partners<2 * Distance>(sums, count, all);
      }
    }
  }
};

struct SimdExecutor : Planner<Vector, 1, 1> {
  SimdTeam team{};

  // With local copies, the compiler knows that stores to the workspace leave the stage alone.
  template <class Stage>
  __attribute__((noinline)) void run(const Stage &stage, int /*items*/) const {
    const SimdTeam local_team = team;
    const Stage local_stage = stage;
    local_stage(local_team);
  }
  template <class Stage> void run_on_edges(const Stage &stage) const { run(stage, 0); }
  template <class Stage> void run_shared(const Stage &stage, int items, int64_t /*rows*/) const {
    run(stage, items);
  }
};

// Gives each of the first `used` lanes' centres as many lanes as there are to spare.
void spread(SimdTeam &team, int used) {
  team.copies = SimdTeam::lanes / static_cast<int>(std::bit_ceil(static_cast<unsigned>(used)));
  for (int l = SimdTeam::lanes - 1; l >= 0; --l) {
    team.centre[l] = team.centre[l / team.copies];
  }
}

template <class T> void prefetch_rows(Span<T> array, int64_t begin, int64_t end) {
  for (int64_t at = begin; array.present() && at < end; at += kCacheLine / sizeof(T)) {
    prefetch(&array[at]);
  }
}

// A group's edges lie in as many places as it has lanes, which the CPU does not foresee.
void prefetch_edges(const Job<Real> &job, int64_t centre) {
  if (!job.graph.order.present() && !starts_from_density(job.part)) {
    const int64_t begin = job.graph.begin_of(centre);
    const int64_t end = job.graph.end_of(centre);
    prefetch_rows(job.edges, begin * job.columns, end * job.columns);
    prefetch_rows(job.gradient, begin * job.columns, end * job.columns);
    prefetch_rows(job.graph.neighbors, begin, end);
    prefetch_rows(job.weights, begin * job.weight_count, end * job.weight_count);
    prefetch_rows(job.weight_gradient, begin * job.weight_count, end * job.weight_count);
  }
}

// The channel of each type, if the edges are walked channel by channel.
template <class Program>
Span<const int> channels_of_walk(const Program &program, const Job<Real> &job) {
  if constexpr (HasMixing<Program>) {
    if (program.sums.serve(job)) {
      return program.sums.expansion.channel_of;
    }
  }
  if constexpr (requires { program.expansion; }) {
    return starts_from_density(job.part) ? Span<const int>() : program.expansion.channel_of;
  }
  return {};
}

// A measure of a centre's edges. Where it is alike, the lanes of a group end their walks together.
// With channels it is their rough number, and then the first channel's lead over the others.
int64_t count_slots(const Graph &graph, int64_t centre, Span<const int> channels) {
  constexpr int64_t roughly = 16;
  constexpr int64_t leads = 4096; // more than any that matters
  const int64_t begin = graph.offsets[centre];
  const int64_t end = graph.end_of(centre);
  if (!channels.present()) {
    return end - begin;
  }
  int64_t measure = (end - begin) / roughly * leads + leads / 2;
  for (int64_t at = begin; at < end; ++at) {
    measure += channels[graph.neighbor_type(graph.edge_at(at))] == 0 ? 1 : -1;
  }
  return measure;
}

template <class Program>
void run_window(const Program *programs, bool by_type, const Job<Real> &job, int64_t begin,
                int count, Vector *workspace) {
  const Graph &graph = job.graph;
  const auto program_of = [&](int64_t centre) { return by_type ? graph.centre_types[centre] : 0; };
  const bool sorts_types = by_type || job.mixing_stride > 0 ||
                           (job.readout != nullptr && job.readout->kind != ReadoutKind::Linear);
  const Span<const int> channels = channels_of_walk(programs[0], job);
  std::array<int64_t, kWindow> keys{};
  for (int i = 0; i < count; ++i) {
    const int64_t edges = count_slots(graph, begin + i, channels);
    // Centres of one type read the same part of a mixing or of a read-out.
    const int64_t type = sorts_types ? graph.centre_types[begin + i] : 0;
    keys[i] = ((type << 32) + edges) * kWindow + i;
  }
  std::sort(keys.begin(), keys.begin() + count);

  for (int next = 0; next < count;) {
    const int64_t program = program_of(begin + keys[next] % kWindow);
    const int first = next;
    SimdExecutor exec;
    exec.team.workspace = workspace;
    for (int64_t &centre : exec.team.centre) {
      const bool fits = next < count && program_of(begin + keys[next] % kWindow) == program;
      centre = fits ? begin + keys[next++] % kWindow : -1;
    }
    for (int i = next; i < std::min(count, next + SimdTeam::lanes); ++i) {
      prefetch_edges(job, begin + keys[i] % kWindow);
    }
    // So few centres are one window, and grouped alike, for any number of threads.
    if (job.task == Task::Energy && graph.centres <= SimdTeam::lanes * (by_type ? 2 : 1)) {
      spread(exec.team, next - first);
    }
    run_task(exec, programs[program], job);
  }
}

template <class Program>
void run_programs(Context &context, const Program *programs, int count, const Job<Real> &job) {
  int64_t rows = 0;
  for (int p = 0; p < count; ++p) {
    rows = std::max(rows, workspace_rows<Vector, 1, 1>(programs[p], job));
  }
  // Several windows to a thread even out the load. Costly centres get short windows, so that an
  // interrupt is noticed soon.
  const int64_t centres = job.graph.centres;
  const int threads = context.threads();
  const int64_t share = threads == 1 ? kWindow : centres / (int64_t{16} * threads);
  const int64_t longest = rows > 65536 ? kWindow / 8 : kWindow;
  // With several programs, a short window would leave most lanes empty.
  const int64_t shortest =
      std::min<int64_t>(SimdTeam::lanes * (count > 1 ? 4 * count : 1), longest);
  const int64_t window = std::clamp(share / SimdTeam::lanes * SimdTeam::lanes, shortest, longest);
  const int64_t windows = (centres + window - 1) / window;
  const Span<Vector> workspaces =
      context.allocate<Vector>(rows * std::min<int64_t>(threads, windows));
  context.parallel(windows, [&](int64_t index, int thread) {
    const int64_t begin = index * window;
    run_window(programs, count > 1, job, begin, static_cast<int>(std::min(window, centres - begin)),
               &workspaces[rows * thread]);
  });
}

} // namespace

template <>
void evaluate_with_simd<TS_SIMD_BYTES, Real>(Context &context, const Tables<Real> &tables,
                                             const Job<Real> &job) {
  std::visit(
      [&](const auto &programs) {
        run_programs(context, programs.data(), static_cast<int>(programs.size()), job);
      },
      tables.programs);
}

} // namespace torchsnap
