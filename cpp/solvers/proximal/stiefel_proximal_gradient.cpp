// What the proximal gradient method adds on Stiefel, where the prox is taken in the tangent space.

#include "solvers/proximal/proximal_gradient.hpp"

namespace rprox {

// On frames, a penalty vanishes only if its weight does.
bool ProximalGradient::is_unpenalised_frame() const { return tangent_h_ && current_.h == 0; }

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
