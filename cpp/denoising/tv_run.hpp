#pragma once

// The one loop of total variation. An iteration takes the logs and the exact forces, improves the
// solution of the flat problem that they pose, and moves by it. Fixed points satisfy the optimality
// conditions exactly.

#include "denoising/flat_solver.hpp"

namespace rprox {

// A fidelity that is any smooth term.
class DataTerm {
 public:
  // Sets the pulls and the stiffness of the problem, and returns the value. It may first take back
  // the last move. NaN if the run has to end.
  virtual double evaluate(const TvState& state) = 0;
  // Turns the moves of the flat problem into those to take.
  virtual void accelerate(const TvState& state) = 0;

 protected:
  ~DataTerm() = default;
};

// Where the fluxes of a run start.
enum class FirstFluxes {
  kept,   // as the state has them
  seeded  // along the differences of a start that solves a similar problem
};

struct TvOptions {
  bool takes_single_steps = false;
  FirstFluxes fluxes = FirstFluxes::kept;
  DataTerm* term = nullptr;
};

// From the monitor's start.
void run_tv(const Denoising& problem, TvState& state, Monitor& monitor, TvOptions options);
// The prox of the model's differences at x, from a start and its fluxes, which it replaces. Returns
// its residual.
double find_prox(const GraphSettings& settings, const TvModel& model, const double* x, double step,
                 double tolerance, const double* start, DoubleRow* fluxes, double* out);

// Reports to the monitor, and ends a run that has converged to a cost too large to represent.
bool denoising_done(Monitor& monitor, Judge& judge, const Report& report, Step step = {});

}  // namespace rprox
