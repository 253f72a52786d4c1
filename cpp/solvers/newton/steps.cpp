// The direction of a Newton step, and the search along it.

#include "runtime/call.hpp"
#include "solvers/newton/newton.hpp"

namespace rprox {
namespace {

constexpr struct {
  double least_shift = 1e-15, most_shift = 1e30;
  double least_growth = 4, most_growth = 30;  // of a shift; the last step's is a good guess
  double rest = 3;          // steps without the fits' second derivatives, once they fail
  int inverse_rounds = 40;  // of the search for negative curvature
  double armijo = 1e-4, least_shrinking = 0.2;
  double most_trials = 50, most_escape_trials = 12;
  double most_corrections = 3;
  double violation_growth = 10;  // in a step; outside the constraints the cost may have no bottom
  double overshoot = 1.5;        // of the first slope, by which the slope may rise along a step
} kSteps;

}  // namespace

LaneMask Newton::factorise() {
  const Lane shift = state_.shift + state_.damping;
  for (Index p = 0; p < added_.packs; ++p) added_[p] = model_.cone_dual * model_.sites.in_cone[p];
  if (any(state_.running & (shift > 0.0))) {
    const Field &metric = measured().metric, diagonal(group_, added_.count);
    model_.system->read_diagonal(diagonal);
    const Lane share = smaller(state_.shift, lane_of(kRoundingShift));
    for (Index p = 0; p < added_.packs; ++p)
      added_[p] += shift > 0.0 ? shift * metric[p] + share * magnitude(diagonal[p]) : Lane{};
  }
  return model_.system->factorise(added_);
}

void Newton::find_step() {
  State& s = state_;
  const auto build = [&](LaneMask paying) {
    merit_ = model_.linearise(at_, s.running, s.exact);
    model_.assemble(at_, s.running, s.exact, paying, s.is_unbent);
    model_.add_kinks();
    measures_.forget();
    return s.running & ~factorise();
  };
  // A step near the end hardly changes a smooth problem's matrix, so its factor may serve the
  // judge.
  const bool is_smooth = group_.width == 1 && !model_.has_kinks && s.gap[0] == 0;
  const LaneMask was_plain =
      s.has_exact_factor & (s.shift + s.damping == 0.0) & (s.multiple == 1.0);
  if (is_smooth && any(s.is_near_end & was_plain)) {
    merit_ = model_.linearise(at_, s.running, s.exact);
    measures_.forget();
    s.has_exact_factor = kNone;
    measured().examine(at_, s.running);
    if (any(passing(s.running))) {
      step_.take(measures_.step);
      decrement_ = measures_.promise;
      return;
    }
  }
  const Lane last_shift = std::exchange(s.shift, Lane{});
  s.is_unbent = kNone;
  LaneMask fails = build(s.running);
  const LaneMask retreats = fails & s.exact & ~s.is_near_end & (model_.has_fits ? kAll : kNone);
  if (any(retreats)) {
    s.exact &= ~retreats;
    s.rest = retreats ? lane_of(kSteps.rest) : s.rest;
    model_.caution =
        retreats ? clamp(kCautionStep * model_.caution, 1 / (kCautionStep * kCautionStep), 1)
                 : model_.caution;
    fails = build(retreats);
  }
  for (LaneMask is_rash; any(is_rash = fails & ~s.exact & (model_.caution < 1.0));
       fails = build(is_rash))
    model_.caution = is_rash ? smaller(kCautionStep * model_.caution, lane_of(1)) : model_.caution;
  // Far from a fit's minimum, the bending is often all that makes the matrix indefinite.
  s.is_unbent = fails & ~s.is_near_end & (s.rest <= 0.0) & (last_shift == 0.0) &
                (model_.has_bent_fits ? kAll : kNone);
  if (any(s.is_unbent)) {
    s.rest = s.is_unbent ? lane_of(kSteps.rest) : s.rest;
    fails = build(s.is_unbent);
  }
  Lane growth = last_shift > 0.0 ? lane_of(kSteps.least_growth / 2) : lane_of(kSteps.most_growth);
  const LaneMask is_broken = s.running & ~has_finite_entries(group_, model_.gradient);
  for (fails &= ~is_broken; any(fails); fails &= ~factorise() & (s.shift < kSteps.most_shift)) {
    const Lane first = larger(last_shift / kSteps.least_growth, lane_of(kSteps.least_shift));
    s.shift = fails ? (s.shift > 0.0 ? growth * s.shift : first) : s.shift;
    growth = smaller(2.0 * growth, lane_of(kSteps.most_growth));
  }
  s.has_exact_factor = (s.exact | (model_.has_fits ? kNone : kAll)) & ~s.is_unbent;
  for (Index p = 0; p < step_.packs; ++p) step_[p] = -model_.gradient[p];
  model_.system->solve(step_);
  decrement_ = -inner_product(group_, model_.gradient, step_);
  end(is_broken | (s.running & ~(is_finite(decrement_) & (s.shift < kSteps.most_shift))),
      Status::non_finite, Fault::gradient);
  find_changes(step_);
}

void Newton::find_changes(const Field& step) {
  for (Part& part : model_.parts) {
    if (part.is_kinked()) part.map.jacobian->multiply(step, part.change);
  }
}

// By inverse iteration with the shifted factor. Where it succeeds, it replaces the step by one of
// about the size of the point.
LaneMask Newton::find_negative_curvature(LaneMask problems) {
  const Field &metric = measured().metric, z(group_, step_.count), pushed(group_, step_.count);
  std::uint64_t seed = 1;
  for (Index j = 0; j < z.count; ++j) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;  // Knuth's generator
    for (Index lane = 0; lane < group_.width; ++lane)
      z.at(j, lane) = (std::ldexp(double(seed >> 11), -52) - 1) / std::sqrt(metric.at(j, lane));
  }
  const Field next(group_, step_.count);
  LaneMask found = kNone;
  Lane curvature{};
  for (int round = 0; round < kSteps.inverse_rounds && any(problems & ~found); ++round) {
    for (Index p = 0; p < z.packs; ++p) next[p] = pushed[p] = metric[p] * z[p];
    model_.system->solve(next);
    Lane norm{}, widest{};
    for (Index p = 0; p < z.packs; ++p) {
      norm += metric[p] * next[p] * next[p];
      widest = larger(magnitude(next[p]) / model_.spans[p], widest);
    }
    norm = group_.sum(norm), widest = group_.largest(widest);
    const Lane own = inner_product(group_, next, pushed) / norm - state_.shift - state_.damping;
    for (Index p = 0; p < z.packs; ++p) z[p] = found ? z[p] : next[p] / widest;
    curvature = found ? curvature : own * norm / (widest * widest);
    found |= problems & (own < -kLeastCurvature) & (round > 1 ? kAll : kNone);
  }
  const Lane slope = inner_product(group_, model_.gradient, z);
  for (Index p = 0; p < z.packs; ++p) step_[p] = found ? (slope > 0.0 ? -z[p] : z[p]) : step_[p];
  decrement_ = found ? -0.5 * curvature : decrement_;
  find_changes(step_);
  return found;
}

// How much the slope of the kinks' merit rises up to this multiple of the step, if the rows are
// linear.
Lane Newton::slope_gain(Lane t) const {
  Lane rise{};
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    rise += model_.parts[k].rows->slope_gain(at_.rows[k], model_.parts[k].change, t);
  return rise;
}

// The second-order correction undoes what the bending of the rows added to them at the trial point.
// Returns where it is shorter than the step, as it must be to mean anything.
LaneMask Newton::correct(const Field& step, LaneMask problems, const Field& correction) {
  const Field sum(group_, step.count);
  for (std::size_t k = 0; k < model_.parts.size(); ++k) {
    const Part& part = model_.parts[k];
    if (part.kind == RowKind::total) continue;
    const Field excess(group_, part.change.count), force(group_, part.change.count);
    part.map.jacobian->multiply(step, excess);
    for (Index p = 0; p < excess.packs; ++p) {
      const Lane own = excess[p] - (trial_.rows[k][p] - at_.rows[k][p]);
      excess[p] = is_finite(own) ? own : Lane{};
    }
    apply_weights(*part.rows, excess, force);
    part.map.jacobian->add_transposed(force, sum);
  }
  model_.system->solve(sum);
  const Field& metric = measured().metric;
  Lane surplus{};
  for (Index p = 0; p < sum.packs; ++p)
    surplus += metric[p] * (sum[p] * sum[p] - step[p] * step[p]);
  problems &= group_.sum(surplus) < 0.0;
  correction.take(sum, problems);
  return problems;
}

void Newton::search(LaneMask problems, LaneMask is_escape) {
  State& s = state_;
  Search& found = search_ = Search{kNone, kNone, kNone, kNone, Lane{}, merit_};
  Lane t = model_.sites.longest_multiple(at_.x, step_, is_escape ? lane_of(1) : s.boost, problems,
                                         found.meets_edge);
  for (std::size_t k = 0; k < model_.parts.size(); ++k)
    t = smaller(model_.parts[k].rows->longest_multiple(at_.rows[k], model_.parts[k].change), t);
  found.first = t;
  const Lane cap = kSteps.violation_growth * larger(merit_.penalty, s.first_gap);
  const bool has_rows = std::any_of(model_.parts.begin(), model_.parts.end(),
                                    [](const Part& part) { return part.kind != RowKind::total; });
  const LaneMask may_correct = model_.is_curved && has_rows ? kAll : kNone;
  const Field step(group_, step_.count), correction(group_, step_.count);
  Lane trials{}, corrections{}, plain_rise{}, last_rise{};
  for (LaneMask pending = problems; any(pending); checkpoint()) {
    for (Index p = 0; p < step.packs; ++p) step[p] = t * step_[p] + correction[p];
    const LaneMask on_manifold = model_.sites.move(at_.x, step, pending, trial_.x);
    const LaneMask valid = model_.evaluate(trial_, on_manifold);
    const Merit merit = model_.merit(trial_);
    const Lane rise =
        valid & is_finite(merit.value) ? merit.value - merit_.value : lane_of(kInfinity);
    const Lane promised = (is_escape ? t * t : t) * decrement_;
    const LaneMask is_capped = valid & (merit.penalty > cap);
    LaneMask passes = pending & ~is_escape & (rise < -kSteps.armijo * promised) &
                      (rise < -kRoundings * kEpsilon * merit_.size);
    if (any(pending & ~passes)) {
      const Lane noise = rounding();
      passes |= pending & is_escape & (rise < -kSteps.armijo * promised) & (rise < -4.0 * noise);
      const LaneMask is_level =
          pending & ~passes & ~is_escape & (rise <= noise - kSteps.armijo * promised);
      // Where rounding hides the gain, the slopes of the kinks still tell a step that is too long.
      if (any(is_level)) passes |= is_level & ~(slope_gain(t) > kSteps.overshoot * decrement_);
    }
    passes &= ~is_capped;
    found.passed |= passes;
    found.was_capped |= pending & is_capped & (rise < 0.0);
    found.was_blocked = pending ? ~valid : found.was_blocked;
    found.merit.value = passes ? merit.value : found.merit.value;
    found.merit.penalty = passes ? merit.penalty : found.merit.penalty;
    pending &= ~passes;
    if (!any(pending)) break;

    plain_rise = corrections == 0.0 ? rise : plain_rise;
    LaneMask corrects = pending & may_correct & on_manifold &
                        (corrections < kSteps.most_corrections) &
                        ((corrections == 0.0) | (rise < 0.5 * last_rise));
    last_rise = rise;
    if (any(corrects)) corrects = correct(step, corrects, correction);
    const LaneMask shrinks = pending & ~corrects;
    for (Index p = 0; p < step.packs; ++p) correction[p] = shrinks ? Lane{} : correction[p];
    corrections = corrects ? corrections + 1.0 : Lane{};
    // The minimum of the parabola through both values and the slope.
    const Lane share = 0.5 * promised / (smaller(rise, plain_rise) + promised);
    t = shrinks ? t * (is_escape ? lane_of(0.25) : clamp(share, kSteps.least_shrinking, 0.5)) : t;
    trials += shrinks ? lane_of(1) : Lane{};
    pending &=
        trials < (is_escape ? lane_of(kSteps.most_escape_trials) : lane_of(kSteps.most_trials));
  }
  s.multiple = problems ? (found.passed ? t : Lane{}) : s.multiple;
  s.moved = problems
                ? (found.passed ? t * root(inner_product(group_, step_, step_)) : lane_of(kNaN))
                : s.moved;
}

}  // namespace rprox
