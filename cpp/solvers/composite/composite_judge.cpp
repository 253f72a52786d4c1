#include "solvers/composite/composite_judge.hpp"

namespace rprox {
namespace {

constexpr double kLargeShare = 1e-3;  // of a size above 1, that becomes the unit
constexpr double kTestSigma = 0.01;   // of the unit, for the test of a subgradient
constexpr double kLostRoundings = 16, kStiffRoundings = 4;
constexpr double kVisibleShare = 1e-3;  // of the slope of a term, that may be forgiven

}  // namespace

CompositeJudge::CompositeJudge(Lagrangian& problem, Monitor& monitor)
    : problem_(problem),
      monitor_(monitor),
      is_relative_(monitor.has_default_rule()),
      is_force_(problem.f.scales().is_from_data()),
      stiffness_(problem.stiffness) {
  if (is_relative_) monitor.units.residual = std::min(monitor.units.residual, problem.slope);
  monitor.prefers_residual = true;
}

// Large units are those of the weakest term, which the others must not hide.
double CompositeJudge::large_unit() const {
  double weakest = kInfinity;
  for (const Split& split : problem_.splits) {
    const double own = split.slope > 0 ? split.slope : split.force_between(split.lambda, nullptr);
    if (own > 0) weakest = std::min({weakest, own, problem_.slope});
  }
  return is_relative_ && !is_force_ && weakest < kInfinity ? std::max(1.0, kLargeShare * weakest)
                                                           : 1;
}

// lambda is a subgradient at F exactly if it is the prox of sigma h* at lambda + sigma F.
CompositeReport CompositeJudge::examine(const Iterate& at) {
  const Manifold& manifold = problem_.manifold;
  const bool forgives_rounding = monitor_.given_tolerance() >= 8 * kEpsilon;
  const double resolution = manifold.resolution(at.x);
  double cost = problem_.smooth_part.value, violation = 0;
  double stiffest = monitor_.units.residual;
  complementarity_ = 0;
  multipliers_.clear();
  for (const Split& split : problem_.splits) {
    const Index count = split.outputs;
    const Vector errors(count), gaps(count);
    const double sigma = kTestSigma * split.unit_sigma;
    const double nearby =
        split.conjugate->prox(split.image, split.lambda, sigma, split.shares, errors);
    for (Index i = 0; i < count; ++i) {
      const double row = split.rows[i], step = row / sigma * row, size = row * problem_.length;
      const double gap = gaps[i] = std::abs(errors[i] - split.lambda[i]) * step;
      const double hidden =
          kLostRoundings * (kEpsilon * std::abs(split.image[i]) + row * resolution);
      // A huge multiplier of a constraint would swallow the violation.
      const double lost = split.slope > 0 ? 0 : kEpsilon * std::abs(split.lambda[i]) * step;
      const double unit = is_relative_ ? std::max(std::min(size, 1.0), kLargeShare * size) : 1;
      errors[i] = (forgives_rounding && gap + lost <= hidden ? 0 : gap + lost) / unit;
    }
    complementarity_ = std::hypot(complementarity_, length(count, errors));
    if (is_force_) stiffest = std::max(stiffest, split.slope);
    const double own =
        split.factor > 0 ? split.factor * split.h.evaluate(split.image, nullptr).value : 0;
    cost += own == kInfinity ? nearby : own;
    if (own == kInfinity) {
      split.h.offers.prox->prox(split.image, 1, gaps);
      for (Index i = 0; i < count; ++i)
        violation = std::max(violation, std::abs(gaps[i] - split.image[i]));
    }
    multipliers_.insert(multipliers_.end(), split.lambda.data(), split.lambda + count);
  }
  gradient_ = manifold.norm_at(at.x, at.gradient) + std::sqrt(at.g.gradient_variance);
  const double stationarity = gradient_ / large_unit(),
               complementarity = complementarity_ *= stiffest;
  const double residual =
      std::isnan(complementarity) ? kInfinity : std::max(stationarity, complementarity);
  CompositeReport found{report(at.x, cost, residual, 64 * kEpsilon * std::abs(cost)), stationarity,
                        complementarity};
  found.multipliers = &multipliers_;
  found.violation = violation;
  return found;
}

// Under a stiff f, rounding the point leaves a gradient above the tolerance.
bool CompositeJudge::forgives(const Report& report, Appeal appeal) {
  const double given = monitor_.given_tolerance();
  if (complementarity_ > monitor_.tolerance() || given < 8 * kEpsilon || !is_relative_)
    return false;
  for (const Split& split : problem_.splits) {
    if (split.slope > 0 && gradient_ > kVisibleShare * split.slope) return false;
  }
  const Manifold& manifold = problem_.manifold;
  const double rounding =
      manifold.resolution(report.x) * (appeal == Appeal::last_chance
                                           ? kLostRoundings * std::sqrt(double(manifold.size))
                                           : kStiffRoundings);
  if (gradient_ > 100 * rounding * stiffness_ && appeal != Appeal::last_chance) return false;
  stiffness_ = problem_.stiffness_at(report.x);
  return gradient_ <= rounding * stiffness_;
}

}  // namespace rprox
