#pragma once

// The points T = prox(exp_p(-step grad g)) for the step sizes that a rule tries.

#include "solvers/backtracking.hpp"
#include "solvers/judges/objective_judge.hpp"

namespace rprox {

// With d the distance from p to the trial point T, a step size must pass
//   model:    g(T) <= g(p) + <grad g, log T> + beta d^2 / step
//   decrease: f(T) <= f(p) - beta d^2 / step
RPROX_ENUM(StepTest, none, model, decrease)

struct StepRule {
  explicit StepRule(Settings& settings)
      : test(settings.choice<StepTest>("test")),
        initial(settings.number("initial")),
        shrink(settings.number("shrink")),
        grow(settings.number("grow")),
        beta(settings.number("beta")),
        spectral(settings.flag("spectral")) {}

  Steps steps() const { return spectral ? Steps::adaptive : Steps::as_published; }
  // Where the next search starts, unless the rule is spectral.
  double after(double step) const { return std::min(initial, grow * step); }

  StepTest test;
  double initial;
  double shrink, grow, beta;
  bool spectral;  // searches start at a Barzilai-Borwein length; `initial` may be 0, for automatic
};

class ProximalArc : public Path {
 public:
  ProximalArc(Objective& cost, const StepRule& step_rule, const Iterate& start, Iterate& trial,
              double* way);

  // Sets `step` for a point that nothing is known about yet. `typical_slope` is that of the cost.
  void restart(double typical_slope);
  // Bounds a spectral step. `speed` is the length of the move for a step size of 1.
  void limit_step(Index iteration, double speed);
  // Sets `next`, `move` and `length` for the step. False if they are not finite.
  bool propose();
  // The same, and shrinks the step until they are finite, if the rule allows that.
  bool propose_finite();

  Demand demand() override;
  bool shorten(double rise) override;

  // The long step of Barzilai and Borwein, s.s / s.y, for the move s and the curvature s.y.
  double long_step(double curvature) const;

  const StepRule& rule;
  double step = 0, length = 0;

 protected:
  // Sets `move` for the point `next`.
  virtual void find_move();

  // The gradients of g tell the decrease of f only if h is convex along the move. Otherwise the
  // excess of g may use up only this share of d^2 / step.
  double most_excess_share_ = 1;
};

}  // namespace rprox
