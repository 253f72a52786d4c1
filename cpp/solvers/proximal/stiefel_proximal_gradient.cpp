// The proximal gradient method for a sparsity penalty on the Stiefel manifold (Chen et al. 2020).
// The penalty has no prox there, so each step takes it in the tangent space, and then returns to
// the manifold.

#include <array>

#include "solvers/proximal/proximal_arc.hpp"
#include "solvers/proximal/stiefel_prox.hpp"

namespace rprox {
namespace {

constexpr struct {
  // Returning to the manifold adds to the penalty for one step, so a spectral step may raise the
  // cost to the highest of so many last ones.
  std::size_t remembered_costs = 50;
  double flat_growth = 4;  // of a step that met no curvature
  // Zeros fill in by the square of the step, so six steps that shrink like this clear them.
  double clearing_shrink = 0.02;
  int clearing_steps = 6;
} kStiefel;

class StiefelObjective final : public Objective {
 public:
  StiefelObjective(const Manifold& space, Term& g, Term& h, Monitor& monitor, Index columns,
                   bool by_rows)
      : Objective(space, g, &h, monitor),
        weight(h.scales().factor),
        prox(space.size / columns, columns, by_rows) {}

  bool forward_backward(const double* x, const double* gradient, double step,
                        double* out) override {
    const Vector v(manifold.size);
    scale(manifold.size, -step, gradient, v.data());
    return (all_finite(manifold.size, v) && prox.step(x, v, weight * step, out)) ||
           fail(Fault::step);
  }

  const double weight;  // of the penalty
  StiefelProx prox;
};

// Its moves are differences of matrices.
class StiefelArc final : public ProximalArc {
 public:
  StiefelArc(StiefelObjective& cost, const StepRule& step_rule, const Iterate& start,
             Iterate& trial, double* way)
      : ProximalArc(cost, step_rule, start, trial, way), cost_(cost) {
    most_excess_share_ = 1;  // `excess` counts the curvature of the penalty
    recent_costs_.fill(-kInfinity);
  }

  // To be called before each search.
  void remember_cost(Index iteration) {
    recent_costs_[std::size_t(iteration) % recent_costs_.size()] = from.value();
    first_step_ = step;
  }

  Demand demand() override {
    const double highest = *std::max_element(recent_costs_.begin(), recent_costs_.end()),
                 slack = highest - rule.beta * (length / step * length) - next.value();
    // Rounding counts in favour of the first trial only.
    const double margin = objective.margin(from, next) * (step < first_step_ ? -1 : 1);
    return rule.spectral && slack + margin >= 0 ? Demand{kInfinity, kInfinity}
                                                : ProximalArc::demand();
  }

  double excess() override {
    const Vector change(manifold.size, 0.0);
    cost_.prox.add_curvature(cost_.weight, move, change);
    return ProximalArc::excess() + 0.5 * dot(manifold.size, move, change);
  }

  // Barzilai and Borwein's two lengths in turn, which here need half as many steps as their
  // adaptive choice. The gradient change y includes the curvature of the penalty.
  double spectral_step(Index iteration) const {
    if (!(length > 0)) return step;
    const Index size = manifold.size;
    const Vector ambient(size), y(size);
    combine(size, 1, next.gradient, -1, from.gradient, ambient);
    cost_.prox.add_curvature(cost_.weight, move, ambient);
    manifold.to_tangent(1, next.x.data(), ambient.data(), y);
    const double curvature = std::abs(dot(size, move, y)), change = manifold.norm_at(next.x, y);
    if (!(curvature > 0)) return kStiefel.flat_growth * step;
    return iteration % 2 ? long_step(curvature) : curvature / change / change;
  }

 private:
  void find_move() override { combine(manifold.size, 1, next.x, -1, from.x, move); }

  const StiefelObjective& cost_;
  std::array<double, kStiefel.remembered_costs> recent_costs_;
  double first_step_ = 0;  // of the current search
};

class StiefelProximalGradient {
 public:
  StiefelProximalGradient(StiefelObjective& objective, const StepRule& rule, Monitor& monitor)
      : size(objective.manifold.size),
        monitor_(monitor),
        objective_(objective),
        judge_(objective, monitor, rule.steps()),
        current_(size),
        next_(size),
        move_(size),
        arc_(objective, rule, current_, next_, move_) {}

  void run() {
    if (!objective_.begin(current_)) return objective_.give_up();
    judge_.calibrate(current_);
    arc_.restart(judge_.slope());
    const Index& iteration = monitor_.outcome.iterations;
    Backtracking line_search;
    double speed = 0;
    for (Step last;; std::swap(current_, next_)) {
      objective_.accept(current_);
      // The prox cancels most of the gradient, so the last move tells the speed better.
      arc_.limit_step(iteration, speed > 0 ? speed : length(size, current_.gradient));
      if (!arc_.propose_finite()) return objective_.give_up();
      Report report = examine();
      if (objective_.weight > 0 &&
          (report.residual <= monitor_.tolerance() || judge_.forgives(report, Appeal::no_gain))) {
        restore_zeros();
        if (!arc_.propose_finite()) return objective_.give_up();
        report = examine();
      }
      if (monitor_.done(judge_, report, last)) return restore_zeros_of_answer();
      arc_.remember_cost(iteration);
      if (line_search.search(arc_) == SearchEnd::blocked) return objective_.give_up();
      last = {arc_.step, line_search.doubts_gradient ? kNaN : arc_.length};
      speed = arc_.length / arc_.step;
      arc_.step = arc_.rule.spectral ? arc_.spectral_step(iteration) : arc_.rule.after(arc_.step);
    }
  }

 private:
  Report examine() {
    return objective_.weight > 0 ? judge_.examine(current_, ProximalStep{arc_.step, arc_.length})
                                 : judge_.examine(current_);
  }

  // Returning to the manifold fills in the zeros of the prox. Ever shorter steps clear them again.
  bool restore_zeros() {
    copy<double>(size, current_.x, next_.x);
    const Vector before(size);
    double step = arc_.step;
    for (int round = 0; round < kStiefel.clearing_steps; ++round) {
      copy<double>(size, next_.x, before);
      step *= kStiefel.clearing_shrink;
      if (!objective_.forward_backward(before, current_.gradient, step, next_.x))
        copy<double>(size, before, next_.x);
      if (objective_.prox.kept_zeros) break;
    }
    if (!objective_.evaluate(next_) || !objective_.ensure_gradient(next_)) return false;
    std::swap(current_, next_);
    return true;
  }

  // For a run that a limit or another criterion has ended.
  void restore_zeros_of_answer() {
    const Outcome& outcome = monitor_.outcome;
    const bool by_residual =
        outcome.status == Status::converged && outcome.criterion.kind == CriterionKind::residual;
    if (objective_.weight == 0 || outcome.iterations == 0 || by_residual ||
        outcome.residual <= monitor_.tolerance()) {
      return;
    }
    copy(size, monitor_.answer(), current_.x.data());
    if (objective_.evaluate(current_) && objective_.ensure_gradient(current_) && restore_zeros() &&
        current_.value() <= outcome.fun + objective_.margin(current_, current_) && arc_.propose()) {
      monitor_.keep(examine());
    }
  }

  const Index size;
  Monitor& monitor_;
  StiefelObjective& objective_;
  ObjectiveJudge judge_;
  Iterate current_, next_;
  const Vector move_;
  StiefelArc arc_;
};

// h is a multiple of the sum of the absolute entries or, with "by_rows", of the norms of the rows.
Solver plan_stiefel_proximal_gradient(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, rule = StepRule(settings), columns = settings.integer("columns"),
          by_rows = settings.flag("by_rows")](Index, Term& g, Term* h, Monitor& monitor) {
    StiefelObjective objective(manifold, g, *h, monitor, columns, by_rows);
    StiefelProximalGradient(objective, rule, monitor).run();
  };
}
const SolverRegistration kStiefelProximalGradient{"stiefel_proximal_gradient",
                                                  plan_stiefel_proximal_gradient};

}  // namespace
}  // namespace rprox
