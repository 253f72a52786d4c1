#pragma once

// The augmented Lagrangian of f(x) + sum h(F(x)), for multipliers y and penalties sigma. With
// lambda the prox of sigma h* at y + sigma F, its Euclidean gradient is that of f plus J^T lambda.

#include "solvers/smooth/trust_region.hpp"
#include "terms/composite.hpp"

namespace rprox {

// One composite, with the units that the start fixes and the state of its multiplier.
struct Split : Composite {
  explicit Split(const Composite& composite);

  // The norm of a difference of multipliers, as a force on the point.
  double force_between(const double* a, const double* b) const;
  // J v within a Hessian that has aimed at v.
  Operator jacobian(const Hessian& hessian) const;

  std::unique_ptr<Conjugate> conjugate;
  Vector image, y, lambda;           // F and lambda are those of the last point
  Vector rows, shares;               // the norms of the rows of J, and their inverse squares
  Vector columns;                    // the diagonal of J^T diag(shares) J, or zeros
  double slope = 0;                  // of h(F(x)), or 0 for a constraint
  double unit_sigma = 1, sigma = 1;  // a force over a length
};

class Lagrangian final : public Term {
 public:
  // Fixes the units from the neighbourhood of the start. `h` is a sum of composites, or null.
  Lagrangian(const Manifold& space, Term& smooth, Term* h);
  // False if something is not finite at the start.
  bool calibrate(const double* start);

  // Evaluates f and the maps, and leaves the lambdas. False if one is not finite.
  bool visit(const double* x);
  Evaluation evaluate(const double* x, double* gradient) override;
  bool gradient_is_free() const override { return false; }
  void gradient(const double* x, double* out) override;
  void set_accuracy(double accuracy) override { f.set_accuracy(accuracy); }

  const Manifold& manifold;
  Term& f;
  std::vector<Split> splits;
  double length = 1, slope = 1;  // of the whole problem
  double stiffness = 0;          // at the start
  // At the last point:
  Evaluation smooth_part;
  const Vector pull, smooth_gradient;  // the sum of J^T lambda, and that of f

 private:
  // The size of the Hessian of f at x, and of what its Euclidean gradient adds to that.
  double stiffness_at(const double* x);
  void measure_rows(Split& split, const double* start);
  void measure_slope(Split& split, const double* start);

  const Vector last_point_;
  bool has_point_ = false, has_smooth_gradient_ = false;
};

// Its generalised Hessian: that of f + <lambda, F>, plus sigma J^T D J for the derivative D of the
// prox. To be made at the last point.
class LagrangianModel final : public HessianProduct {
 public:
  // `softness` carries the curvature apart from the penalties on to the next model.
  LagrangianModel(Lagrangian& cost, const double* x, double probe, double& softness);

  void apply(const double* v, double* out) override { hessian_.apply(v, out, add_penalties_); }
  void precondition(double* v) override;
  // The curvature jumps at kinks, so this finds the multiple of a step that is best, at most
  // `most`.
  double best_multiple(const double* step, double slope, double most);

 private:
  void add_penalty(const Split& split, double* diagonal);
  void choose_preconditioner(double* diagonal);

  Lagrangian& cost_;
  const Manifold& manifold_;
  Hessian hessian_;
  double& softness_;
  std::vector<Vector> weights_;
  std::vector<Operator> penalties_, jacobians_;
  const Operator add_penalties_;
  Operator turn_apart_;
  Vector scaling_;
};

}  // namespace rprox
