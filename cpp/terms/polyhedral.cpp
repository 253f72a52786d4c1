// The largest coordinate, and bounds on each. Their proxes are those of Euclidean space.

#include "linalg/level1.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

// Replaces u by its projection on the simplex whose entries add up to `mass`.
void project_on_simplex(Index size, double mass, double* u) {
  const double largest = *std::max_element(u, u + size);
  for (Index i = 0; i < size; ++i) u[i] -= largest;
  // Each round leaves out the entries below the last level, which only rises.
  double level = -mass;
  for (double last = -kInfinity; level > last;) {
    double sum = -mass, count = 0;
    for (Index i = 0; i < size; ++i) {
      if (u[i] >= level) sum += u[i], ++count;
    }
    last = std::exchange(level, std::max(level, sum / count));
  }
  for (Index i = 0; i < size; ++i) u[i] = std::max(u[i] - level, 0.0);
}

class MaxConjugate final : public Conjugate {
 public:
  MaxConjugate(Index entries, double weight) : size(entries), weight_(weight) {}

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    sigma *= *shares;
    const double largest = *std::max_element(f, f + size);
    for (Index i = 0; i < size; ++i) out[i] = y[i] + sigma * (f[i] - largest);
    project_on_simplex(size, weight_, out);
    const Index top = std::max_element(out, out + size) - out;
    return weight_ * (f[top] + (y[top] - out[top]) / sigma);
  }

  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* live) override {
    prox(f, y, sigma, shares, live);
    double count = 0;
    for (Index i = 0; i < size; ++i) count += live[i] = live[i] > 0;
    return [n = size, count, mask = shared_copy(size, live)](const double* v, double* out) {
      const double mean = count > 0 ? dot(n, *mask, v) / count : 0;
      for (Index i = 0; i < n; ++i) out[i] = (*mask)[i] * (v[i] - mean);
    };
  }

 private:
  const Index size;
  const double weight_;
};

class Max final : public RowTerm {
 public:
  explicit Max(const Manifold& manifold) : manifold_(manifold), size(manifold.size) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const double* top = std::max_element(x, x + size);
    if (gradient) {
      const Vector axis(size, 0.0);
      axis[top - x] = 1;
      manifold_.gradient_to_frame(1, x, axis.data(), gradient);
    }
    return {*top};
  }

  void prox(const double* x, double step, double* out) override {
    copy(size, x, out);
    project_on_simplex(size, step, out);
    const Index top = std::max_element(x, x + size) - x;
    const double level = x[top] - out[top];
    for (Index i = 0; i < size; ++i) out[i] = std::min(x[i], level);
  }

  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.linear; }
  std::unique_ptr<Conjugate> conjugate(double factor, Index) override {
    return std::make_unique<MaxConjugate>(size, factor);
  }
  RowForm row_form() const override { return {RowKind::maxima, size}; }

 private:
  const Manifold& manifold_;
  const Index size;
};

class BoundsConjugate final : public Conjugate {
 public:
  BoundsConjugate(Index entries, const double* lower, const double* upper)
      : size(entries), lower_(lower), upper_(upper) {
    is_separable_constraint = true;
  }

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    for (Index i = 0; i < size; ++i) {
      const double own = sigma * shares[i];
      out[i] = std::max(y[i] + own * (f[i] - upper_[i]), 0.0) +
               std::min(y[i] + own * (f[i] - lower_[i]), 0.0);
    }
    return 0;
  }

  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* diagonal) override {
    prox(f, y, sigma, shares, diagonal);
    for (Index i = 0; i < size; ++i) diagonal[i] = diagonal[i] != 0 || lower_[i] == upper_[i];
    return {};
  }

 private:
  const Index size;
  const double *lower_, *upper_;
};

class Bounds final : public RowTerm {
 public:
  Bounds(const Manifold& manifold, const double* lower, const double* upper)
      : size(manifold.size), is_flat_(manifold.offers.linear), lower_(lower), upper_(upper) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    if (gradient) zero(size, gradient);
    // A step along the boundary may round to just outside.
    for (Index i = 0; i < size; ++i) {
      const double slack = 4 * kEpsilon * std::abs(x[i]);
      if (x[i] + slack < lower_[i] || x[i] - slack > upper_[i]) return {kInfinity};
    }
    return {0};
  }

  void prox(const double* x, double, double* out) override {
    for (Index i = 0; i < size; ++i) out[i] = std::clamp(x[i], lower_[i], upper_[i]);
  }

  Scales scales() const override { return {0, 0, 0}; }
  bool is_convex() const override { return is_flat_; }
  std::unique_ptr<Conjugate> conjugate(double factor, Index) override {
    if (factor == 0) return nullptr;
    return std::make_unique<BoundsConjugate>(size, lower_, upper_);
  }
  RowForm row_form() const override { return {RowKind::bounds, 1, 1, nullptr, 1, lower_, upper_}; }

 private:
  const Index size;
  const bool is_flat_;
  const double *lower_, *upper_;
};

TermPlan plan_max(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray& weight = settings.numbers("weight");
  return {[&](Index k) { return ScaledTerm{*weight.at(k), std::make_unique<Max>(manifold)}; }};
}
const TermRegistration kMax{"max", plan_max};

TermPlan plan_bounds(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray &lower = settings.numbers("lower", {manifold.size}),
                     &upper = settings.numbers("upper", {manifold.size});
  return {[&](Index k) {
    return ScaledTerm{1, std::make_unique<Bounds>(manifold, lower.at(k), upper.at(k))};
  }};
}
const TermRegistration kBounds{"bounds", plan_bounds};

}  // namespace
}  // namespace rprox
