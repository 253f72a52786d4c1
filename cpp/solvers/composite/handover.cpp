// A proximal gradient method first, and the augmented Lagrangian method if that is slow.
//
// Proximal steps are cheap, but their number grows with the size of g over that of h. On the
// Stiefel manifold, for example, turning the columns within their span may change only h.

#include "solvers/solver.hpp"

namespace rprox {
namespace {

constexpr struct {
  double steps_per_ratio = 3e5;  // times h / |g|; beyond that, the other method is quicker
  double least_steps = 200;      // which cost less than the start of the other method
} kHandover;

// "first" is the kind of the proximal solver, whose settings stand beside these. "split" is h as a
// sum of composites.
Solver plan_handover(const Manifold& manifold, ProblemSettings& settings) {
  return [first = SolverRegistration::find(settings.text("first"))(manifold, settings),
          second = SolverRegistration::find("augmented_lagrangian")(manifold, settings),
          split = settings.terms("split", nullptr),
          most = settings.number("most_steps")](Index k, Term& g, Term* h, Monitor& monitor) {
    monitor.is_too_slow = [&](const Report& report) {
      const auto steps = double(monitor.outcome.iterations);
      if (monitor.tolerance() == 0 || steps < kHandover.least_steps) return false;
      const double penalty = h->evaluate(report.x, nullptr).value;
      return steps >= most || (penalty > 0 && steps * std::abs(report.fun - penalty) >=
                                                  kHandover.steps_per_ratio * penalty);
    };
    first(k, g, h, monitor);
    monitor.is_too_slow = nullptr;
    if (monitor.outcome.status != Status::stalled) return;
    monitor.outcome.handed_over = true;
    monitor.start_from(monitor.answer(), [&] { second(k, g, split.build(k).term.get(), monitor); });
  };
}
const SolverRegistration kHandoverSolver{"handover", plan_handover};

}  // namespace
}  // namespace rprox
