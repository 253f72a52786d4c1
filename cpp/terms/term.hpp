#pragma once

#include <functional>
#include <vector>

#include "manifolds/weighted_points.hpp"

namespace rprox {

// A summand of one problem's objective. Gradients are in frame coordinates. The Python layer
// knows what each term offers, so the defaults that throw are not reached through it.
class Term {
 public:
  virtual ~Term() = default;

  // `gradient` may be null.
  virtual Evaluation evaluate(const double* x, double* gradient) = 0;
  // False if the gradient costs enough to be left out at points that may be rejected.
  virtual bool gradient_is_free() const { return true; }
  // The gradient at a point that was just evaluated without it.
  virtual void gradient(const double* x, double* out) { evaluate(x, out); }

  virtual void prox(const double* x, double step, double* out);
  // The term as a sum of pieces that each have a prox.
  virtual Index pieces() const { return 1; }
  virtual void prox_piece(Index, const double* x, double step, double* out) { prox(x, step, out); }

  // The gradient error that the solver can live with.
  virtual void set_accuracy(double) {}
  // A Lipschitz constant of the gradient of a nonconvex term, or 0.
  virtual double nonconvex_smoothness() const { return 0; }
  // See DistanceSum.
  virtual bool keep_hessian() { return false; }
  virtual void hessian(const double* v, double* out);
  virtual void start(double* out);
  // The closest point at which the term has a kink, as of the last evaluation, or null.
  virtual const double* nearest_kink() const { return nullptr; }
};

using TermPointer = std::unique_ptr<Term>;

struct ScaledTerm {
  double scale;
  TermPointer term;
};

TermPointer make_sum(const Manifold& manifold, std::vector<ScaledTerm> parts);
TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, bool squared);
TermPointer make_l1(const Manifold& manifold);
TermPointer make_ball(const Manifold& manifold, const double* center, double radius);

// Half the squared misfit of X^T A^T A X to diag(targets), on the oblique manifold.
TermPointer make_pca_misfit(const Manifold& manifold, const double* a, Index samples,
                            const double* targets, Index components);

// Problems 1 and 2 of Ferreira, Louzeiro and Prudente; a, b, c and d have one entry a coordinate.
TermPointer make_orthant_problem(const Manifold& manifold, bool exponential, const double* a,
                                 const double* b, const double* c, const double* d);

// With t = log det X: k0 t + k1 t^2 + k2 t^4 + k3 log(exp(k4 t) + k5).
TermPointer make_log_det(Index n, const double* k);

// A user's functions, in ambient coordinates.
struct Callbacks {
  std::function<double(const double* x)> value;
  std::function<void(const double* x, double* out)> gradient;
  std::function<void(const double* x, double step, double* out)> prox;
  bool euclidean = false;
};

TermPointer make_callback_term(const Manifold& manifold, Callbacks callbacks);

}  // namespace rprox
