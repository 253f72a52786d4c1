#include "solvers/judges/objective_judge.hpp"

namespace rprox {
namespace {

constexpr double kOrdinarySlope = 0.1;  // a gradient at the start that needs no probe
constexpr double kFarSlopes = 30;
constexpr double kLastShare = 1e-3;  // of the tolerance, to which a run that is stuck must be right
constexpr double kRoundings = 8;     // of the point, under a Hessian that the term knows
constexpr double kProbedRoundings = 500;  // under one that is probed in a direction or two
constexpr double kUnitProbe = 1e-2, kRoundingProbe = 1e-4;  // as shares of the point's extent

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
  const bool has_small_lengths = scales_.length > 0 && scales_.length < 1;
  if (!(scales_.slope > 0 && (is_relative_ || has_small_lengths || scales_.is_from_data()))) return;
  slope_ = scales_.slope;
  monitor.units = {has_small_lengths ? scales_.length : 1, slope_unit()};
}

// The gradient alone cannot tell a small objective from a start near the optimum. Its change over
// a unit length can.
void ObjectiveJudge::calibrate(const Iterate& start) {
  if (std::exchange(is_calibrated_, true)) return;
  if (scales_.is_from_data()) {
    slope_ = scales_.slope + start.h;
    monitor_.units.residual = slope_unit();
  }
  if (manifold_.offers.has_units) start_extent_ = largest_magnitude(size, start.x);
  if (!is_relative_ || scales_.slope >= 0) return;

  const double own = gradient_norm(start), cost = std::abs(start.g.value), length = extent(start.x);
  slope_ = std::max(own, std::abs(start.h) / length);
  // In huge units, a gradient that is only rounding is large too, but out of proportion.
  const double reach = cost / (own * length);
  start_may_be_optimal_ =
      objective_.has_prox() ? slope_ > 1e4 : own > 1e4 || !(reach > 1e-6 && reach < 1e6);
  if (slope_ >= kOrdinarySlope || (own == 0 && !objective_.has_prox())) {
    if (slope_ == 0) slope_ = 1;
    return void(monitor_.units.residual = slope_unit());
  }
  const Vector change(size);
  if (gradient_change(start, kUnitProbe, 0, change)) {
    const double curvature = manifold_.norm_at(start.x, change) / length;
    const double unit = manifold_.offers.has_units
                            ? std::min(1.0, std::max(start_extent_, std::sqrt(cost / curvature)))
                            : 1;
    slope_ = std::max(slope_, curvature * unit);
  }
  if (!(slope_ > 0)) slope_ = 1;
  // The slope overstates the flattest direction, so a small objective gets two more digits.
  monitor_.units.residual = std::min(1.0, slope_ * std::max(slope_, 0.01));
  // A run from afar saw larger gradients. Its answer must still pass as a start.
  const double lenient = std::min(1.0, kFarSlopes * slope_);
  const double residual = objective_.has_prox() ? mapping(start, 0.1 * length / slope_, 0) : own;
  if (residual <= monitor_.given_tolerance() * lenient) monitor_.units.residual = lenient;
}

double ObjectiveJudge::extent(const double* x) const {
  if (!manifold_.offers.has_units) return 1;
  const double largest = std::max(largest_magnitude(size, x), std::min(start_extent_, 1.0));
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
  // The domain may end close by.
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
  cancels_to_rounding_ = shortest.beyond_rounding <= monitor_.tolerance();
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
  if (offered > 100 * tolerance && tolerance > 0) return with_residual(at, offered);
  // A step too short to change the coordinates proves nothing.
  const double resolution = manifold_.resolution(at.x);
  const double residual = std::max(offered, resolution / step.size);
  if (residual > tolerance && offered <= tolerance) {
    const double longer = std::min(4 * resolution / tolerance, unit_step(at));
    return with_residual(at, std::min(residual, mapping(at, longer, resolution)));
  }
  // Nor does one so long that the prox hides it: the mapping only grows as the step shrinks.
  // On a bounded manifold, a heavy penalty makes every ordinary step that long.
  const double reach = manifold_.greatest_curvature > 0 ? 1 / std::abs(at.h) : kInfinity;
  const double shorter =
      std::max(100 * resolution / tolerance, 1e-3 * std::min({step.size, unit_step(at), reach}));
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
  const double given = monitor_.given_tolerance(), residual = report.residual;
  // Nothing is forgiven if the tolerance asks for more digits than there are.
  if (!report.gradient || given < kRoundings * kEpsilon) return false;
  if (cancels_to_rounding_) return true;
  const Iterate& at = *latest_;
  const bool at_start = appeal == Appeal::at_start, is_median = at.g.nearest_kink && !at_start;
  if ((manifold_.offers.has_units || is_median) && step_is_lost_in_rounding(at)) return true;
  if (scales_.factor >= 0) {
    // A sum of distances is only this accurate, whatever it is multiplied by.
    return is_relative_ &&
           residual <= std::min(given, 1e-10) * std::min(scales_.factor, scales_.slope);
  }
  if (scales_.is_from_data()) {
    // On a bounded manifold, no such gradient can change the cost. It must not hide the penalty.
    const double stiffness = std::abs(at.g.value),
                 allowed = 2 * kRoundings * manifold_.resolution(at.x) * stiffness;
    if (manifold_.greatest_curvature <= 0 || residual > allowed) return false;
    // The solver's own step may be so long that the prox hides the way.
    return at.h == 0 ||
           (residual <= 1e-4 * std::abs(at.h) && mapping(at, 1 / stiffness, 0) <= 2 * allowed);
  }
  if (!is_relative_) return false;
  const double size_of_gradients = slope_ * std::max(extent(at.x), 1.0);
  const bool tolerance_is_hard = monitor_.tolerance() < 1e-12 * size_of_gradients;
  const bool may_help =
      at_start ? start_may_be_optimal_
               : tolerance_is_hard &&
                     residual <= std::min(1e-8 * size_of_gradients, 10 * last_allowance_);
  return (may_help || appeal == Appeal::last_chance) && rounding_explains(at, residual, appeal);
}

// Huge coordinates, or the huge Hessian of a median of close points, turn the rounding of x into a
// residual above the tolerance. It is forgiven as far as the step 1 / Hessian is lost in it.
bool ObjectiveJudge::step_is_lost_in_rounding(const Iterate& at) {
  const Evaluation& g = at.g;
  const double hessian = g.hessian_scale, tolerance = monitor_.tolerance();
  if (!(hessian > 0)) return false;
  const double resolution = manifold_.resolution(at.x);
  if (!manifold_.offers.has_units && monitor_.given_tolerance() < kRoundings * resolution)
    return false;

  const Vector move(size);
  if (!objective_.proximal_move(at, 1 / hessian, move)) return false;
  // Right beside a data point the Hessian is huge, however far the median is.
  const double pull = hessian * manifold_.norm_at(at.x, move);
  const double weight = scales_.factor > 0 ? scales_.factor : 1;
  if (at.g.nearest_kink &&
      pull > weight * std::max(1e-3, kRoundings * resolution * weight / g.value))
    return false;
  const double summation =
      kRoundings * kEpsilon * std::sqrt(2 * std::abs(g.value)) * std::sqrt(hessian);
  const double left = hessian * manifold_.beyond_rounding(at.x, move, kRoundings) - summation;
  return left <= tolerance &&
         std::sqrt(g.gradient_variance) <= std::max(tolerance, kRoundings * hessian * resolution);
}

// The same where the Hessian must be probed. Coordinates that are rounded on their own are also
// forgiven on their own, so that a stiff one hides no other.
bool ObjectiveJudge::rounding_explains(const Iterate& at, double residual, Appeal appeal) {
  const double given = monitor_.given_tolerance();
  const double share = std::max(std::min(kProbedRoundings * kEpsilon, given),
                                appeal == Appeal::last_chance ? kLastShare * given : 0);
  const Vector allowed(size, 0.0), change(size), move(size);
  const bool by_coordinate = manifold_.offers.linear;
  double sensitivity = 0;
  for (unsigned seed = 1; seed <= (by_coordinate ? 2 : 1); ++seed) {
    if (!gradient_change(at, kRoundingProbe, seed, change)) return false;
    sensitivity = std::max(sensitivity, manifold_.norm_at(at.x, change));
    for (Index i = 0; i < size; ++i) allowed[i] = std::max(allowed[i], std::abs(change[i]));
  }
  // A direction of unit length moves each coordinate by less than its extent.
  const double spread = by_coordinate ? std::sqrt(double(size)) : 1;
  const double own = objective_.has_prox() ? gradient_norm(at) + std::abs(at.h) / extent(at.x) : 0;
  last_allowance_ = share * (spread * sensitivity + own);
  if (!(residual <= last_allowance_ + monitor_.tolerance())) return false;

  // The solver's own step may be so long that a prox hides the way.
  const double step = extent(at.x) / (sensitivity + 10 * own);
  if (!objective_.proximal_move(at, step, move)) return false;
  // The residual of nearby subgradients has no coordinates.
  if (!objective_.has_prox() && residual < 0.5 * gradient_norm(at)) return true;
  if (!by_coordinate) return manifold_.norm_at(at.x, move) <= 2 * step * last_allowance_;
  for (Index i = 0; i < size; ++i) {
    const double hidden = objective_.has_prox() ? kRoundings * kEpsilon * extent(at.x) / step : 0;
    move[i] = std::max(std::abs(move[i]) / step - share * spread * allowed[i] - hidden, 0.0);
  }
  return length(size, move) <= monitor_.tolerance();
}

}  // namespace rprox
