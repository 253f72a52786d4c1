#pragma once

// Telling whether an answer is the global minimum, and looking further for a centre that is not
// known to be.

#include "solvers/solver.hpp"
#include "terms/point_sum.hpp"

namespace rprox {

// After a run.
bool is_proven_global(const Manifold& manifold, const Term& g, const Term* h,
                      const Monitor& monitor);

// Runs the solver, and sets monitor.outcome.is_global. `h` may be null.
void solve_problem(const Manifold& manifold, const Solver& solver, Index problem, Term& g, Term* h,
                   Monitor& monitor);

// Afsari's radius: a stationary centre with all points closer than this is the global one.
double proof_radius(const Manifold& manifold, Center center);

// After a run that converged to a centre: whether other starts lead to a point of lower cost.
bool find_better_center(const Manifold& manifold, const Solver& solver, Index problem, Term& g,
                        Term* h, Monitor& monitor, double* out);

}  // namespace rprox
