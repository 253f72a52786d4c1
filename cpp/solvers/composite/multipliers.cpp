// The multipliers at a point that another solver has found: the subgradients of each h there that
// make the gradient least, by projected gradient steps of Barzilai and Borwein's length.

#include "solvers/composite/lagrangian.hpp"

namespace rprox {
namespace {

constexpr struct {
  // Over the forces and the point's size. The prox of so large a multiple of h* projects on the
  // subgradients, and still takes rows within rounding of a kink to be at it.
  double sigma = 1e6;
  int most_rounds = 5000, idle_rounds = 50;  // the latter without a tenth less than the best norm
  double enough = 1e-13;                     // of the forces
} kMultipliers;

void fit_multipliers(const Manifold& manifold, Term& f, Term* h, Monitor& monitor) {
  const Index size = manifold.size;
  const Vector x(size), gradient(size), next(size);
  monitor.write_start(x);
  Lagrangian cost(manifold, f, h);
  if (!cost.calibrate(x)) return;
  Hessian products(manifold, x, 1e-7 * cost.length);
  std::vector<double>& best = monitor.outcome.multipliers;
  double step = 0, least = kInfinity, last_gain = kInfinity;
  for (int round = 0, idle = 0; round < kMultipliers.most_rounds && idle < kMultipliers.idle_rounds;
       ++round, ++idle) {
    double moved = 0;
    const double* u = round > 0 ? products.aim(gradient) : nullptr;
    for (Split& split : cost.splits) {
      const Vector target(split.outputs, 0.0);
      if (u) split.jacobian(products)(u, target);
      if (step == 0 && u) step = std::pow(least / length(split.outputs, target), 2);
      if (!(step < kInfinity)) step = 0;
      combine(split.outputs, 1, split.y, -step, target, target);
      split.conjugate->prox(split.image, target, kMultipliers.sigma * split.unit_sigma,
                            split.shares, split.lambda);
      combine(split.outputs, 1, split.lambda, -1, split.y, target);
      moved = std::hypot(moved, length(split.outputs, target));
      copy<double>(split.outputs, split.lambda, split.y);
    }
    cost.gradient(x, next);
    if (u) add_scaled<double>(size, -1, next, gradient);
    const double change = u ? manifold.norm_at(x, gradient) : 1, norm = manifold.norm_at(x, next);
    copy<double>(size, next, gradient);
    if (!(norm >= least)) {
      least = norm;
      best.clear();
      for (const Split& split : cost.splits)
        best.insert(best.end(), split.y.data(), split.y + split.outputs);
    }
    if (norm < 0.9 * last_gain) last_gain = norm, idle = 0;
    if (!(change > kMultipliers.enough * cost.slope) && u) break;
    if (u) step = (moved / change) * (moved / change);
  }
}

Solver plan_multipliers(const Manifold& manifold, ProblemSettings&) {
  return [&manifold](Index, Term& f, Term* h, Monitor& monitor) {
    fit_multipliers(manifold, f, h, monitor);
  };
}
const SolverRegistration kMultipliersSolver{"multipliers", plan_multipliers};

}  // namespace
}  // namespace rprox
