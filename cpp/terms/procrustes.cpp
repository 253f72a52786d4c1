// The sum of w d^2(Q A Q^T, B) / 2 over pairs of SPD matrices, as a function of the square Q. With
// G the Euclidean gradient of a summand in P = Q A Q^T, that in Q is 2 G Q A.

#include "linalg/products.hpp"
#include "manifolds/weighted_points.hpp"
#include "runtime/parallel.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

class Procrustes final : public Term, private Preconditioner {
 public:
  Procrustes(const Manifold& stiefel, const Manifold& matrices, Index rows, const WeightedPoints& a,
             const double* b, const double* softness)
      : stiefel_(stiefel),
        matrices_(matrices),
        n(rows),
        a_(a),
        b_(b),
        softness_(softness),
        last_(n * n) {
    offers.preconditioner = this;
  }

  Evaluation evaluate(const double* q, double* gradient) override {
    const Index size = n * n, count = a_.count;
    copy(size, q, last_.data());
    const Vector halves(count * size), turned(count * size), logs(count * size),
        pulls(count * size);
    for (Index k = 0; k < count; ++k) {
      checkpoint();
      multiply_rectangular(n, n, n, plain(q, n), plain(a_.points[k], n), halves + k * size);
      multiply_rectangular(n, n, n, plain<double>(halves + k * size, n), adjoint(q, n),
                           turned + k * size);
      symmetrise<double>(n, turned + k * size);
    }
    Chunks(count, matrices_.cost, matrices_.group).run([&](Index, Index first, Index used) {
      const Index at = first * size;
      matrices_.log(used, {turned + at, size}, {b_ + at, size}, logs + at);
      matrices_.gradient_from_frame(used, {turned + at, size}, {logs + at, size}, pulls + at);
    });
    Evaluation sum;
    const Vector ambient(size, 0.0), part(size);
    for (Index k = 0; k < count; ++k) {
      const double weight = a_.weight(k), distance = length(size, logs + k * size);
      if (weight == 0) continue;
      checkpoint();
      sum.value += 0.5 * weight * distance * distance;
      sum.value_error += weight * distance * matrices_.resolution(turned + k * size);
      multiply_rectangular(n, n, n, plain<double>(pulls + k * size, n),
                           plain<double>(halves + k * size, n), part);
      add_scaled<double>(size, -2 * weight, part, ambient);
    }
    if (gradient) stiefel_.gradient_to_frame(1, q, ambient.data(), gradient);
    return sum;
  }

  // Scales the turn in each plane of two axes.
  void precondition(double* v) const override {
    const Vector turn(n * n);
    multiply_rectangular(n, n, n, adjoint<double>(last_, n), plain<double>(v, n), turn);
    for (Index k = 0; k < n * n; ++k) turn[k] *= softness_[k];
    multiply_rectangular(n, n, n, plain<double>(last_, n), plain<double>(turn, n), v);
  }

 private:
  const Manifold &stiefel_, &matrices_;
  const Index n;
  const WeightedPoints a_;
  const double *b_, *softness_;
  const Vector last_;
};

// Python has checked the matrices.
TermPlan plan_procrustes(const Manifold& manifold, ProblemSettings& settings) {
  const ManifoldPointer matrices = settings.manifold("matrices");
  const Index n = settings.integer("n"), count = settings.integer("count");
  const BatchedArray &a = settings.numbers("A", {count, n, n}),
                     &b = settings.numbers("B", {count, n, n}),
                     &weights = settings.numbers("shares", {count}),
                     &softness = settings.numbers("softness", {n, n});
  const auto build = [=, &manifold, &a, &b, &weights, &softness](Index k) {
    const WeightedPoints from({a.at(k), n * n}, count, weights.at(k), kEpsilon);
    return ScaledTerm{
        1, std::make_unique<Procrustes>(manifold, *matrices, n, from, b.at(k), softness.at(k))};
  };
  return {build, 2 * double(count) * matrices->cost};
}
const TermRegistration kProcrustes{"procrustes", plan_procrustes};

}  // namespace
}  // namespace rprox
