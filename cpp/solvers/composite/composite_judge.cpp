#include "solvers/composite/composite_judge.hpp"

namespace rprox {
namespace {

constexpr struct {
  double large_share = 1e-3;    // above 1,000, a tolerance grows in proportion to the size
  double test_sigma = 0.01;     // of its unit; a small one shows more of a wrong multiplier
  double lost_roundings = 16;   // of F, which is a sum of several terms
  double stiff_roundings = 4;   // of the point, while the run can still go on
  double visible_share = 1e-3;  // of the slope of a term, that rounding may hide
} kComposite;

}  // namespace

CompositeJudge::CompositeJudge(Lagrangian& problem, Monitor& monitor, bool in_forces)
    : problem_(problem),
      monitor_(monitor),
      is_relative_(monitor.has_default_rule()),
      in_forces_(in_forces),
      stiffness_(problem.stiffness) {
  if (is_relative_) monitor.units.residual = std::min(monitor.units.residual, problem.slope);
  monitor.prefers_residual = true;
}

// The factor by which large units loosen the tolerance of the gradient. It comes from the weakest
// term, so that a large term cannot hide a small one.
double CompositeJudge::large_unit() const {
  double weakest = kInfinity;
  for (const Split& split : problem_.splits) {
    const double own = split.slope > 0 ? split.slope : split.force_between(split.lambda, nullptr);
    if (own > 0) weakest = std::min({weakest, own, problem_.slope});
  }
  return is_relative_ && !in_forces_ && weakest < kInfinity
             ? std::max(1.0, kComposite.large_share * weakest)
             : 1;
}

// lambda is a subgradient at F exactly if it is the prox of sigma h* at lambda + sigma F.
CompositeReport CompositeJudge::examine(const Iterate& at) {
  const Manifold& manifold = problem_.manifold;
  const bool forgives_rounding = may_forgive_rounding(monitor_);
  const double resolution = manifold.resolution(at.x);
  double cost = problem_.smooth_part.value, violation = 0;
  double force = monitor_.units.residual;  // that a gap of unit length counts as
  complementarity_ = 0;
  multipliers_.clear();
  for (const Split& split : problem_.splits) {
    const Index count = split.outputs;
    const Vector errors(count), gaps(count);
    const double sigma = kComposite.test_sigma * split.unit_sigma;
    const double nearby =
        split.conjugate->prox(split.image, split.lambda, sigma, split.shares, errors);
    for (Index i = 0; i < count; ++i) {
      const double row = split.rows[i], step = row / sigma * row, size = row * problem_.length;
      const double gap = gaps[i] = std::abs(errors[i] - split.lambda[i]) * step;
      const double hidden =
          kComposite.lost_roundings * (kEpsilon * std::abs(split.image[i]) + row * resolution);
      // A huge multiplier of a constraint would swallow the violation.
      const double lost = split.slope > 0 ? 0 : kEpsilon * std::abs(split.lambda[i]) * step;
      const double unit =
          is_relative_ ? std::max(std::min(size, 1.0), kComposite.large_share * size) : 1;
      errors[i] = (forgives_rounding && gap + lost <= hidden ? 0 : gap + lost) / unit;
    }
    complementarity_ = std::hypot(complementarity_, length(count, errors));
    if (in_forces_) force = std::max(force, split.slope);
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
  const double stationarity = gradient_ / large_unit(), complementarity = complementarity_ *= force;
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
  if (complementarity_ > monitor_.tolerance() || !may_forgive_rounding(monitor_) || !is_relative_)
    return false;
  for (const Split& split : problem_.splits) {
    if (split.slope > 0 && gradient_ > kComposite.visible_share * split.slope) return false;
  }
  const bool is_last = appeal == Appeal::last_chance;
  const double roundings =
      is_last ? kComposite.lost_roundings * std::sqrt(double(problem_.manifold.size))
              : kComposite.stiff_roundings;
  const auto explains = [&](double stiffness) {
    Rounding rounding(problem_.manifold, report.x);
    rounding.add_stiffness(stiffness, roundings);
    return gradient_ <= rounding.bound();
  };
  // The stiffness is measured anew only if a hundred times the last one would be enough.
  return (is_last || explains(100 * stiffness_)) &&
         explains(stiffness_ = problem_.stiffness_at(report.x));
}

}  // namespace rprox
