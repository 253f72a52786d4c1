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
  MaxConjugate(Index entries, Index width, double weight)
      : size(entries), n(width), weight_(weight) {}

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    sigma *= *shares;
    double sum = 0;
    for (const double* end = f + size; f < end; f += n, y += n, out += n) {
      const double largest = *std::max_element(f, f + n);
      for (Index i = 0; i < n; ++i) out[i] = y[i] + sigma * (f[i] - largest);
      project_on_simplex(n, weight_, out);
      const Index top = std::max_element(out, out + n) - out;
      sum += f[top] + (y[top] - out[top]) / sigma;
    }
    return weight_ * sum;
  }

  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* live) override {
    prox(f, y, sigma, shares, live);
    for (Index i = 0; i < size; ++i) live[i] = live[i] > 0;
    return
        [entries = size, width = n, masks = shared_copy(size, live)](const double* v, double* out) {
          for (const double* mask = *masks; mask < *masks + entries;
               mask += width, v += width, out += width) {
            const double mean = dot(width, mask, v) / std::max(dot(width, mask, mask), 1.0);
            for (Index i = 0; i < width; ++i) out[i] = mask[i] * (v[i] - mean);
          }
        };
  }

 private:
  const Index size, n;
  const double weight_;
};

// The sum of the largest entries of rows of n.
class Max final : public RowTerm {
 public:
  Max(const Manifold& manifold, Index width) : manifold_(manifold), size(manifold.size), n(width) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector axes(gradient ? size : 0, 0.0);
    double sum = 0;
    for (const double* row = x; row < x + size; row += n) {
      const double* top = std::max_element(row, row + n);
      sum += *top;
      if (gradient) axes[top - x] = 1;
    }
    if (gradient) manifold_.gradient_to_frame(1, x, axes.data(), gradient);
    return {sum};
  }

  void prox(const double* x, double step, double* out) override {
    copy(size, x, out);
    for (const double* end = x + size; x < end; x += n, out += n) {
      project_on_simplex(n, step, out);
      const Index top = std::max_element(x, x + n) - x;
      const double level = x[top] - out[top];
      for (Index i = 0; i < n; ++i) out[i] = std::min(x[i], level);
    }
  }

  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.linear; }
  std::unique_ptr<Conjugate> conjugate(double factor, Index) override {
    return std::make_unique<MaxConjugate>(size, n, factor);
  }
  RowForm row_form() const override { return {RowKind::maxima, n}; }

 private:
  const Manifold& manifold_;
  const Index size, n;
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
  return {[&, width = settings.integer("width")](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<Max>(manifold, width)};
  }};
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
