// Smooth losses of the norms of consecutive rows of coordinates, and the plain sum of coordinates.

#include "terms/losses.hpp"

#include "terms/term.hpp"

namespace rprox {
namespace {

class Loss final : public Term, private RowSum {
 public:
  Loss(const Manifold& manifold, RowForm form) : manifold_(manifold), form_(form) {
    offers.rows = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Index width = form_.width;
    const Vector ambient(gradient ? manifold_.size : 0);
    double sum = 0;
    for (Index row = 0, at = 0; at < manifold_.size; ++row, at += width) {
      const double weight = form_.weight_of(row), square = dot(width, x + at, x + at);
      if (form_.kind == RowKind::total) {
        sum += weight * x[at];
        if (gradient) ambient[at] = weight;
        continue;
      }
      sum += weight * loss_value(form_.kind, square, form_.scale);
      if (gradient) {
        scale<double>(width, weight * LossSlopes(form_.kind, square, form_.scale).secant, x + at,
                      ambient + at);
      }
    }
    if (gradient) manifold_.gradient_to_frame(1, x, ambient.data(), gradient);
    return {sum};
  }

  bool is_convex() const override {
    return manifold_.offers.linear && form_.kind <= RowKind::huber;
  }
  RowForm row_form() const override { return form_; }

 private:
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
