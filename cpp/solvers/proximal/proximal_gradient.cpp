#include "solvers/proximal/proximal_gradient.hpp"

namespace rprox {

bool ProximalGradient::run(bool along_geodesic, const std::function<bool(const Iterate&)>& pauses) {
  if (!objective_.begin(current_)) return objective_.give_up(), true;
  judge_.calibrate(current_);
  step_ = first_step();
  double taken = kNaN, moved = kNaN;
  for (bool struggled = false;;) {
    objective_.accept(current_);
    limit_step();
    if (!propose_finite()) return objective_.give_up(), true;
    Report report = examine();
    if (has_prox_ && mend_last_point(report)) {
      if (!propose_finite()) return objective_.give_up(), true;
      report = examine();
    }
    if (monitor_.done(judge_, report, {taken, moved})) return finish(), true;
    if (pauses && pauses(current_)) return false;
    const double tried = step_;
    if (current_.nearest_kink && rule_.spectral) {
      if (objective_.try_kink(current_, struggled, next_)) {
        moved = current_.g.nearest_distance;
        std::swap(current_, next_);
        step_ = first_step();
        continue;
      }
      propose();
    }
    if (!(along_geodesic ? search_geodesic() : search_step()) ||
        !objective_.ensure_gradient(next_)) {
      return objective_.give_up(), true;
    }
    struggled = step_ < tried;
    taken = step_;
    // The tiny steps of a failed search are no sign of convergence.
    moved = search_failed_ ? kNaN : length_;
    step_ = rule_.spectral ? spectral_step() : std::min(rule_.initial, rule_.grow * step_);
    // After a search that ended in rounding, the secant says nothing.
    if (tangent_h_ && taken < 1e-6 * tried) step_ = 0.1 * tried;
    std::swap(current_, next_);
  }
}

// A point that is about to be the answer must be off every ridge, and have its exact zeros.
bool ProximalGradient::mend_last_point(const Report& report) {
  const bool meets_tolerance = report.residual <= monitor_.tolerance();
  if (!tangent_h_) return meets_tolerance && objective_.leave_ridge(current_);
  return !is_unpenalised_frame() && (meets_tolerance || judge_.forgives(report, Appeal::no_gain)) &&
         restore_zeros();
}

double ProximalGradient::gradient_norm() const {
  return manifold_.norm_at(current_.x, current_.gradient);
}

double ProximalGradient::first_step() const {
  if (rule_.initial > 0) return rule_.initial;
  if (current_.g.hessian_scale > 0) return 1 / current_.g.hessian_scale;
  return smoothness_ > 0 ? 1 / smoothness_ : 1 / std::max(gradient_norm(), judge_.slope());
}

void ProximalGradient::limit_step() {
  if (!rule_.spectral) return;
  step_ = std::min(step_, 1e300);
  // Long early steps fall into worse minima.
  if (smoothness_ > 0) {
    step_ = std::min(step_, (1 + double(monitor_.outcome.iterations) / 10) / smoothness_);
  }
  // A prox in the tangent space cancels most of the gradient before anything moves.
  const double speed = tangent_h_ && length_ > 0 ? speed_ : gradient_norm();
  step_ = std::min(step_, manifold_.longest_step() / speed);
}

// Sets next_.x = T(p), move_ = log_p T(p) and length_.
bool ProximalGradient::propose() {
  if (!objective_.forward_backward(current_.x, current_.gradient, step_, next_.x)) return false;
  checked_ = has_prox_;
  if (tangent_h_) {
    combine(size, 1, next_.x, -1, current_.x, move_);
  } else if (has_prox_ || manifold_.offers.linear) {
    manifold_.displacement(current_.x, next_.x, move_);
  } else {
    scale(size, -step_, current_.gradient.data(), move_.data());
  }
  length_ = manifold_.norm_at(current_.x, move_);
  speed_ = length_ / step_;
  return true;
}

bool ProximalGradient::propose_finite() {
  for (int attempt = 0; attempt < 200; ++attempt, step_ *= 0.25) {
    if (propose()) return true;
    if (rule_.test == StepTest::none || objective_.fault == Fault::prox) break;
  }
  return false;
}

Report ProximalGradient::examine() {
  return !has_prox_ || is_unpenalised_frame()
             ? judge_.examine(current_)
             : judge_.examine(current_, ProximalStep{step_, length_});
}

// Whether next_ passes: `slack` is what the costs leave, and `allowed` the same bound on the
// excess of g over its linearisation, for when the costs differ only by rounding.
bool ProximalGradient::passes(double slack, double allowed) {
  const double margin = objective_.margin(current_, next_);
  if (slack < -margin) {
    rejected_ = {length_, allowed};
    return false;
  }
  if (slack > margin) {
    search_failed_ = false;
    return true;
  }
  double excess = objective_.excess_from_gradients(current_, next_, move_);
  if (tangent_h_) {
    const Vector change(size, 0.0);
    tangent_h_->add_prox_curvature(1, move_, change);
    excess += 0.5 * dot(size, move_, change);
  }
  if (!(excess <= allowed * (1 + 1e-9))) return false;
  // The excess is quadratic in the length. If the gradients would have passed a step that the
  // costs rejected, they are not the gradients of these costs.
  const double ratio = rejected_.length / length_;
  if (rejected_.length > 0) search_failed_ |= !(excess * ratio * ratio > 0.5 * rejected_.allowed);
  return true;
}

double ProximalGradient::slope() const {
  return manifold_.inner_at(current_.x, current_.gradient, move_);
}

bool ProximalGradient::acceptable() {
  const double scale = length_ / step_ * length_, beta = rule_.beta;
  // The return to the manifold adds to the penalty for one step, so the cost may rise as far as
  // it recently was.
  if (tangent_h_ && rule_.spectral) {
    recent_costs_[std::size_t(monitor_.outcome.iterations) % recent_costs_.size()] =
        current_.value();
    const double highest =
        *std::max_element(recent_costs_.begin(),
                          recent_costs_.begin() + std::min<Index>(monitor_.outcome.iterations + 1,
                                                                  Index(recent_costs_.size())));
    const double margin = objective_.margin(current_, next_) * (rejected_.length > 0 ? -1 : 1);
    if (next_.value() <= highest - beta * scale + margin) return true;
  }
  switch (rule_.test) {
    case StepTest::model:
      return passes(current_.g.value + slope() + beta * scale - next_.g.value, beta * scale);
    case StepTest::decrease: {
      // The gradients of g tell the decrease only if h is convex. Under positive curvature it
      // rarely is, and a spectral step must stay below zeta_delta over the curvature of g.
      const bool concave = has_prox_ && !tangent_h_ && manifold_.greatest_curvature > 0;
      const double allowed = concave ? std::min(1 - beta, rule_.spectral ? 0.25 : 0.5) : 1 - beta;
      return passes(current_.value() - beta * scale - next_.value(), allowed * scale);
    }
    default:
      return true;
  }
}

// Shrinks until `accept` holds or the move is lost in rounding. False if even that point is
// not finite. `shrink` returns whether it produced a new trial point.
template <class Accept, class Shrink>
bool ProximalGradient::backtrack(const Accept& accept, const Shrink& shrink) {
  const double shortest = 1e-100 * length_;
  Fault obstacle = Fault::none;
  rejected_ = {};
  for (bool proposed = true;; proposed = shrink()) {
    checkpoint();
    const bool finite = proposed && objective_.evaluate(next_, checked_);
    if (finite && accept()) return true;
    if (!finite) obstacle = objective_.fault;
    if (rule_.test == StepTest::none && !finite) return false;
    if (length_ <= shortest || !manifold_.resolves(current_.x, move_) || step_ < 1e-300) {
      search_failed_ |= rejected_.length > 0;
      if (obstacle != Fault::none) objective_.fault = obstacle;
      return obstacle == Fault::none;
    }
  }
}

bool ProximalGradient::search_step() {
  return backtrack([&] { return acceptable(); },
                   [&] {
                     step_ *= rule_.shrink;
                     return propose();
                   });
}

// Armijo's rule along the geodesic to the projected point.
bool ProximalGradient::search_geodesic() {
  const double beta = rule_.test == StepTest::decrease ? rule_.beta : 1e-4;
  // The projection guarantees this much of the slope, whose own value cancels near the optimum.
  double promised = length_ / step_ * length_;
  return backtrack(
      [&] {
        const double decrease = std::max(-slope(), promised);
        return passes(current_.value() - beta * decrease - next_.value(), (1 - beta) * decrease);
      },
      [&] {
        scale(size, 0.5, move_.data(), move_.data());
        length_ *= 0.5;
        promised *= 0.5;
        checked_ = false;
        manifold_.move(current_.x, move_, next_.x);
        return true;
      });
}

// Barzilai and Borwein's lengths from the step s and the gradient change y: the long s.s / s.y,
// or the least recent short one, s.y / y.y, when the two disagree. Short steps damp the stiff
// directions, after which a long step passes the monotone test.
double ProximalGradient::spectral_step() {
  if (!(length_ > 0)) return step_;
  if (tangent_h_) return alternating_step();
  const Vector outgoing(2 * size), arrived(2 * size);
  copy(size, move_.data(), outgoing.data());
  copy(size, current_.gradient.data(), outgoing + size);
  manifold_.transport(1, current_.x.data(), next_.x.data(), outgoing.data(), 2, arrived);
  double *s = arrived, *y = s + size;
  combine(size, 1, next_.gradient, -1, y, y);
  const double curvature = manifold_.inner_at(next_.x, s, y),
               change = manifold_.norm_at(next_.x, y);
  // Beside a saddle, the size of the negative curvature sets the scale of the way out.
  if (curvature < 0) return std::clamp(length_ / -curvature * length_, 4 * step_, 1e4 * step_);
  if (!(curvature > 0)) return 4 * step_;
  const double long_step = std::min(length_ / curvature * length_, 1e6 * step_);
  const double short_step = curvature / change / change;
  short_steps_[std::size_t(monitor_.outcome.iterations) % short_steps_.size()] = short_step;
  const bool disagree = short_step < agreement_ * long_step;
  agreement_ *= disagree ? 0.9 : 1.1;
  return disagree ? *std::min_element(short_steps_.begin(), short_steps_.end()) : long_step;
}

namespace {

template <bool AlongGeodesic>
Solver plan_proximal_gradient(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, rule = StepRule(settings)](Index, Term& g, Term* h, Monitor& monitor) {
    ProximalGradient(manifold, g, h, rule, monitor).run(AlongGeodesic);
  };
}
const SolverRegistration kProximalGradient{"proximal_gradient", plan_proximal_gradient<false>};
const SolverRegistration kProjectedGradient{"projected_gradient", plan_proximal_gradient<true>};

}  // namespace
}  // namespace rprox
