#include "solvers/judges/objective_judge.hpp"

namespace rprox {
namespace {

constexpr struct {
  // The units of an objective whose terms do not know them.
  double ordinary_slope = 0.1;  // a gradient this large at the start shows ordinary units
  double unit_probe = 1e-2;     // of the point's extent; short enough for a quadratic model
  double least_unit = 0.01;     // a small objective gets up to two more digits
  double far_slopes = 30;       // how much larger the gradients of an earlier run may have been
  double large_slope = 1e4;     // from here on, a gradient at the start may be only rounding
  double proportion = 1e6;      // a cost and its gradient differ less, unless one is rounding

  // The test of a proximal step.
  double hopeless_residual = 100;  // tolerances; no other step size could then pass
  double shorter_step = 1e-3;      // which shows what a long step hides in the prox

  // Rounding.
  double rounding_probe = 1e-4;   // of the point's extent; far above rounding, and still local
  double probed_roundings = 500;  // a probe in one or two directions may miss the stiffest
  double last_share = 1e-3;       // of the tolerance, to which a run that is stuck must be right
  double hard_tolerance = 1e-12;  // of the gradients; an easier one is never worth a probe
  double near_the_end = 1e-8;     // of the gradients; a larger residual is not worth one either
  double term_accuracy = 1e-10;   // of a built-in term, relative to its factor
  double visible_share = 1e-3;    // of the slope of a kink or of h, that rounding may hide
} kJudge;

double largest_magnitude(Index n, const double* x) {
  double largest = 0;
  for (Index i = 0; i < n; ++i) largest = std::max(largest, std::abs(x[i]));
  return largest;
}

}  // namespace

ObjectiveJudge::ObjectiveJudge(Objective& objective, Monitor& monitor, Steps steps)
    : objective_(objective),
      monitor_(monitor),
      manifold_(objective.manifold),
      size(manifold_.size),
      scales_(objective.scales),
      is_adaptive_(steps == Steps::adaptive),
      is_relative_(is_adaptive_ && monitor.has_default_rule()) {
  // Under an absolute rule, only small data shrink the tolerance. A small factor does not.
  const bool has_small_lengths = scales_.length > 0 && scales_.length < 1,
             has_small_data = has_small_lengths || scales_.slope < scales_.factor;
  if (!(scales_.slope > 0 && (is_relative_ || has_small_data))) return;
  slope_ = scales_.slope;
  monitor.units = {has_small_lengths ? scales_.length : 1, slope_unit()};
}

// A small gradient at the start means either a small objective or a start near the optimum. The
// change of the gradient over a unit length tells which.
void ObjectiveJudge::calibrate(const Iterate& start) {
  if (std::exchange(is_calibrated_, true)) return;
  if (manifold_.offers.has_units)
    start_extent_ = manifold_.length_of(largest_magnitude(size, start.x));
  if (!is_relative_ || scales_.slope >= 0) return;

  const double own = gradient_norm(start), cost = std::abs(start.g.value), length = extent(start.x);
  slope_ = std::max(own, std::abs(start.h) / length);
  // In huge units, even a gradient that is only rounding is large. It is then out of proportion to
  // the cost.
  const double reach = cost / (own * length);
  const bool is_in_proportion = reach > 1 / kJudge.proportion && reach < kJudge.proportion;
  start_may_be_optimal_ = objective_.has_prox() ? slope_ > kJudge.large_slope
                                                : own > kJudge.large_slope || !is_in_proportion;
  if (slope_ >= kJudge.ordinary_slope || (own == 0 && !objective_.has_prox())) {
    if (slope_ == 0) slope_ = 1;
    return void(monitor_.units.residual = slope_unit());
  }
  const Vector change(size);
  if (gradient_change(start, kJudge.unit_probe, 0, change)) {
    const double curvature = manifold_.norm_at(start.x, change) / length;
    const double unit = manifold_.offers.has_units
                            ? std::min(1.0, std::max(start_extent_, std::sqrt(cost / curvature)))
                            : 1;
    slope_ = std::max(slope_, curvature * unit);
  }
  if (!(slope_ > 0)) slope_ = 1;
  // The probe mostly sees the stiffest direction, and the flattest one needs a tighter tolerance.
  monitor_.units.residual = std::min(1.0, slope_ * std::max(slope_, kJudge.least_unit));
  // Restarting from an earlier answer must succeed at once, although that run measured its
  // tolerance against a larger gradient.
  const double lenient = std::min(1.0, kJudge.far_slopes * slope_);
  const double residual = objective_.has_prox() ? mapping(start, 0.1 * length / slope_, 0) : own;
  if (residual <= monitor_.given_tolerance() * lenient) monitor_.units.residual = lenient;
}

double ObjectiveJudge::extent(const double* x) const {
  if (!manifold_.offers.has_units) return 1;
  const double largest =
      std::max(manifold_.length_of(largest_magnitude(size, x)), std::min(start_extent_, 1.0));
  return largest > 0 ? largest : 1;
}

// How much the gradient changes in a direction unrelated to the data, for a move by the extent of
// the point. It is measured over a share of that move.
bool ObjectiveJudge::gradient_change(const Iterate& at, double share, unsigned seed, double* out) {
  const Vector direction(size), move(size);
  manifold_.generic_direction(at.x, seed, direction);
  if (manifold_.offers.linear) {
    const double least = std::min(extent(at.x), 1.0);
    for (Index i = 0; i < size; ++i) direction[i] *= std::max(std::abs(at.x[i]), least);
  }
  // The domain may end close by, so a probe that fails is repeated shorter and backward.
  for (int attempt = 0; attempt < 4; ++attempt, share *= -1e-2) {
    scale<double>(size, share, direction, move);
    if (!objective_.gradient_nearby(at, move, out)) continue;
    combine(size, 1 / share, out, -1 / share, at.gradient, out);
    return true;
  }
  return false;
}

double ObjectiveJudge::gradient_norm(const Iterate& at) const {
  return manifold_.norm_at(at.x, at.gradient);
}

Report ObjectiveJudge::with_residual(const Iterate& at, double residual) {
  latest_ = &at;
  cancels_to_rounding_ = false;
  Report found = report(at.x, at.value(), residual + std::sqrt(at.g.gradient_variance),
                        objective_.margin(at, at));
  if (at.has_gradient) found.gradient = at.gradient;
  found.farthest = at.g.farthest;
  return found;
}

Report ObjectiveJudge::examine(const Iterate& at) { return with_residual(at, gradient_norm(at)); }

Report ObjectiveJudge::examine(const Iterate& at, const RecentSubgradients& nearby) {
  const double own = gradient_norm(at);
  if (own <= monitor_.tolerance()) return with_residual(at, own);
  const auto shortest = nearby.shortest(at, radius());
  const Report found = with_residual(at, std::min(own, shortest.norm));
  cancels_to_rounding_ = shortest.unexplained <= monitor_.tolerance();
  return found;
}

Report ObjectiveJudge::examine(const Iterate& at, Cut cut) {
  return with_residual(at, std::max(cut.slope, cut.error / monitor_.units.length));
}

// A cycle shows that subgradients taken within its spread add up to moved / step. Both must be
// small. An infinite cost is a point outside a constraint.
Report ObjectiveJudge::examine(const Iterate& at, Cycle cycle) {
  const Units& units = monitor_.units;
  const double residual = std::max(cycle.spread / units.length * units.residual,
                                   std::max(cycle.moved, manifold_.resolution(at.x)) / cycle.step);
  Report found = report(at.x, at.value(), at.value() < kInfinity ? residual : kInfinity, 0);
  found.farthest = at.g.farthest;
  return found;
}

Report ObjectiveJudge::examine(const Iterate& at, ProximalStep step) {
  const double tolerance = monitor_.tolerance(), offered = step.length / step.size;
  if (offered > kJudge.hopeless_residual * tolerance && tolerance > 0)
    return with_residual(at, offered);
  // A step too short to change the coordinates proves nothing.
  const double resolution = manifold_.resolution(at.x);
  const double residual = std::max(offered, resolution / step.size);
  if (residual > tolerance && offered <= tolerance) {
    const double longer = std::min(4 * resolution / tolerance, unit_step(at));
    return with_residual(at, std::min(residual, mapping(at, longer, resolution)));
  }
  // A very long step proves nothing either, because the prox cuts it short. So the residual is
  // measured again with a shorter one. On a bounded manifold, a heavy penalty makes every ordinary
  // step too long.
  const double reach = manifold_.greatest_curvature > 0 ? 1 / std::abs(at.h) : kInfinity;
  const double shorter =
      std::max(100 * resolution / tolerance,
               kJudge.shorter_step * std::min({step.size, unit_step(at), reach}));
  if (residual > tolerance || shorter >= step.size) return with_residual(at, residual);
  const double strict = mapping(at, shorter, resolution);
  return with_residual(at, strict > (is_adaptive_ ? 1 : 10) * residual ? strict : residual);
}

double ObjectiveJudge::unit_step(const Iterate& at) const {
  const double hessian = at.g.hessian_scale;
  return scales_.length > 0 && hessian > 0 ? 1 / hessian : 1 / slope_unit();
}

double ObjectiveJudge::mapping(const Iterate& at, double step, double resolution) {
  const Vector move(size);
  if (!objective_.proximal_move(at, step, move)) return kInfinity;
  return std::max(manifold_.norm_at(at.x, move), resolution) / step;
}

bool ObjectiveJudge::forgives(const Report& report, Appeal appeal) {
  if (!report.gradient || !may_forgive_rounding(monitor_)) return false;
  if (cancels_to_rounding_) return true;
  const Iterate& at = *latest_;
  const double residual = report.residual;
  const bool at_start = appeal == Appeal::at_start, knows_hessian = at.g.hessian_scale > 0;
  // A known Hessian magnifies rounding only for huge coordinates, or close to a kink.
  if (knows_hessian && (manifold_.offers.has_units || (at.g.nearest_kink && !at_start)) &&
      known_hessian_explains(at)) {
    return true;
  }
  if (!is_relative_) return false;
  if (knows_hessian && scales_.factor >= 0) {
    return residual <= std::min(monitor_.given_tolerance(), kJudge.term_accuracy) *
                           std::min(scales_.factor, scales_.slope);
  }
  // A probe costs evaluations, so it is made only where it may help.
  const double gradients = slope_ * std::max(extent(at.x), 1.0);
  const bool may_help =
      at_start ? start_may_be_optimal_
               : monitor_.tolerance() < kJudge.hard_tolerance * gradients &&
                     residual <= std::min(kJudge.near_the_end * gradients, 10 * last_allowance_);
  return (may_help || appeal == Appeal::last_chance) &&
         probed_hessian_explains(at, residual, appeal);
}

// The residual vector for this step: the gradient, or with a prox the gradient mapping. The
// solver's own step is not used, since it may be so long that the prox hides the way.
bool ObjectiveJudge::residual_vector(const Iterate& at, double step, double* out) {
  return objective_.proximal_move(at, step, out) && (scale(size, 1 / step, out, out), true);
}

bool ObjectiveJudge::known_hessian_explains(const Iterate& at) {
  const Evaluation& g = at.g;
  const double hessian = g.hessian_scale, hidden = kRoundings * manifold_.resolution(at.x);
  const Vector residual(size);
  if ((!manifold_.offers.has_units && monitor_.given_tolerance() < hidden) ||
      !residual_vector(at, 1 / hessian, residual)) {
    return false;
  }
  // Right beside a kink the Hessian is huge, however far the minimum is.
  const double weight = scales_.factor > 0 ? scales_.factor : 1;
  if (g.nearest_kink && manifold_.norm_at(at.x, residual) >
                            weight * std::max(kJudge.visible_share, hidden * weight / g.value)) {
    return false;
  }
  Rounding rounding(manifold_, at.x);
  rounding.add_stiffness(hessian);
  rounding.add_noise(kRoundings * kEpsilon * std::sqrt(2 * std::abs(g.value)) * std::sqrt(hessian));
  return rounding.unexplained(residual) <= monitor_.tolerance() &&
         std::sqrt(g.gradient_variance) <= std::max(monitor_.tolerance(), hessian * hidden);
}

bool ObjectiveJudge::probed_hessian_explains(const Iterate& at, double residual, Appeal appeal) {
  const double given = monitor_.given_tolerance(), tolerance = monitor_.tolerance();
  const double share = std::max(std::min(kJudge.probed_roundings * kEpsilon, given),
                                appeal == Appeal::last_chance ? kJudge.last_share * given : 0);
  const bool is_flat = manifold_.offers.linear;
  const Vector changes(size), second(size), vector(size);
  if (!gradient_change(at, kJudge.rounding_probe, 1, changes)) return false;
  // Coordinates count on their own in flat space, where one probe may miss some by chance.
  if (is_flat && !gradient_change(at, kJudge.rounding_probe, 2, second)) return false;
  for (Index i = 0; is_flat && i < size; ++i)
    changes[i] = std::max(std::abs(changes[i]), std::abs(second[i]));
  Rounding rounding(manifold_, at.x);
  // A direction of unit length moves each coordinate by less than its extent.
  rounding.add_errors(share * (is_flat ? std::sqrt(double(size)) : 1), changes);
  // With a prox, the residual is a difference of the gradient and a slope of h.
  const double slope_of_h = std::abs(at.h) / extent(at.x),
               slopes = objective_.has_prox() ? gradient_norm(at) + slope_of_h : 0;
  last_allowance_ = rounding.bound() + share * slopes;
  if (!(residual <= last_allowance_ + tolerance)) return false;
  if (slope_of_h > 0 && residual > kJudge.visible_share * slope_of_h) return false;
  // A combination of nearby subgradients has no residual vector.
  if (!objective_.has_prox() && residual < 0.5 * gradient_norm(at)) return true;

  const double step = extent(at.x) / (manifold_.norm_at(at.x, changes) + 10 * slopes);
  if (objective_.has_prox())
    rounding.add_noise(kRoundings * kEpsilon * std::sqrt(double(size)) * extent(at.x) / step);
  return residual_vector(at, step, vector) && rounding.unexplained(vector) <= tolerance;
}

}  // namespace rprox
