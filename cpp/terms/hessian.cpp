#include "terms/hessian.hpp"

#include "runtime/call.hpp"
#include "terms/term.hpp"

namespace rprox {

Operator covariant_derivative(const Manifold& manifold, const double* x, double probe,
                              Operator field, const double* at_x) {
  const Index size = manifold.size;
  return [&manifold, x, probe, field, size, base = shared_copy(at_x ? size : 0, at_x)](
             const double* v, double* out) {
    const Vector move(size), point(size), there(size), behind(size);
    const auto pull_back = [&](double step, double* result) {
      scale(size, step, v, move.data());
      manifold.move(x, move, point);
      field(point, there);
      manifold.transport(1, point.data(), x, there.data(), 1, result);
    };
    const double step = probe > 0 ? probe / manifold.norm_at(x, v) : 1;
    if (!(step < kInfinity)) return zero(size, out);
    pull_back(step, out);
    if (*base) return combine(size, 1 / step, out, -1 / step, *base, out);
    pull_back(-step, behind);
    combine(size, 0.5 / step, out, -0.5 / step, behind, out);
  };
}

void Term::add_hessian(Hessian& hessian, double factor) {
  const Vector gradient(hessian.manifold.size);
  evaluate(hessian.x, gradient);
  const auto field = [this](const double* x, double* out) { evaluate(x, out); };
  hessian.add_riemannian(
      factor, covariant_derivative(hessian.manifold, hessian.x, hessian.probe, field, gradient));
}

Hessian::Hessian(const Manifold& space, const double* point, double probe_length)
    : manifold(space),
      x(point),
      probe(probe_length),
      euclidean_gradient(space.size, 0.0),
      direction_(space.size),
      product_(space.size),
      part_(space.size) {}

void Hessian::add_euclidean(double factor, const double* gradient, Operator product) {
  add_scaled<double>(manifold.size, factor, gradient, euclidean_gradient);
  has_euclidean_gradient_ = true;
  if (product) euclidean_.emplace_back(factor, std::move(product));
}

void Hessian::add_riemannian(double factor, Operator product) {
  riemannian_.emplace_back(factor, std::move(product));
}

// The nearby point is off the manifold only by the square of the probe, which is rounding.
Operator Hessian::derivative_of(Operator function, Index width, const double* value_at_x) const {
  return
      [this, function, width, base = shared_copy(width, value_at_x)](const double* u, double* out) {
        if (!(step_ < kInfinity)) return zero(width, out);
        const Vector nearby(manifold.size);
        combine(manifold.size, 1, x, step_, u, nearby);
        function(nearby, out);
        for (Index i = 0; i < width; ++i) out[i] = (out[i] - (*base)[i]) / step_;
      };
}

void Hessian::prepare() {
  constexpr double kCentralProbe = 1e-5;
  if (std::exchange(is_prepared_, true) || !has_euclidean_gradient_) return;
  weingarten_ = manifold.weingarten(x, euclidean_gradient);
  if (weingarten_) return;
  const auto field = [this](const double* point, double* out) {
    manifold.gradient_to_frame(1, point, euclidean_gradient.data(), out);
  };
  const double length = kCentralProbe * std::min(manifold.longest_step(), 1.0);
  add_riemannian(1, covariant_derivative(manifold, x, length, field));
}

const double* Hessian::aim(const double* v) {
  step_ = probe > 0 ? probe / manifold.norm_at(x, v) : 1;
  manifold.from_frame(1, x, v, direction_);
  return direction_;
}

void Hessian::apply(const double* v, double* out, const Operator& extra) {
  checkpoint();
  prepare();
  const Index size = manifold.size;
  if (has_euclidean_gradient_) {
    aim(v);
    zero<double>(size, product_);
    for (const auto& [factor, product] : euclidean_) {
      product(direction_, part_);
      add_scaled<double>(size, factor, part_, product_);
    }
    if (weingarten_) weingarten_(direction_, product_);
    if (extra) extra(direction_, product_);
    manifold.gradient_to_frame(1, x, product_.data(), out);
  } else {
    zero(size, out);
  }
  for (const auto& [factor, product] : riemannian_) {
    product(v, part_);
    add_scaled<double>(size, factor, part_, out);
  }
}

}  // namespace rprox
