// The two methods whose steps follow a fixed schedule. Neither descends, so neither can stall.

#include "solvers/objective.hpp"

namespace rprox {
namespace {

// step_k = initial ratio^(k-1) / k^power
struct Schedule {
  explicit Schedule(Settings& settings)
      : initial(settings.number("initial")),
        ratio(settings.number("ratio")),
        power(settings.number("power")) {}

  double at(Index k) const {
    return initial * std::pow(ratio, double(k - 1)) / std::pow(double(k), power);
  }

  double initial, ratio, power;
};

void subgradient_descent(const Manifold& manifold, Term& f, const Schedule& schedule,
                         bool normalise, Monitor& monitor) {
  monitor.stall_window = -1;
  Objective objective(manifold, f, nullptr, monitor);
  Iterate current(manifold.size), next(manifold.size);
  if (!objective.begin(current)) return objective.give_up();
  for (double step = kNaN, moved = kNaN;; std::swap(current, next)) {
    const double norm = manifold.norm_at(current.x, current.gradient);
    if (objective.done(current, norm, step, moved)) return;
    step = schedule.at(monitor.outcome.iterations + 1) / (normalise && norm > 0 ? norm : 1);
    moved = step * norm;
    if (!objective.forward_backward(current.x, current.gradient, step, next.x) ||
        !objective.evaluate(next) || !objective.ensure_gradient(next)) {
      return objective.give_up();
    }
  }
}

// A cycle shows that subgradients taken within `spread` of its start add up to moved / step. Both
// must be small before the point is near optimal, so the residual is the larger.
void cyclic_proximal_point(const Manifold& manifold, Term& f, const Schedule& schedule,
                           Monitor& monitor) {
  monitor.stall_window = -1;
  const Index size = manifold.size;
  // Cheap proxes are checked and measured many at a time.
  const Index most = manifold.offers.threads && manifold.cost < 500 ? 64 : 1;
  const Vector origin(size), x(size), visited(most * size), distances(most);
  const Buffer<Defect> defects(most);
  copy(size, monitor.start(), x.data());
  for (Record record{kNaN, kInfinity};;) {
    ++monitor.outcome.evaluations;
    const Evaluation evaluation = f.evaluate(x, nullptr);
    if (monitor.outcome.evaluations == 1) monitor.adopt_units(evaluation);
    record.fun = evaluation.value;
    // An infinite cost is a point outside a constraint, which later cycles may mend.
    if (!(record.fun > -kInfinity)) return monitor.abandon(Status::non_finite, Fault::value);
    if (record.fun == kInfinity) record.residual = kInfinity;
    if (monitor.done({record, x})) return;

    record.step = schedule.at(monitor.outcome.iterations + 1);
    copy(size, x.data(), origin.data());
    double spread = 0;
    record.moved = 0;
    for (Index piece = 0, pieces = f.pieces(), count; piece < pieces; piece += count) {
      checkpoint();
      count = f.prox_pieces(piece, most, x, record.step, visited);
      manifold.check(count, {visited, size}, kEpsilon, defects);
      if (std::count(defects.data(), defects + count, Defect::none) < count) {
        return monitor.abandon(Status::non_finite, Fault::prox);
      }
      manifold.dist(count, origin.data(), {visited, size}, distances);
      spread = std::max(spread, *std::max_element(distances.data(), distances + count));
      record.moved = distances[count - 1];
      copy(size, visited + (count - 1) * size, x.data());
    }
    record.residual = std::max(monitor.length_as_residual(spread),
                               std::max(record.moved, manifold.resolution(x)) / record.step);
    // A long step of a sharp prox ends every cycle at the same point. That is no sign of
    // convergence, so it counts as a null step.
    if (record.moved == 0 && spread > 0) record.moved = kNaN;
  }
}

Solver plan_subgradient_descent(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, schedule = Schedule(settings), normalise = settings.flag("normalize")](
             Index, Term& f, Term*, Monitor& monitor) {
    subgradient_descent(manifold, f, schedule, normalise, monitor);
  };
}
const SolverRegistration kSubgradientDescent{"subgradient_descent", plan_subgradient_descent};

Solver plan_cyclic_proximal_point(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, schedule = Schedule(settings)](Index, Term& f, Term*, Monitor& monitor) {
    cyclic_proximal_point(manifold, f, schedule, monitor);
  };
}
const SolverRegistration kCyclicProximalPoint{"cyclic_proximal_point", plan_cyclic_proximal_point};

}  // namespace
}  // namespace rprox
