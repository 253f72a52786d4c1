// When a point of Newton's method is shown to the judge, and what must hold before it may pass.

#include "solvers/newton/newton.hpp"
#include "solvers/snapping.hpp"

namespace rprox {
namespace {

constexpr struct {
  double near_end = 100;  // times the tolerance; a step that promises more is not worth judging
  double most_rounding = 1e-5;  // of a gradient's unit; a larger error is never put down to it
  int refinements = 3;
  double refinement = 0.5;  // of the error, that each must at least reach
  double most_landings = 6;
  double edge_pull = 0.1;  // of the way to the edge, that the point would go without the barrier
} kVerdicts;

}  // namespace

LaneMask Newton::passing(LaneMask problems) {
  LaneMask passes = kNone;
  group_.for_each(problems, [&](Index lane) {
    const CompositeErrors errors = measures_.errors_of(lane);
    const double tolerance = state_.tolerance[lane];
    group_.set(passes, lane,
               errors.stationarity <= tolerance && errors.complementarity <= tolerance);
  });
  return passes;
}

// Gives the points of `trial_` their exact zeros and bounds. Returns where that succeeds.
LaneMask Newton::snap(LaneMask problems) {
  const auto has_kinks = [](const Part& part) { return part.is_identity && part.is_kinked(); };
  if (std::none_of(model_.parts.begin(), model_.parts.end(), has_kinks)) return problems;
  const Index size = at_.x.count;
  const Vector point(size), held(size), snapped(size);
  group_.for_each(problems, [&](Index lane) {
    std::fill_n(held.data(), size, kNaN);
    for (std::size_t k = 0; k < model_.parts.size(); ++k) {
      const Field& kinks = measures_.parts[k].kinks;
      for (Index i = 0; model_.parts[k].is_identity && i < kinks.count; ++i) {
        if (!std::isnan(kinks.at(i, lane))) held[model_.parts[k].offset + i] = kinks.at(i, lane);
      }
    }
    snap_to(model_.sites.manifold, trial_.x.of(lane, point), held, snapped)
        ? trial_.x.write(lane, 0, size, snapped)
        : group_.set(problems, lane, false);
  });
  return problems;
}

// Near the end, one step without the barriers lands on the kinks and bounds, with an error of about
// the square of mu. Its point is returned if the judge passes it. Otherwise all stays as it was.
void Newton::land(LaneMask problems, LaneMask exact) {
  State& s = state_;
  measured();
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    model_.parts[k].rows->aim_at_kinks(at_.rows[k]);
  model_.find_gradient(at_, problems);
  const Field step(group_, step_.count);
  for (Index p = 0; p < step.packs; ++p) step[p] = -model_.gradient[p];
  model_.system->solve(step);
  find_changes(step);
  trial_.take(at_, kAll);
  for (std::size_t k = 0; k < model_.parts.size(); ++k) {
    const Part& part = model_.parts[k];
    for (Index p = 0; part.is_kinked() && p < part.change.packs; ++p)
      trial_.rows[k][p] += part.change[p];
  }
  LaneMask landed = problems & (measures_.examine_rows(trial_) <= s.tolerance), visited = kNone;
  Lane last_error = root(s.tolerance);
  for (int round = 0; any(landed); ++round) {
    landed = snap(model_.sites.move(trial_.x, step, landed, trial_.x));
    landed = model_.evaluate(trial_, landed, true);
    trial_.take(at_, ~landed);
    visited |= landed;
    landed = model_.differentiate(trial_, landed);
    if (!any(landed)) break;
    for (std::size_t k = 0; k < model_.parts.size(); ++k) {
      if (!model_.parts[k].is_kinked())
        model_.parts[k].rows->linearise(trial_.rows[k], model_.exactness(exact));
    }
    measures_.examine(trial_, landed);
    report(trial_, passing(landed), kNone);
    // Iterative refinement removes the rounding of an ill-conditioned system.
    const Lane error = measures_.stationarity;
    landed &= s.running & (error < kVerdicts.refinement * last_error) &
              (measures_.complementarity <= s.tolerance);
    if (round == kVerdicts.refinements || !any(landed)) break;
    last_error = error;
    step.take(measures_.step);
    for (Part& part : model_.parts) {
      const Field more(group_, part.is_kinked() ? part.change.count : 0);
      if (part.is_kinked()) part.map.jacobian->multiply(step, more);
      for (Index p = 0; p < more.packs; ++p) part.change[p] += more[p];
    }
  }
  if (!any(s.running)) return;
  if (any(visited)) model_.differentiate(at_, s.running & visited);
  model_.linearise(at_, s.running, exact);
  find_changes(step_);
}

LaneMask Newton::lies_on_edge(LaneMask problems) {
  problems &= model_.cone_mu > 0.0;
  if (!any(problems)) return problems;
  const Field pull(group_, step_.count);
  for (Index p = 0; p < pull.packs; ++p) pull[p] = model_.cone_dual * model_.sites.identity[p];
  model_.system->solve(pull);
  return problems & (inner_product(group_, pull, model_.sites.identity) > kVerdicts.edge_pull);
}

void Newton::report(const Point& at, LaneMask problems, LaneMask vetoed) {
  if (!any(problems)) return;
  const Lane cost = model_.cost(at);
  const LaneMask on_edge = lies_on_edge(problems);
  const LaneMask is_blind =
      measures_.promise <= kRoundings * kEpsilon * (model_.cost_size + measures_.own_work);
  const Vector point(at.x.count);
  group_.for_each(problems, [&](Index lane) {
    Monitor& monitor = model_.monitor(lane);
    auto [status, fault] = endings_[lane];
    const bool is_ending =
        state_.is_ending[lane] && (status != Status::stalled || monitor.seeks_convergence());
    CompositeJudge judge(monitor);
    CompositeErrors errors = measures_.errors_of(lane);
    errors.is_only_rounding = is_ending && status == Status::stalled && is_blind[lane] &&
                              errors.stationarity <= kVerdicts.most_rounding;
    Report found = judge.examine(at.x.of(lane, point), cost[lane], errors);
    if (status == Status::infeasible && found.is_acceptable) status = Status::stalled;
    found.is_acceptable &= !vetoed[lane] && !(is_ending && status == Status::unbounded);
    measures_.list_multipliers(lane, multipliers_);
    found.multipliers = &multipliers_;
    if (monitor.done(judge, found, {state_.multiple[lane], state_.moved[lane]}, is_ending)) {
      if (on_edge[lane] && monitor.outcome.status == Status::converged)
        monitor.outcome.fault = Fault::edge;
    } else if (is_ending) {
      if (status == Status::infeasible || status == Status::unbounded) monitor.keep(found);
      monitor.abandon(status, fault);
    } else {
      return;
    }
    group_.set(state_.running, lane, false);
  });
}

// Returns the problems that take a step in this round. The others that still run get another round
// at the same point, with second derivatives.
LaneMask Newton::propose() {
  State& s = state_;
  const Lane size = larger(model_.cost_size, smaller(s.first_size, lane_of(1)));
  const Lane tolerance = larger(s.tolerance, lane_of(kEpsilon));
  const LaneMask was_exact = (s.exact | (model_.has_fits ? kNone : kAll)) & ~s.is_unbent;
  const LaneMask is_centred = decrement_ < s.gap;
  const LaneMask may_land = s.running & (model_.has_kinks ? kAll : kNone) & (s.tolerance > 0.0) &
                            (is_centred | s.is_ending | (s.idle > 0.0)) &
                            (s.gap <= root(tolerance) * size);
  s.is_near_end = may_land | (decrement_ + s.gap <= kVerdicts.near_end * tolerance * size);
  s.exact |= s.is_near_end;

  // A point that may be a saddle passes only once its exact Hessian has shown no way down.
  LaneMask is_doubtful = s.running & ~model_.is_convex & ~s.cannot_escape & ~s.is_ending;
  const LaneMask is_saddle = is_doubtful & was_exact & (s.shift + s.damping > kLeastCurvature) &
                             (s.is_near_end | is_centred);
  s.is_escaping = any(is_saddle) ? find_negative_curvature(is_saddle) : kNone;
  is_doubtful = s.is_escaping | (is_doubtful & ~was_exact);
  // A run that is about to return to its start must not end here.
  const LaneMask is_higher =
      any(s.is_near_end & is_finite(s.start_cost)) ? s.is_near_end & is_above_start() : kNone;
  if (any(may_land & ~is_doubtful & ~is_higher))
    land(may_land & ~is_doubtful & ~is_higher, was_exact);

  LaneMask judged = s.running & (s.is_ending | (s.idle > 0.0) |
                                 (decrement_ + s.gap <= kVerdicts.near_end * tolerance * size));
  group_.for_each(s.running & ~judged, [&](Index lane) {
    if (!model_.monitor(lane).pass_unseen()) group_.set(judged, lane, true);
  });
  LaneMask waits = kNone;
  if (any(judged)) {
    measured().examine(at_, judged);
    const LaneMask passes = passing(judged);
    s.exact |= passes, s.is_near_end |= passes;
    waits = passes & is_doubtful & ~was_exact;
    s.landings += passes & ~waits ? lane_of(1) : Lane{};
    // Without a landing, zeros and bounds are not exact. That is put up with only after some tries.
    const LaneMask insists = passes & ~s.is_ending & (s.landings <= kVerdicts.most_landings);
    report(at_, judged & ~waits, s.is_escaping | (model_.has_kinks ? insists : kNone));
  }
  s.is_ending = kNone;
  return s.running & ~waits;
}

}  // namespace rprox
