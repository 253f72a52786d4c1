#include "solvers/monitor.hpp"

#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"

namespace rprox {

Monitor::Monitor(const Manifold& manifold, const Supervision& supervision, Index problem, double* x,
                 std::vector<Record>* history)
    : manifold_(manifold), supervision_(supervision), problem_(problem), x_(x), history_(history) {
  for (const auto& [kind, threshold] : supervision.criteria) {
    seeks_convergence_ |= kind < CriterionKind::max_iterations;
    if (kind == CriterionKind::residual && (tolerance_ == 0 || threshold < tolerance_)) {
      tolerance_ = threshold;
    }
  }
}

bool Monitor::may_improve_start(Index passes) const {
  for (const auto& [kind, threshold] : supervision_.criteria) {
    if (kind == CriterionKind::time_limit) return false;
    if (kind == CriterionKind::max_iterations && threshold < double(passes)) return false;
  }
  return !supervision_.start_is_given && tolerance_ > 0;
}

void Monitor::adopt_units(const Evaluation& evaluation) {
  const double length = evaluation.length_unit;
  const double gradient = length * evaluation.hessian_scale + evaluation.kink_weight;
  if (!(length > 0 && length < 1 && gradient > 0)) return;
  length_unit_ = length;
  residual_unit_ = std::min(gradient, 1.0);
}

double Monitor::measure(CriterionKind kind, const Report& report) const {
  switch (kind) {
    case CriterionKind::residual:
      return report.residual;
    case CriterionKind::cost_change:
      return std::isnan(report.moved) ? kNaN : std::abs(report.fun - previous_fun_);
    case CriterionKind::step_length:
      return report.moved;
    case CriterionKind::target:
      return report.fun;
    case CriterionKind::max_iterations:
      return double(outcome.iterations);
    case CriterionKind::time_limit:
      return monotonic_seconds() - supervision_.start_time;
    default:
      if (!report.gradient) return kNaN;
      const Vector euclidean(manifold_.size);
      manifold_.gradient_from_frame(1, report.x, report.gradient, euclidean);
      double largest = 0;
      for (Index i = 0; i < manifold_.size; ++i) largest = larger(largest, std::abs(euclidean[i]));
      return all_finite(manifold_.size, euclidean) ? largest : kNaN;
  }
}

// Judges the expression that ends before `end`, and moves `end` to its beginning.
Monitor::Verdict Monitor::judge(std::size_t& end, const Report& report) const {
  Criterion criterion = supervision_.criteria[--end];
  if (criterion.kind < CriterionKind::either) {
    const double measured = measure(criterion.kind, report);
    const bool is_limit = criterion.kind >= CriterionKind::max_iterations;
    if (is_limit) return {measured >= criterion.threshold, criterion, measured};
    if (criterion.kind == CriterionKind::residual) {
      criterion.threshold *= residual_unit_;
      if (report.at_rounding) criterion.threshold = std::max(criterion.threshold, measured);
    }
    return {measured <= criterion.threshold && std::isfinite(report.fun), criterion, measured};
  }
  const Verdict right = judge(end, report), left = judge(end, report);
  Verdict verdict = left.converged() || (left.met && !right.converged()) ? left : right;
  if (criterion.kind == CriterionKind::both) verdict.met = left.met && right.met;
  return verdict;
}

bool Monitor::has_stalled(const Report& report) {
  if (report.fun < last_progress_fun_ - report.value_error) {
    last_progress_fun_ = report.fun;
    last_progress_residual_ = report.residual;
    last_progress_ = outcome.iterations;
  } else if (report.residual < progress_factor * last_progress_residual_) {
    last_progress_residual_ = report.residual;
    last_progress_ = outcome.iterations;
  }
  return seeks_convergence_ && stall_window >= 0 &&
         outcome.iterations - last_progress_ > stall_window + outcome.iterations / 4;
}

void Monitor::keep(const Report& report) {
  copy(manifold_.size, report.x, x_);
  outcome.fun = report.fun;
  outcome.residual = report.residual;
}

bool Monitor::done(const Report& report) {
  checkpoint();
  const bool first = !std::exchange(started_, true);
  if (!first) ++outcome.iterations;
  if (history_) history_->push_back(report);
  if (Progress* progress = supervision_.progress) {
    progress->count = outcome.iterations;
    progress->residual = report.residual;
    progress->tolerance = tolerance();
  }

  std::size_t end = supervision_.criteria.size();
  const Verdict verdict = judge(end, report);
  previous_fun_ = report.fun;
  // Where costs are equal to rounding, the residual tells which point is better.
  const bool tied =
      report.fun == outcome.fun || std::abs(report.fun - outcome.fun) <= report.value_error;
  const bool better = tied ? report.residual <= outcome.residual : report.fun < outcome.fun;
  if (first || better || verdict.converged()) keep(report);

  const bool interrupted = !first && supervision_.callback &&
                           supervision_.callback(problem_, outcome.iterations, report);
  if (verdict.converged()) {
    outcome.status = Status::converged;
  } else if (interrupted) {
    outcome.status = Status::callback;
  } else if (verdict.met) {
    const bool timed = verdict.by.kind == CriterionKind::time_limit;
    outcome.status = timed ? Status::time_limit : Status::iteration_limit;
  } else if (has_stalled(report)) {
    outcome.status = Status::stalled;
  } else {
    return false;
  }
  outcome.criterion = verdict.by;
  outcome.measured = verdict.measured;
  return true;
}

void Monitor::abandon(Status status, Fault fault) {
  outcome.status = status;
  outcome.fault = fault;
}

}  // namespace rprox
