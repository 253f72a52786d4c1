#include "solvers/sparse_frame_newton.hpp"

#include "linalg/cholesky.hpp"
#include "linalg/conjugate_gradients.hpp"

namespace rprox {
namespace {

constexpr double kLongestFrameMove = 0.3;

double clip_to_unit(double value) { return std::clamp(value, -1.0, 1.0); }

}  // namespace

SparseFrameNewton::SparseFrameNewton(const Manifold& manifold, Term& form, double weight,
                                     const double* start, double tolerance, Index& evaluations)
    : manifold_(manifold),
      form_(form),
      size(manifold.size),
      p(form.quadratic_form_columns()),
      n(size / p),
      weight_(weight),
      tolerance_(tolerance / weight),
      evaluations_(evaluations),
      x_(size),
      product_(size),
      multiplier_(size, 0.0),
      clipped_(size),
      gradient_(size),
      direction_(size),
      pull_(p * p) {
  manifold_.project(1, start, x_);
  apply_form(x_, product_);
  noise_ = manifold_.resolution(x_) * length(size, product_);
}

void SparseFrameNewton::apply_form(const double* v, double* out) {
  checkpoint();
  ++evaluations_;
  form_.hessian(v, out);
  scale(size, 1 / weight_, out, out);
}

double SparseFrameNewton::augmented_cost(const double* x, const double* product) const {
  double penalty = 0;
  for (Index i = 0; i < size; ++i) {
    const double clipped = clip_to_unit(multiplier_[i] + sigma_ * x[i]);
    const double change = clipped - multiplier_[i];
    penalty += clipped * x[i] - change * change / (2 * sigma_);
  }
  return 0.5 * dot(size, x, product) + penalty;
}

// Returns its norm.
double SparseFrameNewton::find_gradient() {
  const Vector ambient(size);
  for (Index i = 0; i < size; ++i) clipped_[i] = clip_to_unit(multiplier_[i] + sigma_ * x_[i]);
  combine(size, 1, product_, 1, clipped_, ambient);
  multiply_rectangular(p, p, n, adjoint<double>(x_, p), plain<double>(ambient, p), pull_);
  symmetrize_square(p, pull_);
  manifold_.gradient_to_frame(1, x_.data(), ambient.data(), gradient_);
  // The first projection leaves the rounding of a huge normal part.
  manifold_.drop_normal_parts(1, x_.data(), gradient_);
  return length(size, gradient_);
}

// True if the entries that are not clipped vanish to rounding.
bool SparseFrameNewton::update_multiplier() {
  combine(size, 1, clipped_, -1, multiplier_, multiplier_);
  const double violation = length(size, multiplier_) / sigma_;
  copy<double>(size, clipped_, multiplier_);
  const double resolution = manifold_.resolution(x_);
  const bool vanish = violation <= 10 * resolution;
  // A tiny entry that should not vanish needs a huge sigma to carry its multiplier to the bound.
  // But sigma also magnifies the rounding of X, so it comes down again.
  if (vanish) {
    sigma_ = std::min(sigma_, std::max(std::max(noise_, tolerance_) / resolution, 1e3));
  } else if (violation > (sigma_ < 1e6 ? 0.1 : 0.5) * last_violation_) {
    sigma_ *= 5;
  }
  last_violation_ = violation;
  const double change = sigma_ * violation;
  goal_ = std::clamp(0.5 * goal_, 0.001 * change, 0.1 * change);
  goal_ = std::max({goal_, 0.1 * sigma_ * resolution, 0.1 * tolerance_, 0.5 * noise_});
  return vanish;
}

// Without the projection to the tangent space, and without sigma at the entries not clipped.
void SparseFrameNewton::apply_smooth_hessian(const double* v, double* out) {
  const Vector bent(size);
  apply_form(v, out);
  multiply_rectangular(n, p, p, plain(v, p), plain<double>(pull_, p), bent);
  add_scaled<double>(size, -1, bent, out);
}

void SparseFrameNewton::find_direction(double residual) {
  const Vector diagonal(size), rest(size), work(size);
  const Vector block(p * p), factor(p * p), inverse(p * p), along(p * p), mixed(p * p);
  double average = 0;
  for (Index i = 0; i < size; ++i) {
    diagonal[i] = (std::abs(clipped_[i]) < 1 ? sigma_ : 0) + std::min(residual, 1.0);
    average += diagonal[i] / double(size);
  }
  const auto apply = [&](const double* v, double* out) {
    apply_smooth_hessian(v, work);
    for (Index i = 0; i < size; ++i) work[i] += diagonal[i] * v[i];
    manifold_.to_tangent(1, x_.data(), work.data(), out);
  };

  // Out of the span the Hessian is about v -> v (shift - X^T H X), and within it only the shift.
  const double shift = 1 + average + noise_;
  multiply_rectangular(p, p, n, adjoint<double>(x_, p), plain<double>(product_, p), block);
  scale<double>(p * p, -1, block, block);
  for (Index j = 0; j < p; ++j) block[j * (p + 1)] += shift;
  cholesky_with_inverse<double>(p, block, factor, inverse);
  multiply_rectangular(p, p, p, adjoint<double>(inverse, p), plain<double>(inverse, p), block);
  const auto precondition = [&](double* v) {
    multiply_rectangular(p, p, n, adjoint<double>(x_, p), plain<double>(v, p), along);
    multiply_rectangular(p, p, p, plain<double>(along, p), plain<double>(block, p), mixed);
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j < p; ++j)
        mixed[i * p + j] -= (along[i * p + j] - along[j * p + i]) / (2 * shift);
    }
    multiply_rectangular(n, p, p, plain<double>(v, p), plain<double>(block, p), work);
    multiply_rectangular(n, p, p, plain<double>(x_, p), plain<double>(mixed, p), v);
    combine(size, 1, work, -1, v, v);
  };

  scale<double>(size, -1, gradient_, rest);
  const auto done = [&] {
    return length(size, rest) <= 0.1 * residual || length(size, direction_) > kLongestFrameMove;
  };
  if (conjugate_gradients(size, apply, precondition, done, 500, rest, direction_) == 0) {
    copy<double>(size, rest, direction_);
    precondition(direction_);
  }
}

// Minimises along the tangent with the kinks as they are, then makes sure on the manifold.
void SparseFrameNewton::search() {
  const Vector trial(size), product(size);
  apply_smooth_hessian(direction_, product);
  const double slope = dot(size, gradient_, direction_), bend = dot(size, direction_, product);
  const auto descends_at = [&](double t) {
    double kinks = 0;
    for (Index i = 0; i < size; ++i) {
      const double moved = multiplier_[i] + sigma_ * (x_[i] + t * direction_[i]);
      kinks += (clip_to_unit(moved) - clipped_[i]) * direction_[i];
    }
    return slope + t * bend + kinks < 0;
  };
  if (!(slope < 0)) return;
  double low = 0, high = std::min(kLongestFrameMove / length(size, direction_), 1e3);
  for (int round = 0; round < 60 && low < 0.999 * high; ++round) {
    const double middle = 0.5 * (low + high);
    (descends_at(middle) ? low : high) = middle;
  }
  const double cost = augmented_cost(x_, product_);
  for (int attempt = 0; attempt < 30; ++attempt, high *= 0.5) {
    combine(size, 1, x_, high, direction_, trial);
    manifold_.project(1, trial.data(), trial);
    apply_form(trial, product);
    if (augmented_cost(trial, product) <= cost + 64 * kEpsilon * std::abs(cost)) {
      copy<double>(size, trial, x_);
      return copy<double>(size, product, product_);
    }
  }
}

bool SparseFrameNewton::advance(double* out) {
  find_direction(find_gradient());
  search();
  copy<double>(size, x_, out);
  if (find_gradient() > goal_ && ++steps_in_round_ < 100) return false;
  steps_in_round_ = 0;
  ++rounds_;
  if (!update_multiplier()) return false;
  for (Index i = 0; i < size; ++i) {
    if (std::abs(multiplier_[i]) < 1) out[i] = 0;
  }
  return true;
}

}  // namespace rprox
