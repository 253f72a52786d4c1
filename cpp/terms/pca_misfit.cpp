#include "linalg/products.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "terms/hessian.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

// The least |A|^2 at the published scale |A^T A| = 10, for which the default tolerance is meant.
constexpr double kPublishedSquares = 10;

// g(X) = |X^T A^T A X - diag(targets)|^2 / 2 on the oblique manifold, with the Euclidean gradient
// 2 A^T A X (X^T A^T A X - diag(targets)). Each entry of the misfit errs by epsilon |A X|^2.
// Works through the scores A X, so A^T A is never formed.
class PcaMisfit final : public Term {
 public:
  PcaMisfit(const Manifold& manifold, const double* a, Index samples, const double* targets,
            Index components)
      : manifold_(manifold),
        a_(a),
        targets_(targets),
        m(samples),
        n(manifold.size / components),
        r(components),
        squares_(dot(m * n, a, a)) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector scores(m * r), misfit(r * r), mixed(r * m);
    multiply_rectangular(m, r, n, plain(a_, n), plain(x, r), scores);
    multiply_rectangular(r, r, m, adjoint<double>(scores, r), plain<double>(scores, r), misfit);
    const double gram_norm = length(r * r, misfit);
    for (Index k = 0; k < r; ++k) misfit[k * r + k] -= targets_[k];
    const double squares = dot(r * r, misfit, misfit);
    if (gradient) {
      scale(r * r, 2.0, misfit.data(), misfit.data());
      multiply_rectangular(r, m, r, plain<double>(misfit, r), adjoint<double>(scores, r), mixed);
      const Vector columns(r * n);
      multiply_rectangular(r, n, m, plain<double>(mixed, m), plain(a_, n), columns);
      transpose(r, n, columns, gradient);
      manifold_.drop_normal_parts(1, x, gradient);
    }
    return {0.5 * squares, 4 * kEpsilon * gram_norm * std::sqrt(squares)};
  }

  // The smoothness is the constant of the published runs, adapted to small units.
  Scales scales() const override {
    const double share = squares_ / kPublishedSquares;
    return {0, share * share, 1, 2 * squares_ * std::min(1.0, share)};
  }

 private:
  const Manifold& manifold_;
  const double *a_, *targets_;
  const Index m, n, r;
  const double squares_;  // of A
};

// g(X) = -|A X|^2, with the Euclidean gradient -2 A^T A X.
class NegativeVariance final : public Term {
 public:
  NegativeVariance(const Manifold& manifold, const double* a, Index samples, Index components)
      : manifold_(manifold), a_(a), m(samples), n(manifold.size / components), r(components) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector euclidean(gradient ? n * r : 0);
    const double variance = find_variance(x, euclidean);
    if (gradient) manifold_.gradient_to_frame(1, x, euclidean.data(), gradient);
    return {-variance};
  }

  void add_hessian(Hessian& hessian, double factor) override {
    const Vector gradient(n * r);
    find_variance(hessian.x, gradient);
    hessian.add_euclidean(factor, gradient,
                          [this](const double* v, double* out) { find_variance(v, out); });
  }
  Scales scales() const override { return {0, dot(m * n, a_, a_) / kPublishedSquares, 1}; }

 private:
  // Also the Euclidean gradient, unless that is null.
  double find_variance(const double* x, double* euclidean) const {
    // Each thread keeps its own columns of A in cache.
    const Chunks columns(n, 0.15 * double(m * r), 8, 4);
    const Vector scores(columns.count * r * m);
    columns.run([&](Index chunk, Index first, Index count) {
      const Vector loadings(r * count);
      transpose(count, r, x + first * r, loadings);
      multiply_rectangular(r, m, count, plain<double>(loadings, count), adjoint(a_ + first, n),
                           scores + chunk * r * m);
    });
    for (Index chunk = 1; chunk < columns.count; ++chunk)
      add_scaled<double>(r * m, 1, scores + chunk * r * m, scores);
    const double variance = dot(r * m, scores, scores);
    if (euclidean) {
      scale<double>(r * m, -2, scores, scores);
      columns.run([&](Index, Index first, Index count) {
        const Vector rows(r * count);
        multiply_rectangular(r, count, m, plain<double>(scores, m), plain(a_ + first, n), rows);
        transpose(r, count, rows, euclidean + first * r);
      });
    }
    return variance;
  }

  const Manifold& manifold_;
  const double* a_;
  const Index m, n, r;
};

TermPlan plan_negative_variance(const Manifold& manifold, ProblemSettings& settings) {
  const Index components = settings.integer("components");
  const BatchedArray& a = settings.numbers("A", {-1, manifold.size / components});
  const auto build = [&, components](Index k) {
    return ScaledTerm{1,
                      std::make_unique<NegativeVariance>(manifold, a.at(k), a.core[0], components)};
  };
  return {build, manifold.cost + 0.2 * double(a.core[0] * manifold.size)};
}
const TermRegistration kNegativeVariance{"negative_variance", plan_negative_variance};

TermPlan plan_pca_misfit(const Manifold& manifold, ProblemSettings& settings) {
  const Index components = settings.integer("components");
  const BatchedArray& a = settings.numbers("A", {-1, manifold.size / components});
  const BatchedArray& targets = settings.numbers("targets", {components});
  const auto build = [&, components](Index k) {
    return ScaledTerm{
        1, std::make_unique<PcaMisfit>(manifold, a.at(k), a.core[0], targets.at(k), components)};
  };
  return {build, manifold.cost + 0.2 * double(a.core[0] * manifold.size)};
}
const TermRegistration kPcaMisfit{"pca_misfit", plan_pca_misfit};

}  // namespace
}  // namespace rprox
