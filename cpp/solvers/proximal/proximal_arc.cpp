#include "solvers/proximal/proximal_arc.hpp"

namespace rprox {
namespace {

constexpr struct {
  // Under positive curvature, the paper's bound on the step has a factor zeta_delta below 1.
  double curved_share = 0.5, curved_spectral_share = 0.25;
  double pacing_iterations = 10;  // long early steps on a nonconvex term fall into worse minima
  double most_growth = 1e6;       // of a spectral step, whose curvature may be only rounding
  double overflow_shrink = 0.25;
  int most_overflows = 200;  // which brings any step down by 1e-120
} kArc;

}  // namespace

ProximalArc::ProximalArc(Objective& cost, const StepRule& step_rule, const Iterate& start,
                         Iterate& trial, double* way)
    : Path(cost, start, trial, way), rule(step_rule) {
  is_on_manifold = objective.has_prox();
  may_shorten = rule.test != StepTest::none;
  if (objective.has_prox() && manifold.greatest_curvature > 0)
    most_excess_share_ = rule.spectral ? kArc.curved_spectral_share : kArc.curved_share;
}

void ProximalArc::restart(double typical_slope) {
  const double smoothness = objective.scales.smoothness;
  step = rule.initial > 0           ? rule.initial
         : from.g.hessian_scale > 0 ? 1 / from.g.hessian_scale
         : smoothness > 0 ? 1 / smoothness
                          : 1 / std::max(manifold.norm_at(from.x, from.gradient), typical_slope);
}

void ProximalArc::limit_step(Index iteration, double speed) {
  if (!rule.spectral) return;
  step = std::min({step, 1e300, manifold.longest_step() / speed});
  if (const double smoothness = objective.scales.smoothness; smoothness > 0)
    step = std::min(step, (1 + double(iteration) / kArc.pacing_iterations) / smoothness);
}

void ProximalArc::find_move() {
  if (objective.has_prox() || manifold.offers.linear)
    return manifold.displacement(from.x, next.x, move);
  scale<double>(manifold.size, -step, from.gradient, move);
}

bool ProximalArc::propose() {
  if (!objective.forward_backward(from.x, from.gradient, step, next.x)) return false;
  find_move();
  length = manifold.norm_at(from.x, move);
  return true;
}

bool ProximalArc::propose_finite() {
  for (int attempt = 0; attempt < kArc.most_overflows; ++attempt, step *= kArc.overflow_shrink) {
    if (propose()) return true;
    if (!may_shorten || objective.fault == Fault::prox) break;
  }
  return false;
}

Path::Demand ProximalArc::demand() {
  const double gain = length / step * length, beta = rule.beta;
  switch (rule.test) {
    case StepTest::model:
      return {from.g.value + slope() + beta * gain - next.g.value, beta * gain};
    case StepTest::decrease:
      return {from.value() - beta * gain - next.value(),
              std::min(1 - beta, most_excess_share_) * gain};
    default:
      return {kInfinity, kInfinity};
  }
}

// A prox that jumps keeps the move long for any step, so the step itself has a floor.
bool ProximalArc::shorten(double) {
  step *= rule.shrink;
  may_shorten = step >= 1e-300;
  return propose();
}

double ProximalArc::long_step(double curvature) const {
  return std::min(length / curvature * length, kArc.most_growth * step);
}

}  // namespace rprox
