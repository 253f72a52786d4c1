#include "centers/global_minimum.hpp"

#include "linalg/level1.hpp"
#include "solvers/second_look.hpp"

namespace rprox {
namespace {

// A short step or a small gain proves nothing.
bool is_stationary(const Monitor& monitor) {
  const Outcome& outcome = monitor.outcome;
  const CriterionKind kind = outcome.criterion.kind;
  return kind == CriterionKind::residual || kind == CriterionKind::euclidean_gradient ||
         outcome.residual <= std::max(monitor.tolerance(), 1e-8 * monitor.units.residual);
}

}  // namespace

bool is_proven_global(const Manifold& manifold, const Term& g, const Term* h,
                      const Monitor& monitor) {
  if (monitor.outcome.status != Status::converged || !is_stationary(monitor)) return false;
  if (g.is_convex() && (!h || h->is_convex())) return !monitor.solves_nonconvex_problem;
  if (h || !g.offers.point_sum) return false;
  return monitor.kept_global_start() ||
         monitor.outcome.farthest <= proof_radius(manifold, g.offers.point_sum->center()) ||
         g.offers.point_sum->proves_mean(monitor.answer());
}

double proof_radius(const Manifold& manifold, Center center) {
  const double conjugate = kPi / std::sqrt(std::max(manifold.greatest_curvature, 0.0));
  const double radius =
      0.5 * std::min(manifold.injectivity_radius, conjugate / (center == Center::median ? 2 : 1));
  return radius * (1 - 1e-7);  // the answer is not exact
}

void solve_problem(const Manifold& manifold, const Solver& solver, Index problem, Term& g, Term* h,
                   Monitor& monitor) {
  const auto run = [&] { solver(problem, g, h, monitor); };
  const auto is_proven = [&] {
    return monitor.outcome.is_global = is_proven_global(manifold, g, h, monitor);
  };
  run();
  if (is_proven() || monitor.outcome.status != Status::converged) return;
  if (monitor.has_taken_gradients && is_stationary(monitor)) {
    if (monitor.supervision().takes_second_look)
      follow_hidden_descent(manifold, g, h, monitor, run);
    if (manifold.offers.cone && !g.is_convex() &&
        monitor.outcome.criterion.kind != CriterionKind::euclidean_gradient &&
        monitor.outcome.status == Status::converged)
      check_edge(manifold, g, h, monitor);
  }
  if (is_proven() || monitor.outcome.status != Status::converged || !monitor.chose_start() ||
      !g.offers.point_sum || manifold.is_hadamard() || monitor.has_tried_further_starts) {
    return;
  }
  const Vector better(manifold.size);
  if (!find_better_center(manifold, solver, problem, g, h, monitor, better)) return;
  monitor.go_on_from(better, run);
  is_proven();
}

}  // namespace rprox
