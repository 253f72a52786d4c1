#include "terms/distance_hessian.hpp"

#include "linalg/conjugate_gradients.hpp"

namespace rprox {

DistanceHessian::DistanceHessian(const Manifold& manifold, const WeightedPoints& points,
                                 const double* x, bool squared)
    : manifold_(manifold),
      size(manifold.size),
      data_(points),
      x_(x),
      squared_(squared),
      chunks_(points.count, manifold.cost, manifold.group, 64),
      logs_(points.count * size),
      distances_(points.count),
      factors_(points.count),
      fields_(std::size_t(chunks_.count)) {
  const double coincident = 4 * manifold.resolution(x) * (points.epsilon / kEpsilon);
  chunks_.run([&](Index chunk, Index first, Index count) {
    fields_[std::size_t(chunk)] =
        manifold.log_with_jacobi_fields(count, x, data_.points.from(first), logs_ + first * size);
    for (Index i = first; i < first + count; ++i) {
      const double distance = length(size, log(i));
      distances_[i] = distance > coincident ? distance : 0;
      factors_[i] = squared                 ? data_.weight(i)
                    : distance > coincident ? data_.weight(i) / distance
                                            : 0;
    }
  });
  for (Index i = 0; i < data_.count; ++i) {
    factor_sum_ += factors_[i];
    if (!squared && distances_[i] == 0) kink_weight_ += data_.weight(i);
  }
}

double DistanceHessian::radial_part(Index i, const double* v) const {
  return squared_ || distances_[i] == 0 ? 0 : dot(size, log(i), v) / distances_[i] / distances_[i];
}

void DistanceHessian::apply(const double* v, double* out) {
  checkpoint();
  const Vector sums(chunks_.count * size, 0.0);
  chunks_.run([&](Index chunk, Index first, Index count) {
    double* sum = sums + chunk * size;
    fields_[std::size_t(chunk)]->add_weighted(Derivative::log_in_base, v, factors_ + first, sum);
    for (Index i = first; i < first + count && !squared_; ++i)
      add_scaled(size, -factors_[i] * radial_part(i, v), log(i), sum);
  });
  zero(size, out);
  for (Index chunk = 0; chunk < chunks_.count; ++chunk)
    add_scaled<double>(size, 1, sums + chunk * size, out);
}

void DistanceHessian::solve(double accuracy, double* rest, double* out) {
  // The medians of points on one geodesic fill a piece of it, along which nothing is determined.
  if (!squared_) {
    const Index k = data_.heaviest;
    apply(log(k), out);
    const double bend = dot(size, log(k), out) / distances_[k] / distances_[k];
    if (std::abs(bend) <= 1e-12 * factor_sum_)
      add_scaled(size, -radial_part(k, rest), log(k), rest);
  }
  const auto apply_to = [&](const double* v, double* product) {
    apply(v, product);
    scale(size, 1 / factor_sum_, product, product);
  };
  const auto done = [&] { return length(size, rest) <= accuracy; };
  if (done()) return zero(size, out);
  conjugate_gradients(size, apply_to, [](double*) {}, done, 100 + 10 * size, rest, out);
  if (!done()) throw ProblemFailure("the centre is no strict minimum, so it has no gradient");
  scale(size, 1 / factor_sum_, out, out);
}

void DistanceHessian::pull_back(const double* gradient, double accuracy, double* of_points,
                                double* of_weights) {
  // A median at a data point follows that point.
  if (kink_weight_ > 0) {
    for (Index i = 0; i < data_.count; ++i)
      scale(size, distances_[i] == 0 ? data_.weight(i) / kink_weight_ : 0, gradient,
            of_points + i * size);
    return zero(data_.count, of_weights);
  }
  const Vector rest(size), u(size, 0.0);
  manifold_.gradient_to_frame(1, x_, gradient, rest);
  const double unit = length(size, rest);
  if (unit > 0 && unit < kInfinity) {
    scale<double>(size, 1 / unit, rest, rest);
    solve(accuracy, rest, u);
  }
  scale<double>(size, unit, u, u);
  chunks_.run([&](Index chunk, Index first, Index count) {
    const Vector pulls(count * size);
    for (Index i = first; i < first + count; ++i) {
      combine(size, factors_[i], u, -factors_[i] * radial_part(i, u), log(i),
              pulls + (i - first) * size);
      of_weights[i] = dot(size, log(i), u) / (squared_            ? 1
                                              : distances_[i] > 0 ? distances_[i]
                                                                  : kInfinity);
    }
    fields_[std::size_t(chunk)]->pull_back_log(x_, data_.points.from(first), {pulls, size},
                                               of_points + first * size);
  });
}

}  // namespace rprox
