#pragma once

#include "solvers/monitor.hpp"
#include "terms/term.hpp"

namespace rprox {

// Minimises g + h for one problem of a batch. It takes its start from the monitor and leaves
// its answer there. `h` may be null.
using Solver = std::function<void(Index problem, Term& g, Term* h, Monitor& monitor)>;

struct SolverFamily {
  static constexpr const char* noun = "solver";
  using Factory = Solver (*)(const Manifold&, ProblemSettings&);
};
using SolverRegistration = Registration<SolverFamily>;

// The weights on the simplex that maximise offsets.w - w.gram.w / (2 rho), for 1 to 3 cuts with
// the newest last. `gram` is 3 x 3.
void solve_three_cuts(int cuts, const double* offsets, const double* gram, double rho,
                      double* weights);

}  // namespace rprox
