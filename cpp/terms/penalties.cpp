#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

class L1 final : public RowTerm {
 public:
  explicit L1(const Manifold& manifold) : manifold_(manifold) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    return {manifold_.l1_norm(x, gradient)};
  }
  void prox(const double* x, double step, double* out) override { manifold_.l1_prox(x, step, out); }
  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.convex_l1; }
  std::unique_ptr<Conjugate> conjugate(double factor, Index size) override {
    return make_norms_conjugate(size, {RowKind::norms, 1, factor});
  }
  RowForm row_form() const override { return {RowKind::norms}; }

 private:
  const Manifold& manifold_;
};

class Ball final : public ProxTerm {
 public:
  Ball(const Manifold& manifold, const double* center, double radius)
      : manifold_(manifold), center_(center), radius_(radius) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    if (gradient) zero(manifold_.size, gradient);
    // The slack keeps a projected point inside despite rounding.
    const double excess = manifold_.distance(center_, x) - radius_ * (1 + 1e-12);
    const bool inside =
        excess <= 0 || excess <= 16 * (manifold_.resolution(x) + manifold_.resolution(center_));
    return {inside ? 0 : kInfinity};
  }

  void prox(const double* x, double, double* out) override {
    copy(manifold_.size, x, out);
    // Repeated because the error of a long way in can exceed the slack.
    const Vector outside(manifold_.size);
    for (int round = 0; round < 3; ++round) {
      const double distance = manifold_.distance(center_, out);
      if (distance <= radius_ * (round == 0 ? 1 : 1 + 1e-12)) return;
      copy(manifold_.size, out, outside.data());
      manifold_.geodesic(center_, outside, radius_ / distance, out);
    }
  }

  Scales scales() const override { return {0, 0, 0}; }
  bool is_convex() const override { return manifold_.is_hadamard(); }

 private:
  const Manifold& manifold_;
  const double* center_;
  double radius_;
};

TermPlan plan_l1(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray& weight = settings.numbers("weight");
  return {[&](Index k) { return ScaledTerm{*weight.at(k), std::make_unique<L1>(manifold)}; }};
}
const TermRegistration kL1{"l1", plan_l1};

TermPlan plan_ball(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray &center = settings.point("center"), &radius = settings.numbers("radius");
  return {[&](Index k) {
    return ScaledTerm{1, std::make_unique<Ball>(manifold, center.at(k), *radius.at(k))};
  }};
}
const TermRegistration kBall{"ball", plan_ball};

}  // namespace
}  // namespace rprox
