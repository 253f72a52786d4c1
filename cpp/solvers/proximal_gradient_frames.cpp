// What the proximal gradient method adds on Stiefel, where the prox is taken in the tangent space.

#include "solvers/proximal_gradient.hpp"
#include "solvers/sparse_frame_newton.hpp"

namespace rprox {

// On frames, a penalty vanishes only if its weight does.
bool ProximalGradient::is_unpenalised_frame() const { return tangent_h_ && current_.h == 0; }

// The residual that rounding a frame leaves under a quadratic form.
double ProximalGradient::frame_rounding() const {
  return 16 * manifold_.resolution(current_.x) * std::abs(current_.g.value);
}

// Returning to the manifold fills the zeros of a prox in the tangent space in, by the square of
// the step. Ever shorter steps clear them again.
bool ProximalGradient::restore_zeros() {
  copy<double>(size, current_.x, next_.x);
  const Vector before(size);
  double step = step_;
  for (int round = 0; round < 6 && (round == 0 || !tangent_h_->prox_kept_zeros()); ++round) {
    copy<double>(size, next_.x, before);
    if (!objective_.forward_backward(before, current_.gradient, step *= 0.02, next_.x)) {
      copy<double>(size, before, next_.x);
    }
  }
  if (!objective_.evaluate(next_) || !objective_.ensure_gradient(next_)) return propose(), false;
  std::swap(current_, next_);
  return true;
}

// In orthogonal sparse PCA, the count of steps grows with the variance over the penalty's weight.
bool ProximalGradient::needs_newton(bool done) const {
  if (!tangent_h_ || !rule_.spectral || monitor_.tolerance() == 0) return false;
  const double weight = tangent_h_->l1_weight(), iterations = double(monitor_.outcome.iterations);
  if (weight == 0 || g_.quadratic_form_columns() == 0) return false;
  if (done) return monitor_.outcome.status == Status::stalled && newton_ended_ == 0;
  return iterations >= 2 * double(newton_ended_) &&
         iterations >= std::clamp(1e7 * weight / std::abs(current_.g.value), 200.0, 1e4);
}

// Each counts as an iteration, and is judged by the usual residual. False if the run has ended.
bool ProximalGradient::take_newton_steps() {
  const double weight = tangent_h_->l1_weight(), tolerance = monitor_.tolerance();
  SparseFrameNewton newton(manifold_, g_, weight, current_.x, tolerance,
                           monitor_.outcome.evaluations);
  const double attainable = std::max(tolerance, frame_rounding()), usual_step = step_;
  // The residual must not drown in the rounding of a step as short as g demands.
  const double long_step =
      std::min(1000 * manifold_.resolution(current_.x) / attainable, 0.1 / weight);
  const bool resolves_penalty = frame_rounding() < 1e-3 * weight;
  while (resolves_penalty && !newton.is_exhausted()) {
    const bool has_zeros = newton.advance(current_.x);
    step_ = has_zeros ? std::max(usual_step, long_step) : usual_step;
    if (!objective_.evaluate(current_) || !objective_.ensure_gradient(current_) ||
        !propose_finite()) {
      return objective_.give_up(), false;
    }
    objective_.accept(current_);
    const Report report = examine();
    if (!has_zeros && (report.residual <= tolerance || judge_.forgives(report, Appeal::no_gain)))
      continue;
    monitor_.note_progress();  // the cost may rise for a while
    if (monitor_.done(judge_, report)) return finish(), false;
  }
  step_ = usual_step;
  newton_ended_ = monitor_.outcome.iterations;
  return true;
}

// A run that the residual did not end gets its zeros too.
void ProximalGradient::finish() {
  const Outcome& outcome = monitor_.outcome;
  const bool by_residual =
      outcome.status == Status::converged && outcome.criterion.kind == CriterionKind::residual;
  if (!tangent_h_ || is_unpenalised_frame() || outcome.iterations == 0 || by_residual ||
      outcome.residual <= monitor_.tolerance()) {
    return;
  }
  copy(size, monitor_.answer(), current_.x.data());
  if (objective_.evaluate(current_) && objective_.ensure_gradient(current_) && restore_zeros() &&
      current_.value() <= outcome.fun + objective_.margin(current_, current_) && propose()) {
    monitor_.keep(examine());
  }
}

// Where the cost may rise, the two lengths in turn need half as many steps. y includes the
// curvature of the penalty.
double ProximalGradient::alternating_step() {
  const Vector ambient(size), y(size);
  combine(size, 1, next_.gradient, -1, current_.gradient, ambient);
  tangent_h_->add_prox_curvature(1, move_, ambient);
  manifold_.to_tangent(1, next_.x.data(), ambient.data(), y);
  const double curvature = std::abs(dot(size, move_, y)), change = length(size, y);
  if (!(curvature > 0)) return 4 * step_;
  return monitor_.outcome.iterations % 2 ? std::min(length_ / curvature * length_, 1e6 * step_)
                                         : curvature / change / change;
}

}  // namespace rprox
