#include <optional>

#include "linalg/vectors.hpp"
#include "terms/stiefel_prox.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

// The sum of the norms of consecutive groups of coordinates: rows, or single entries. Its prox is
// that of flat space or, with `frame_columns`, that of the Stiefel manifold.
class GroupNorms final : public Term {
 public:
  GroupNorms(const Manifold& manifold, Index width, Index frame_columns)
      : manifold_(manifold), size(manifold.size), width_(width) {
    if (frame_columns > 0) on_frames_.emplace(size / frame_columns, frame_columns, width > 1);
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    if (width_ == 1) return {manifold_.Manifold::l1_norm(x, gradient)};
    const Vector directions(gradient ? size : 0);
    double sum = 0;
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at);
      sum += norm;
      for (Index i = at; gradient && i < at + width_; ++i)
        directions[i] = norm > 0 ? x[i] / norm : 0;
    }
    if (gradient) manifold_.gradient_to_frame(1, x, directions.data(), gradient);
    return {sum};
  }

  void prox(const double* x, double step, double* out) override {
    if (on_frames_) {
      throw std::invalid_argument(
          "on Stiefel, the prox has no closed form; proximal_gradient takes it in the tangent "
          "space");
    }
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at);
      norm > step ? scale(width_, 1 - step / norm, x + at, out + at) : zero(width_, out + at);
    }
  }

  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.linear; }

  bool has_tangent_prox() const override { return on_frames_.has_value(); }
  bool tangent_prox(const double* x, const double* v, double step, double* out) override {
    return on_frames_->step(x, v, step, out);
  }

  double l1_weight() const override { return on_frames_ && width_ == 1; }
  bool prox_kept_zeros() const override { return on_frames_->kept_zeros; }
  void add_prox_curvature(double weight, const double* s, double* y) const override {
    on_frames_->add_curvature(weight, s, y);
  }

 private:
  const Manifold& manifold_;
  const Index size, width_;
  std::optional<StiefelProx> on_frames_;
};

TermPlan plan_group_norms(const Manifold& manifold, ProblemSettings& settings) {
  return {[&manifold, &weight = settings.numbers("weight"), width = settings.integer("width"),
           columns = settings.integer("frame_columns")](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<GroupNorms>(manifold, width, columns)};
  }};
}
const TermRegistration kGroupNorms{"group_norms", plan_group_norms};

}  // namespace
}  // namespace rprox
