// The terms of a potential on given edges: descriptor and read-out, core repulsion, and one added
// term, which is ZBL or the first feature of a fixed ACE basis.
#pragma once

#include "torch/job_blocks.h"
#include "torch/read_job.h"
#include "torch/read_readout.h"

namespace torchsnap {

template <class T> class PotentialTerms {
public:
  PotentialTerms(OpContext &context, const PotentialArguments &arguments)
      : context_(context), validate_(arguments.validate),
        descriptor_(find_tables<T>(context, arguments.definition)) {
    TORCH_CHECK_VALUE(descriptor_->part == Part::Whole && !is_zbl(*descriptor_),
                      "definition must be that of a whole descriptor");
    readout_ = ReadoutReader<T>(context, arguments.parameters, types(), descriptor_->feature_count)
                   .read(arguments.form);
    // Like the read-out's parameters, it may come in either precision.
    const MaybeTensor &mixing = arguments.mixing;
    read_mixing(context, *descriptor_,
                mixing.has_value() ? mixing->to(c10::CppTypeToScalarType<T>()) : mixing, job_);
    if (arguments.zbl.has_value()) {
      added_ = find_term("zbl", *arguments.zbl);
      TORCH_CHECK_VALUE(is_zbl(*added_) || is_fixed_ace(*added_),
                        "zbl must be the definition of ZBL, or of a fixed ACE basis");
    }
    TORCH_CHECK_VALUE(arguments.core.has_value() == arguments.core_table.has_value(),
                      "core and core_table go together");
    if (arguments.core.has_value()) {
      read_core(*arguments.core, *arguments.core_table);
    }
  }

  int types() const { return descriptor_->atom_types; }

  // ZBL takes a centre's edges up to `zbl_ends`, or all of them.
  void evaluate(const Graph &graph, Span<const int64_t> zbl_ends, Span<const T> vectors,
                Span<T> energies, Span<T> gradient) {
    if (graph.centres == 0) {
      return;
    }
    Job<T> job = job_;
    job.task = Task::Energy;
    job.graph = graph;
    job.feature_count = descriptor_->feature_count;
    job.edges = vectors;
    job.values = energies;
    job.gradient = gradient;
    job.readout = &readout_;
    if (const CoreEdges<T> edges{graph, vectors, core_pairs_, types()}; core_may_act(edges)) {
      const Span<const T> of_model = evaluate_with_lone_atoms(job);
      const Job<T> core = evaluate_feature(*core_, core_->feature_count - 1, job);
      context_.backend().for_each(context_,
                                  BlendCore<T>{edges, core_steps_, of_model, core.values,
                                               core.gradient, energies, gradient},
                                  graph.centres);
    } else {
      context_.backend().evaluate(context_, *descriptor_, job);
    }
    if (added_ != nullptr && is_zbl(*added_)) {
      job.graph.ends = zbl_ends;
      context_.backend().evaluate(context_, *added_, job);
    } else if (added_ != nullptr) {
      job.graph.ends = {}; // so that every edge's gradient is written
      const Job<T> added = evaluate_feature(*added_, 0, job);
      add(added.values, graph.centres, energies);
      add(added.gradient, 3 * graph.edges, gradient);
    }
  }

private:
  static bool is_fixed_ace(const Tables<T> &tables) {
    return std::holds_alternative<std::vector<Ace<T>>>(tables.programs);
  }

  void add(Span<const T> values, int64_t count, Span<T> target) const {
    for (int64_t first = 0; first < count; first += kMaxCount) {
      const auto width = static_cast<int>(std::min(kMaxCount, count - first));
      context_.backend().scatter(
          context_, Scatter<T>{from(values, first), {}, 1, 1, width, from(target, first)});
    }
  }

  std::shared_ptr<const Tables<T>> find_term(const char *name, const Tensor &definition) const {
    const auto tables = find_tables<T>(context_, definition, name);
    TORCH_CHECK_VALUE(tables->atom_types == types(), name,
                      " must be for the descriptor's elements");
    return tables;
  }

  void read_core(const Tensor &definition, const Tensor &table) {
    core_ = find_term("core", definition);
    TORCH_CHECK_VALUE(is_fixed_ace(*core_), "core must be the definition of a fixed ACE basis");
    if (table.dim() == 2) {
      core_steps_ = context_.read<double>("core_table", table, {types(), 2});
    } else {
      const double *pairs =
          context_.read<double>("core_table", table, {types(), types(), 3}).address();
      core_pairs_ = Span(reinterpret_cast<const CorePair *>(pairs));
    }
  }

  // In nearly every step of a simulation it does not. But a GPU would have to be waited for.
  bool core_may_act(const CoreEdges<T> &edges) const {
    if (core_pairs_.address() == nullptr || !context_.checks_values(validate_)) {
      return core_ != nullptr;
    }
    context_.backend().for_each(context_, DetectCore<T>{edges, context_.status()},
                                edges.graph.centres);
    return context_.read_status(kCoreWord) != 0;
  }

  // The job with one feature as its values, and that feature's gradient.
  Job<T> evaluate_feature(const Tables<T> &tables, int feature, Job<T> job) const {
    job.feature_count = tables.feature_count;
    Readout<T> selection;
    selection.weights = tables.weights_that_select(feature);
    job.readout = &selection;
    job.values = context_.allocate<T>(job.graph.centres);
    job.gradient = context_.allocate<T>(3 * job.graph.edges);
    context_.backend().evaluate(context_, tables, job);
    job.readout = nullptr;
    return job;
  }

  // The model's energies of the job's centres, and then of an atom of each type without edges.
  Span<const T> evaluate_with_lone_atoms(Job<T> job) const {
    const int64_t centres = job.graph.centres + types();
    const AppendLoneAtoms append{job.graph, context_.allocate<int64_t>(centres),
                                 context_.allocate<int64_t>(centres),
                                 context_.allocate<int64_t>(centres)};
    context_.backend().for_each(context_, append, centres);
    job.graph.centres = centres;
    job.graph.offsets = append.offsets;
    job.graph.ends = append.ends;
    job.graph.centre_types = append.types;
    job.values = context_.allocate<T>(centres);
    context_.backend().evaluate(context_, *descriptor_, job);
    return job.values;
  }

  OpContext &context_;
  bool validate_;
  std::shared_ptr<const Tables<T>> descriptor_, added_, core_;
  Span<const CorePair> core_pairs_;
  Span<const double> core_steps_;
  Readout<T> readout_;
  Job<T> job_;
};

} // namespace torchsnap
