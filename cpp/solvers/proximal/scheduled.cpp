// The two methods whose steps follow a fixed schedule. Neither descends, so neither can stall.

#include "solvers/judges/objective_judge.hpp"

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
  monitor.stall_window = kNeverStalls;
  Objective objective(manifold, f, nullptr, monitor);
  ObjectiveJudge judge(objective, monitor, Steps::as_published);
  Iterate current(manifold.size), next(manifold.size);
  if (!objective.begin(current)) return objective.give_up();
  for (double step = kNaN, moved = kNaN;; std::swap(current, next)) {
    objective.accept(current);
    if (monitor.done(judge, judge.examine(current), {step, moved})) return;
    const double norm = manifold.norm_at(current.x, current.gradient);
    step = schedule.at(monitor.outcome.iterations + 1) / (normalise && norm > 0 ? norm : 1);
    moved = step * norm;
    if (!objective.forward_backward(current.x, current.gradient, step, next.x) ||
        !objective.evaluate(next) || !objective.ensure_gradient(next)) {
      return objective.give_up();
    }
  }
}

void cyclic_proximal_point(const Manifold& manifold, Term& f, const Schedule& schedule,
                           Monitor& monitor) {
  monitor.stall_window = kNeverStalls;
  const Index size = manifold.size;
  // Cheap proxes are checked and measured many at a time.
  const Index most = manifold.offers.threads && manifold.cost < 500 ? 64 : 1;
  const Vector origin(size), visited(most * size), distances(most);
  const Buffer<Defect> defects(most);
  Objective objective(manifold, f, nullptr, monitor);
  ObjectiveJudge judge(objective, monitor, Steps::as_published);
  Prox& summands = required(f.offers.prox);
  Iterate current(size);
  const Vector& x = current.x;
  monitor.write_start(x);
  for (Cycle cycle{kNaN, kInfinity, kNaN};;) {
    ++monitor.outcome.evaluations;
    current.g = f.evaluate(x, nullptr);
    // An infinite cost is a point outside a constraint, which later cycles may mend.
    if (!(current.value() > -kInfinity)) return monitor.abandon(Status::non_finite, Fault::value);
    // A long step of a sharp prox ends every cycle at the same point. That is no sign of
    // convergence, so it counts as a null step.
    const bool is_null = cycle.moved == 0 && cycle.spread > 0;
    if (monitor.done(judge, judge.examine(current, cycle),
                     {cycle.step, is_null ? kNaN : cycle.moved}))
      return;

    cycle = {schedule.at(monitor.outcome.iterations + 1), 0, 0};
    copy(size, x.data(), origin.data());
    for (Index piece = 0, pieces = summands.pieces(), count; piece < pieces; piece += count) {
      checkpoint();
      count = summands.prox_pieces(piece, most, x, cycle.step, visited);
      manifold.check(count, {visited, size}, kEpsilon, defects);
      if (std::count(defects.data(), defects + count, Defect::none) < count) {
        return monitor.abandon(Status::non_finite, Fault::prox);
      }
      manifold.dist(count, origin.data(), {visited, size}, distances);
      cycle.spread = std::max(cycle.spread, *std::max_element(distances.data(), distances + count));
      cycle.moved = distances[count - 1];
      copy(size, visited + (count - 1) * size, x.data());
    }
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
