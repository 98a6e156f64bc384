// The order of stages for each task, the same for every family and device.
//
// A program (Snap or Ace) has an `expansion`, its per-edge mathematics `edge`, a `baseline`, and
//   prepare    moments -> whatever its products are formed from
//   features   -> B
//   adjoint    beta -> d(beta . B)/d(moments), and beta . B on request
//   partials   -> B, and dB/d(basis) laid out as the expansion's segments expect
#pragma once

#include "math/jacobian.h"

namespace torchsnap {

template <class N, class Exec, class Program>
auto prepare_centres(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  const Buffer moments = sum_moments<N>(exec, job, program.expansion, program.edge);
  return program.template prepare<N>(exec, job, moments);
}

template <class N, class Exec, class Program>
void store_features(Exec &exec, const Program &program, const Job<RealOf<N>> &job,
                    Buffer features) {
  exec.run(StoreFeatures<N>{job, program.baseline, features}, job.feature_count / kFeatureRun);
}

template <class N, class Exec, class Program>
void run_features(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  const auto state = prepare_centres<N>(exec, program, job);
  store_features<N>(exec, program, job, program.template features<N>(exec, state));
}

template <class N, class Exec, class Program>
void run_gradient(Exec &exec, const Program &program, const Job<RealOf<N>> &job) {
  using V = LanesOf<N>;
  const auto state = prepare_centres<N>(exec, program, job);
  const Buffer beta = exec.template reserve<V>(job.feature_count);
  exec.run(LoadBeta<V>{job, beta}, job.feature_count / kFeatureRun);
  const Buffer adjoint = program.template adjoint<N>(exec, job, state, beta);

  const int per_worker = program.edge.gradient_scratch(program.expansion);
  const Buffer scratch = exec.template reserve<N>(int64_t{per_worker} * Exec::edge_workers);
  exec.run_on_edges(EdgeGradients<N, decltype(program.edge)>{job, program.expansion, program.edge,
                                                             adjoint, scratch, per_worker});
}

template <class Exec, class Program, class T>
void run_jacobian(Exec &exec, const Program &program, const Job<T> &job) {
  using V = typename Exec::Lanes;
  const Expansion<T> &expansion = program.expansion;
  const auto [features, partials] =
      program.template partials<V>(exec, prepare_centres<V>(exec, program, job));
  store_features<V>(exec, program, job, features);

  const int64_t workers = Exec::edge_workers;
  const int per_worker = 3 * kJacobianSlots<V> * (expansion.channel_basis + job.feature_count);
  const Buffer factors = exec.template reserve<Dual<V, 3>>(expansion.factor_count * workers);
  const Buffer scratch = exec.template reserve<V>(per_worker * workers);
  exec.run_on_edges(EdgeJacobians<V, decltype(program.edge)>{job, expansion, program.edge, partials,
                                                             factors, scratch, per_worker});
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
    run_gradient<V>(exec, program, job);
    break;
  case Task::Hessian:
    run_gradient<Dual<V>>(exec, program, job);
    break;
  case Task::Jacobian:
    run_jacobian(exec, program, job);
    break;
  }
}

template <class V, int EdgeWorkers, class Program, class T>
int64_t workspace_rows(const Program &program, const Job<T> &job) {
  Planner<V, EdgeWorkers> planner;
  run_task(planner, program, job);
  return planner.used;
}

} // namespace torchsnap
