#include "solvers/kinks.hpp"

namespace rprox {
namespace {

constexpr struct {
  double dominant_share = 0.3;  // of the Hessian; first-order steps slow down from here on
  Index slow_iterations = 12;   // a smooth minimum is usually found sooner
  // The step that measures the residual of a subgradient beside a prox.
  double longest_step = 0.1;     // of one over the Hessian, so that g is nearly linear along it
  double shortest_share = 1e-5;  // of that, so that the mapping keeps its digits
  int most_rounds = 500;
} kKinks;

}  // namespace

bool nearest_kink_dominates(const Evaluation& g) {
  return g.nearest_weight > kKinks.dominant_share * g.hessian_scale * g.nearest_distance;
}

void choose_subgradient(Objective& objective, Iterate& at, double accuracy) {
  const Manifold& manifold = objective.manifold;
  const Index size = manifold.size;
  const double radius = at.g.kink_weight;
  double* gradient = at.gradient;
  const auto shortening = [&](const double* v) {
    return std::min(1.0, radius / manifold.norm_at(at.x, v));
  };
  if (!objective.has_prox()) return scale(size, 1 - shortening(gradient), gradient, gradient);

  // Projected gradient steps on the squared gradient mapping.
  const Vector rest(size), pick(size, 0.0), moved(size), mapping(size);
  copy(size, gradient, rest.data());
  // The step is as short as rounding allows, so that it crosses no kink of h on the way.
  const double unit = objective.scales.length > 0 ? objective.scales.length : 1,
               longest = kKinks.longest_step / (at.g.hessian_scale + radius / unit);
  const double step = std::clamp(10 * manifold.resolution(at.x) / accuracy,
                                 kKinks.shortest_share * longest, longest);
  double last_norm = kInfinity;
  for (int round = 0; round < kKinks.most_rounds; ++round) {
    checkpoint();
    if (!objective.forward_backward(at.x, gradient, step, moved)) break;
    manifold.log(1, at.x.data(), moved.data(), mapping);
    const double norm = manifold.norm_at(at.x, mapping);
    if (!(norm < (1 - 1e-9) * last_norm)) break;
    last_norm = norm;
    add_scaled(size, 1 / step, mapping.data(), pick.data());
    scale(size, shortening(pick), pick.data(), pick.data());
    combine(size, 1, rest, 1, pick, gradient);
  }
}

bool KinkTrials::try_nearest(Objective& objective, const Iterate& current, Index iteration,
                             bool struggling, Iterate& next) {
  const Index size = objective.manifold.size;
  const double* kink = current.g.nearest_kink;
  const bool is_slow = struggling || iteration >= kKinks.slow_iterations;
  if (!kink || !(is_slow || nearest_kink_dominates(current.g))) return false;
  // The cost only falls, so no kink needs a second try.
  for (const Vector& tried : tried_) {
    if (std::equal(kink, kink + size, tried.data())) return false;
  }
  copy(size, kink, tried_.emplace_back(size).data());
  objective.manifold.project(1, kink, next.x);
  return objective.evaluate(next) &&
         next.value() <= current.value() + objective.margin(current, next) &&
         objective.ensure_gradient(next);
}

}  // namespace rprox
