#pragma once

// Each solver starts at monitor.start() and leaves its answer with the monitor.

#include "solvers/monitor.hpp"
#include "terms/grid.hpp"
#include "terms/term.hpp"

namespace rprox {

// With d the distance from p to the trial point T and `step` the step size:
struct StepRule {
  enum Test {
    none,
    model,     // g(T) <= g(p) + <grad g, log T> + beta d^2 / step
    decrease,  // f(T) <= f(p) - beta d^2 / step
  };

  Test test;
  double initial;  // each search starts at min(initial, grow * the last step)
  double shrink, grow, beta;
  bool spectral;  // or at a Barzilai-Borwein length; then `initial` may be 0, for automatic
};

// step_k = initial ratio^(k-1) / k^power
struct Schedule {
  double at(Index k) const;

  double initial, ratio, power;
};

struct BundleSettings {
  double rho, beta;
  bool exact_retraction, exact_transport;
  double retraction_error, transport_error;
  double optimum, growth, power;  // the known-optimum schedule; NaN optimum: none
};

// `h` may be null, which gives the gradient method.
void proximal_gradient(const Manifold& manifold, Term& g, Term* h, const StepRule& rule,
                       Monitor& monitor);
void projected_gradient(const Manifold& manifold, Term& f, Term& constraint, const StepRule& rule,
                        Monitor& monitor);
// For means and medians: Newton-CG where the term has a Hessian, otherwise L-BFGS.
void newton(const Manifold& manifold, Term& f, Monitor& monitor);
void proximal_bundle(const Manifold& manifold, Term& f, const BundleSettings& settings,
                     Monitor& monitor);
void subgradient_descent(const Manifold& manifold, Term& f, const Schedule& schedule,
                         bool normalise, Monitor& monitor);
void cyclic_proximal_point(const Manifold& manifold, Term& f, const Schedule& schedule,
                           Monitor& monitor);
void primal_dual_tv(const Grid& grid, GridData data, double alpha, Monitor& monitor);

// The weights on the simplex that maximise offsets.w - w.gram.w / (2 rho), for 1 to 3 cuts with
// the newest last. `gram` is 3 x 3.
void solve_three_cuts(int cuts, const double* offsets, const double* gram, double rho,
                      double* weights);

}  // namespace rprox
