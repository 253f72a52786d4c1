// The smooth objectives of the papers' experiments.

#include "linalg/cholesky.hpp"
#include "runtime/buffer.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

struct ValueAndSlope {
  double value, slope;
};

// log(exp(t) + b) and its derivative, without overflow.
ValueAndSlope soft_maximum(double t, double b) {
  const double u = t - std::log(b), small = std::exp(-std::abs(u));
  return {std::log(b) + std::max(u, 0.0) + std::log1p(small), (u > 0 ? 1 : small) / (1 + small)};
}

// Problems 1 and 2 of Ferreira, Louzeiro and Prudente; a, b, c and d have one entry a coordinate.
class OrthantProblem final : public Term {
 public:
  OrthantProblem(Index n, bool exponential, const double* a, const double* b, const double* c,
                 const double* d)
      : n_(n), exponential_(exponential), a_(a), b_(b), c_(c), d_(d) {}

  // Frame coordinates are derivatives with respect to t = log x.
  Evaluation evaluate(const double* x, double* gradient) override {
    Evaluation sum;
    for (Index i = 0; i < n_; ++i) {
      const double t = std::log(x[i]);
      double curved, rest, slope;
      if (exponential_) {
        curved = -a_[i] * std::exp(-b_[i] * x[i]);
        rest = (c_[i] * t + d_[i]) * t;
        slope = -curved * b_[i] * x[i] + 2 * c_[i] * t + d_[i];
      } else {
        const ValueAndSlope soft = soft_maximum(d_[i] * t, b_[i]);
        curved = a_[i] * soft.value;
        rest = -c_[i] * t;
        slope = a_[i] * d_[i] * soft.slope - c_[i];
      }
      sum.value += curved + rest;
      sum.value_error += kEpsilon * (std::abs(curved) + std::abs(rest));
      if (gradient) gradient[i] = slope;
    }
    return sum;
  }

 private:
  Index n_;
  bool exponential_;
  const double *a_, *b_, *c_, *d_;
};

// With t = log det X: k0 t + k1 t^2 + k2 t^4 + k3 log(exp(k4 t) + k5).
class LogDet final : public Term {
 public:
  LogDet(Index n, const double* coefficients) : n_(n), k(coefficients) {}

  // The gradient of log det X is X, which is the identity in the frame.
  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector l(n_ * n_), inverse(n_ * n_);
    cholesky_with_inverse<double>(n_, x, l, inverse);
    double t = 0;
    for (Index i = 0; i < n_; ++i) t += 2 * std::log(l[i * n_ + i]);
    const ValueAndSlope soft = soft_maximum(k[4] * t, k[5]);
    const double slope = k[0] + t * (2 * k[1] + 4 * k[2] * t * t) + k[3] * k[4] * soft.slope;
    if (gradient) {
      zero(n_ * n_, gradient);
      for (Index i = 0; i < n_; ++i) gradient[i * n_ + i] = slope;
    }
    return {t * (k[0] + t * (k[1] + k[2] * t * t)) + k[3] * soft.value,
            kEpsilon * double(n_) * std::abs(slope)};
  }

 private:
  Index n_;
  const double* k;
};

TermPlan plan_orthant_problem(const Manifold& manifold, ProblemSettings& settings) {
  const Index n = manifold.size;
  const BatchedArray& parameters = settings.numbers("parameters", {4, n});
  return {[&parameters, n, exponential = settings.flag("exponential")](Index k) {
    const double* p = parameters.at(k);
    return ScaledTerm{
        1, std::make_unique<OrthantProblem>(n, exponential, p, p + n, p + 2 * n, p + 3 * n)};
  }};
}
const TermRegistration kOrthantProblem{"orthant_problem", plan_orthant_problem};

TermPlan plan_log_det(const Manifold&, ProblemSettings& settings) {
  const BatchedArray& coefficients = settings.numbers("parameters", {6});
  return {[&coefficients, n = settings.integer("n")](Index k) {
    return ScaledTerm{1, std::make_unique<LogDet>(n, coefficients.at(k))};
  }};
}
const TermRegistration kLogDet{"log_det", plan_log_det};

}  // namespace
}  // namespace rprox
