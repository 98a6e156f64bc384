// The order of stages for each task, the same for every family and device.
//
// A program has a `baseline`, and
//   prepare    density -> whatever its products are formed from
//   features   -> B
//   adjoint    -> d(beta . B)/d(density), and on request what add_value needs
// One that can start from edges also has an `expansion`, its per-edge mathematics `edge`, and
//   density    moments -> density
//   by_moments the adjoint of that
//   add_value  adds beta . B, given the adjoint
//   partials   -> B, and dB/d(basis) laid out as the expansion's segments expect
#pragma once

#include "math/ace_edge.h"
#include "math/jacobian.h"
#include "math/readout.h"
#include "math/training.h"
#include "math/zbl.h"

namespace torchsnap {

template <class Program>
concept HasEdges = requires(Program program) { program.edge; };

template <class Program>
concept HasMixing = requires(Program program) { program.edge.radial.padded; };

template <class N, class Exec, class T>
Buffer mix_sums(Exec &exec, const LearnedAce<T> &program, const Job<T> &job, Buffer sums) {
  const SumLayout<T> &layout = program.sums.layout;
  const Buffer density = exec.template reserve<N>(program.expansion.moment_count);
  exec.run(MixSums<N>{layout, job.graph.centre_types, job.mixing, job.mixing_stride, sums, density},
           layout.run_count * program.expansion.channel_count);
  return density;
}

template <class N, class Exec, class Program>
Buffer find_density(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  if constexpr (HasMixing<Program>) {
    if (const auto &sums = program.sums; sums.serve(job)) {
      return mix_sums<N>(exec, program, job, sum_moments<N>(exec, job, sums.expansion, sums.edge));
    }
  }
  if constexpr (HasEdges<Program>) {
    if (!starts_from_density(job.part)) {
      const Buffer moments = sum_moments<N>(exec, job, program.expansion, program.edge);
      return program.template density<N>(exec, job, moments);
    }
  }
  const Buffer density = exec.template reserve<N>(job.columns + 1); // ACE appends a constant
  exec.run(LoadRows<N>{job.edges, job.tangents, job.columns, density}, job.columns / kFeatureRun);
  return density;
}

template <class N, class Exec, class Program>
auto prepare_centres(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  return program.template prepare<N>(exec, job, find_density<N>(exec, program, job));
}

template <class N, class Exec, class Program>
void store_features(Exec &exec, const Program &program, const Job<RealOf<N>> &job,
                    Buffer features) {
  exec.run(StoreRows<N>{features, job.features, job.feature_count, program.baseline,
                        job.graph.centre_types},
           job.feature_count / kFeatureRun);
}

template <class N, class Exec, class Program>
void run_features(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  const Buffer features =
      job.part == Part::Density
          ? find_density<N>(exec, program, job)
          : program.template features<N>(exec, prepare_centres<N>(exec, program, job));
  store_features<N>(exec, program, job, features);
}

template <class N, class Exec, class Family>
void run_on_edges(Exec &exec, const Job<RealOf<N>> &job, const Expansion<RealOf<N>> &expansion,
                  const Family &family, Buffer adjoint) {
  const int per_worker = family.gradient_scratch(job, expansion);
  const int64_t workers = Exec::edge_workers * exec.edge_blocks;
  const Buffer scratch = exec.template reserve<N>(per_worker * workers);
  exec.run_on_edges(EdgeGradients<N, Family>{job, expansion, family, adjoint, scratch, per_worker});
}

// With a beta that is known beforehand: the adjoint, and beta . B + constant as the job's values.
template <class V, class Exec, class Program, class State>
Buffer linear_adjoint(Exec &exec, const Program &program, const Job<RealOf<V>> &job,
                      const State &state, Buffer beta, Span<const double> constants) {
  const Buffer adjoint = program.template adjoint<V>(exec, state, beta, true);
  const Buffer value = zeros<V>(exec, 1);
  program.template add_value<V>(exec, state, beta, adjoint, value);
  if (program.baseline.address() != nullptr) {
    const Buffer baseline = load_by_type<V>(exec, job.graph, program.baseline, job.feature_count);
    add_dot<V>(exec, beta, baseline, job.feature_count, -1, value);
  }
  exec.run(StoreEnergies<V>{job.graph.centre_types, constants, value, job.values}, 1);
  return adjoint;
}

// The adjoint for the job's beta, or for that of its read-out. The densities are found only once.
template <class N, class Exec, class Program>
Buffer find_adjoint(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  const auto state = prepare_centres<N>(exec, program, job);
  if constexpr (!HasEdges<Program>) {
    return program.template adjoint<N>(exec, job, state);
  } else {
    if constexpr (Plain<N>) {
      const Readout<RealOf<N>> *model = job.readout;
      if (model != nullptr && model->kind == ReadoutKind::Linear) {
        const Buffer beta = load_by_type<N>(exec, job.graph, model->weights, job.feature_count);
        return linear_adjoint<N>(exec, program, job, state, beta, model->constants);
      }
      if (model != nullptr) {
        const auto [energy, beta] = ReadoutStages<N, Exec>(exec, job).run(
            program.template features<N>(exec, state), program.baseline);
        exec.run(StoreEnergies<N>{job.graph.centre_types, model->constants, energy, job.values}, 1);
        return program.template adjoint<N>(exec, state, beta, false);
      }
      if (job.values.address() != nullptr) {
        return linear_adjoint<N>(exec, program, job, state, load_beta<N>(exec, job), {});
      }
    }
    return program.template adjoint<N>(exec, state, load_beta<LanesOf<N>>(exec, job), false);
  }
}

template <class N, class Exec, class Program>
void run_gradient(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  const Buffer by_density =
      job.part == Part::Density ? load_beta<N>(exec, job) : find_adjoint<N>(exec, program, job);
  if (starts_from_density(job.part)) {
    exec.run(StoreRows<N>{by_density, job.gradient, job.columns, {}, {}},
             job.columns / kFeatureRun);
    return;
  }
  if constexpr (HasMixing<Program>) {
    if (job.mixing_factors.address() != nullptr) {
      run_on_edges<N>(exec, job, program.expansion, MixingFactors<RealOf<N>>{program.edge},
                      by_density);
      return;
    }
    if (const auto &sums = program.sums; sums.serve(job)) {
      const Buffer by_sums = exec.template reserve<N>(sums.expansion.moment_count);
      const int lmax = program.edge.radial.lmax;
      exec.run(UnmixAdjoint<N>{sums.layout, job.graph.centre_types, job.mixing, job.mixing_stride,
                               lmax, by_density, by_sums},
               sums.layout.types * (lmax + 1));
      run_on_edges<N>(exec, job, sums.expansion, sums.edge, by_sums);
      return;
    }
  }
  if constexpr (HasEdges<Program>) {
    run_on_edges<N>(exec, job, program.expansion, program.edge,
                    program.template by_moments<N>(exec, by_density));
  }
}

template <class Exec, class Program, class T>
void run_jacobian(Exec &exec, const Program &program, const Job<T> &job) {
  using V = typename Exec::Lanes;
  const Expansion<T> &expansion = program.expansion;
  const auto [features, partials] =
      program.template partials<V>(exec, prepare_centres<V>(exec, program, job));
  store_features<V>(exec, program, job, features);

  const int64_t crews = Exec::edge_workers * exec.edge_blocks / kJacobianSharers<V>;
  const int per_crew = 3 * kJacobianSlots<V> * (expansion.channel_basis + job.feature_count);
  const Buffer factors = exec.template reserve<Dual<V, 3>>(expansion.factor_count * crews);
  const Buffer scratch = exec.template reserve<V>(per_crew * crews);
  const Buffer centre_sums = job.by_centre.address() == nullptr
                                 ? Buffer{}
                                 : zeros<V>(exec, kCentreRows * job.feature_count);
  exec.run_on_edges(EdgeJacobians<V, decltype(program.edge)>{
      job, expansion, program.edge, partials, factors, scratch, per_crew, centre_sums});
  if (job.by_centre.address() != nullptr) {
    const int count = kCentreRows * job.feature_count;
    exec.run(StoreRows<V>{centre_sums, job.by_centre, count, {}, {}}, count / kFeatureRun);
  }
}

template <class Exec, class T>
void run_training(Exec &exec, const LearnedAce<T> &program, const Job<T> &job) {
  using V = typename Exec::Lanes;
  using N = Dual<V>;
  const ElementSums<T> &sums = program.sums;
  const bool has_sums = sums.serve(job);
  const Buffer moments = has_sums ? sum_moments<N>(exec, job, sums.expansion, sums.edge)
                                  : sum_moments<N>(exec, job, program.expansion, program.edge);
  const Buffer nodes = program.template prepare<N>(
      exec, job, has_sums ? mix_sums<N>(exec, program, job, moments) : moments);
  const Buffer beta = train_network<V>(exec, job, program.template features<N>(exec, nodes));
  const Buffer adjoint = program.template adjoint<N, N>(exec, nodes, beta, false);
  if (has_sums) {
    store_mixing_slopes<V>(exec, job, sums.layout, moments, adjoint);
  } else {
    run_on_edges<N>(exec, job, program.expansion, MixingFactors<T>{program.edge}, adjoint);
  }
}

template <class Exec, class Program, class T>
void run_task(Exec &exec, const Program &program, const Job<T> &job) {
  using V = typename Exec::Lanes;
  switch (job.task) {
  case Task::Features:
    run_features<V>(exec, program, job);
    break;
  case Task::Tangent:
    run_features<Dual<V>>(exec, program, job);
    break;
  case Task::Gradient:
  case Task::Energy:
    run_gradient<V>(exec, program, job);
    break;
  case Task::Hessian:
    run_gradient<Dual<V>>(exec, program, job);
    break;
  case Task::Jacobian:
    if constexpr (HasEdges<Program>) {
      run_jacobian(exec, program, job);
    }
    break;
  case Task::Training:
    if constexpr (HasMixing<Program>) {
      run_training(exec, program, job);
    }
    break;
  }
}

template <class Exec, class T> void run_task(Exec &exec, const Zbl<T> &zbl, const Job<T> &job) {
  using V = typename Exec::Lanes;
  exec.template reserve<V>(1); // an executor needs a workspace, though this stage has no use for it
  if (job.task == Task::Tangent || job.task == Task::Hessian) {
    exec.run(SumRepulsion<Dual<V>>{job, zbl}, 1);
  } else {
    exec.run(SumRepulsion<V>{job, zbl}, 1);
  }
}

template <class V, int EdgeWorkers, int BlockWorkers, class Program, class T>
int64_t workspace_rows(const Program &program, const Job<T> &job, int edge_blocks = 1) {
  Planner<V, EdgeWorkers, BlockWorkers> planner{edge_blocks};
  run_task(planner, program, job);
  return planner.used;
}

} // namespace torchsnap
