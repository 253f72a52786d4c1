#include "solvers/monitor.hpp"

#include "linalg/level1.hpp"
#include "runtime/call.hpp"

namespace rprox {

Monitor::Monitor(const Manifold& manifold, const Supervision& supervision, Index problem,
                 Start start, double* answer, std::vector<Record>* history)
    : manifold_(manifold),
      supervision_(supervision),
      problem_(problem),
      start_(start),
      answer_(answer),
      history_(history) {
  for (const auto& [kind, threshold] : supervision.criteria) {
    seeks_convergence_ |= kind < CriterionKind::max_iterations;
    has_default_rule_ |= kind == CriterionKind::tolerance;
    if (kind <= CriterionKind::tolerance && (tolerance_ == 0 || threshold < tolerance_)) {
      tolerance_ = threshold;
    }
  }
  // A time limit that must be met together with another criterion ends nothing by itself.
  if (limit(CriterionKind::both) == kInfinity) time_limit_ = limit(CriterionKind::time_limit);
}

bool Monitor::is_out_of_time() const {
  return time_limit_ < kInfinity && monotonic_seconds() - supervision_.start_time >= time_limit_;
}

void Monitor::write_start(double* out) {
  if (start_.point) return manifold_.project(1, start_.point, out);
  start_is_global_ = required(start_.term->offers.start).start(out);
}

double Monitor::limit(CriterionKind wanted) const {
  double least = kInfinity;
  for (const auto& [kind, threshold] : supervision_.criteria) {
    if (kind == wanted) least = std::min(least, threshold);
  }
  return least;
}

bool Monitor::may_improve_start(Index passes) const {
  return chose_start() && tolerance_ > 0 && limit(CriterionKind::time_limit) == kInfinity &&
         limit(CriterionKind::max_iterations) >= double(passes);
}

bool Monitor::kept_global_start() const {
  return start_is_global_ && outcome.fun <= first_fun_ + outcome.value_error;
}

double Monitor::measure(CriterionKind kind, const Report& report, Step step) const {
  switch (kind) {
    case CriterionKind::residual:
      return report.residual;
    case CriterionKind::cost_change:
      return std::isnan(step.moved) ? kNaN : std::abs(report.fun - previous_fun_);
    case CriterionKind::step_length:
      return step.moved;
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
      for (Index i = 0; i < manifold_.size; ++i)
        largest = std::max(largest, std::abs(euclidean[i]));
      return all_finite(manifold_.size, euclidean) ? largest : kNaN;
  }
}

// Applies the expression that ends before `end`, and moves `end` to its beginning.
Monitor::Verdict Monitor::apply_rule(std::size_t& end, const Report& report, Step step,
                                     bool forgiven) const {
  Criterion criterion = supervision_.criteria[--end];
  if (criterion.kind == CriterionKind::tolerance) criterion.kind = CriterionKind::residual;
  if (criterion.kind < CriterionKind::either) {
    const double measured = measure(criterion.kind, report, step);
    const bool is_limit = criterion.kind >= CriterionKind::max_iterations;
    if (is_limit) return {measured >= criterion.threshold, criterion, measured};
    if (criterion.kind == CriterionKind::residual) {
      criterion.threshold *= units.residual;
      if (forgiven) criterion.threshold = std::max(criterion.threshold, measured);
    }
    return {measured <= criterion.threshold && std::isfinite(report.fun) && report.is_acceptable,
            criterion, measured};
  }
  const Verdict right = apply_rule(end, report, step, forgiven),
                left = apply_rule(end, report, step, forgiven);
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
  return seeks_convergence_ && stall_window != kNeverStalls &&
         outcome.iterations - last_progress_ > stall_window + outcome.iterations / 4;
}

void Monitor::keep(const Report& report) {
  has_answer_ = true;
  copy(manifold_.size, report.x, answer_);
  outcome.fun = report.fun;
  outcome.residual = report.residual;
  outcome.value_error = report.value_error;
  outcome.farthest = report.farthest;
  outcome.violation = report.violation;
  if (report.multipliers) outcome.multipliers = *report.multipliers;
}

bool Monitor::done(Judge& judge, const Report& report, Step step, bool is_last_chance) {
  checkpoint();
  const bool first = !std::exchange(started_, true);
  first ? void(first_fun_ = report.fun) : void(++outcome.iterations);
  if (history_) history_->push_back({report.fun, report.residual, step});
  if (Progress* progress = supervision_.progress) {
    progress->count = outcome.iterations;
    progress->residual = report.residual;
    progress->tolerance = tolerance();
  }

  // A run that still gains may yet meet the tolerance itself.
  const bool stalled = has_stalled(report),
             gains = report.residual < std::exchange(previous_residual_, report.residual);
  const Appeal appeal = stalled || is_last_chance ? Appeal::last_chance
                        : first                   ? Appeal::at_start
                                                  : Appeal::no_gain;
  const bool forgiven = tolerance_ > 0 && report.residual > tolerance() &&
                        (appeal != Appeal::no_gain || !gains) && judge.forgives(report, appeal);
  std::size_t end = supervision_.criteria.size();
  const Verdict verdict = apply_rule(end, report, step, forgiven);
  previous_fun_ = report.fun;
  // Where costs are equal to rounding, the residual tells which point is better.
  const bool tied = prefers_residual || report.fun == outcome.fun ||
                    std::abs(report.fun - outcome.fun) <= report.value_error;
  const bool better = tied ? report.residual <= outcome.residual : report.fun < outcome.fun;
  if (!has_answer_ || better || verdict.converged()) keep(report);

  const bool interrupted = (!first || supervision_.callback_sees_start) && supervision_.callback &&
                           supervision_.callback(problem_, outcome.iterations, report);
  if (verdict.converged()) {
    outcome.status = Status::converged;
  } else if (interrupted) {
    outcome.status = Status::callback;
  } else if (verdict.met) {
    const bool timed = verdict.by.kind == CriterionKind::time_limit;
    outcome.status = timed ? Status::time_limit : Status::iteration_limit;
  } else if (stalled || (is_too_slow && is_too_slow(report))) {
    outcome.status = Status::stalled;
  } else {
    return false;
  }
  outcome.criterion = verdict.by;
  outcome.measured = verdict.measured;
  return true;
}

bool Monitor::pass_unseen() {
  if (!shows_only_the_end() || supervision_.progress || !has_room_for(2)) return false;
  checkpoint();
  outcome.iterations += std::exchange(started_, true);
  return true;
}

void Monitor::abandon(Status status, Fault fault) {
  outcome.status = status;
  outcome.fault = fault;
}

void Monitor::start_from(const double* point, const std::function<void()>& run) {
  const Start earlier = std::exchange(start_, {point});
  has_own_start_ = true;
  run();
  has_own_start_ = false;
  start_ = earlier;
}

void Monitor::resume_from(const double* point, const std::function<void()>& run) {
  if (!has_room_for(1)) {
    outcome.criterion = {CriterionKind::max_iterations, limit(CriterionKind::max_iterations)};
    return abandon(Status::iteration_limit);
  }
  last_progress_fun_ = last_progress_residual_ = previous_residual_ = kInfinity;
  note_progress();
  start_from(point, run);
}

void Monitor::go_on_from(const double* point, const std::function<void()>& run) {
  if (double(outcome.iterations) >= limit(CriterionKind::max_iterations)) return;
  Outcome earlier = outcome;
  const Vector earlier_answer(manifold_.size);
  copy<double>(manifold_.size, answer_, earlier_answer);
  resume_from(point, run);
  const bool is_better = outcome.status == Status::converged && outcome.fun < earlier.fun;
  if (is_better || outcome.status == Status::callback) return;
  earlier.evaluations = outcome.evaluations;
  outcome = earlier;
  copy<double>(manifold_.size, earlier_answer, answer_);
  if (history_) history_->resize(std::size_t(outcome.iterations + 1));
}

}  // namespace rprox
