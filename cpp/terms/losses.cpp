// Smooth losses of the norms of consecutive rows of coordinates, and the plain sum of coordinates.

#include "terms/losses.hpp"

#include "terms/hessian.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

class Loss final : public Term, private RowSum {
 public:
  Loss(const Manifold& manifold, RowForm form) : manifold_(manifold), form_(form) {
    offers.rows = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector ambient(gradient ? manifold_.size : 0);
    const double sum = sum_rows(x, ambient);
    if (gradient) manifold_.gradient_to_frame(1, x, ambient.data(), gradient);
    return {sum};
  }

  void add_hessian(Hessian& hessian, double factor) override {
    const Vector gradient(manifold_.size);
    sum_rows(hessian.x, gradient);
    hessian.add_euclidean(factor, gradient, [this, x = hessian.x](const double* v, double* out) {
      for (Index row = 0, at = 0, n = form_.width; at < manifold_.size; ++row, at += n) {
        const double square = dot(n, x + at, x + at);
        const double weight = form_.kind == RowKind::total ? 0 : form_.weight_of(row);
        const LossSlopes loss(form_.kind, square, form_.scale);
        const double radial =
            square > 0 ? (loss.curvature - loss.secant) * dot(n, x + at, v + at) / square : 0;
        combine(n, weight * loss.secant, v + at, weight * radial, x + at, out + at);
      }
    });
  }

  bool is_convex() const override {
    return manifold_.offers.linear && form_.kind <= RowKind::huber;
  }
  RowForm row_form() const override { return form_; }

 private:
  // Unless `ambient` is null, it gets the Euclidean gradient.
  double sum_rows(const double* x, double* ambient) const {
    const Index width = form_.width;
    double sum = 0;
    for (Index row = 0, at = 0; at < manifold_.size; ++row, at += width) {
      const double weight = form_.weight_of(row), square = dot(width, x + at, x + at);
      if (form_.kind == RowKind::total) {
        sum += weight * x[at];
        if (ambient) ambient[at] = weight;
        continue;
      }
      sum += weight * loss_value(form_.kind, square, form_.scale);
      if (ambient) {
        scale<double>(width, weight * LossSlopes(form_.kind, square, form_.scale).secant, x + at,
                      ambient + at);
      }
    }
    return sum;
  }

  const Manifold& manifold_;
  const RowForm form_;
};

TermPlan plan_loss(const Manifold& manifold, ProblemSettings& settings) {
  const Index width = settings.integer("width");
  return {[&manifold, width, kind = settings.choice<RowKind>("loss"),
           &weight = settings.numbers("weight"), &scale = settings.numbers("loss_scale"),
           factors = settings.optional_numbers("factors", {manifold.size / width})](Index k) {
    const RowForm form{kind, width, *weight.at(k), factors ? factors->at(k) : nullptr,
                       *scale.at(k)};
    return ScaledTerm{1, std::make_unique<Loss>(manifold, form)};
  }};
}
const TermRegistration kLoss{"loss", plan_loss};

}  // namespace
}  // namespace rprox
