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

struct Problem {
  Term& g;
  Term* h;
  Monitor& monitor;
};

// A solver that steps several problems of a batch together. Each thread has its own.
class GroupSolver {
 public:
  virtual ~GroupSolver() = default;
  // How many it takes at a time. That depends on the shapes of a problem alone.
  virtual Index width(const Problem& first, bool calls_python) const = 0;
  virtual void solve(const Problem* problems, Index count, Index width) = 0;
};

using MakeGroupSolver = std::function<std::unique_ptr<GroupSolver>()>;

struct GroupSolverFamily {
  static constexpr const char* noun = "solver";
  using Factory = MakeGroupSolver (*)(const Manifold&, ProblemSettings&);
};
using GroupSolverRegistration = Registration<GroupSolverFamily>;

// The weights on the simplex that maximise offsets.w - w.gram.w / (2 rho), for 1 to 3 cuts with
// the newest last. `gram` is 3 x 3.
void solve_three_cuts(int cuts, const double* offsets, const double* gram, double rho,
                      double* weights);

}  // namespace rprox
