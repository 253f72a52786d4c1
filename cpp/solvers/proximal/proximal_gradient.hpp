#pragma once

// p <- T(p) = prox(exp_p(-step grad g)), with the residual d(p, T(p)) / step. The gradient method
// is the case without a prox, and the projected gradient method searches along log_p T(p).

#include <array>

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

  StepTest test;
  double initial;  // each search starts at min(initial, grow * the last step)
  double shrink, grow, beta;
  bool spectral;  // or at a Barzilai-Borwein length; then `initial` may be 0, for automatic
};

class ProximalGradient {
 public:
  ProximalGradient(const Manifold& manifold, Term& g, Term* h, const StepRule& rule,
                   Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        has_prox_(h != nullptr),
        tangent_h_(h && h->has_tangent_prox() ? h : nullptr),
        rule_(rule),
        monitor_(monitor),
        objective_(manifold, g, h, monitor),
        judge_(objective_, monitor, rule.spectral ? Steps::adaptive : Steps::as_published),
        smoothness_(rule.spectral ? g.nonconvex_smoothness() : 0),
        current_(size),
        next_(size),
        move_(size) {}

  // False if `pauses` stopped it before the run had ended.
  bool run(bool along_geodesic, const std::function<bool(const Iterate&)>& pauses = {});

 private:
  double gradient_norm() const;
  double first_step() const;
  void limit_step();
  bool propose();
  bool propose_finite();
  Report examine();
  bool mend_last_point(const Report& report);
  bool passes(double slack, double allowed);
  double slope() const;
  bool acceptable();
  template <class Accept, class Shrink>
  bool backtrack(const Accept& accept, const Shrink& shrink);
  bool search_step();
  bool search_geodesic();
  double spectral_step();

  // For Stiefel, in proximal_gradient_frames.cpp.
  bool is_unpenalised_frame() const;
  bool restore_zeros();
  void finish();
  double alternating_step();

  const Manifold& manifold_;
  const Index size;
  const bool has_prox_;
  const Term* tangent_h_;  // h, if its prox is taken in the tangent space
  const StepRule rule_;
  Monitor& monitor_;
  Objective objective_;
  ObjectiveJudge judge_;
  const double smoothness_;
  Iterate current_, next_;
  Vector move_;
  double step_ = 0, length_ = 0, speed_ = 0;
  std::array<double, 5> short_steps_{kInfinity, kInfinity, kInfinity, kInfinity, kInfinity};
  std::array<double, 50> recent_costs_;
  double agreement_ = 0.5;
  struct {
    double length = 0, allowed = 0;
  } rejected_;                  // the last trial of this search that the costs ruled out
  bool search_failed_ = false;  // until the cost clearly falls
  bool checked_ = false;        // next_.x is known to be on the manifold
};

}  // namespace rprox
