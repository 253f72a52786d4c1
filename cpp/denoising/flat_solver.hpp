#pragma once

// The solvers of the flat problem that a TvState poses.

#include "denoising/tv_judge.hpp"

namespace rprox {

// How well a flat problem is worth solving.
struct FlatGoal {
  double tolerance;  // of the whole run
  bool changes;      // as between the steps of the proximal gradient method
  // Derivatives of the logs are dear, and their errors only slow the loop, which takes exact
  // forces. So they serve until this says that the sites have moved some way.
  bool renews_derivatives;
};

struct FlatStep {
  double cost;
  double work;  // of the forces that the flat problem expects after the moves, along those; or NaN
};

class FlatSolver {
 public:
  virtual ~FlatSolver() = default;

  // Improves the fluxes, and finds the moves. It may destroy the differences and the forces.
  virtual FlatStep advance(const TvState& state, const TvReport& report, FlatGoal goal) = 0;
  // For the judge's next pass.
  virtual FluxRule flux_rule() const { return {}; }
  // If not null, this and the fluxes are transported along the moves.
  virtual const SiteField<double>* carried() const { return nullptr; }
  virtual double step_size() const { return kNaN; }
};

// What the primal-dual method has learnt, which outlasts a change of its precision.
struct PrimalDualSchedule {
  static constexpr double kLongestRound = 1000;

  Index steps = 0;
  double round = 20;  // the steps for one flat problem
};

// Unless it `transports`, it takes the derivative of a log for that of flat space. That errs only
// in the changes of the fluxes of differences that do not vanish.
std::unique_ptr<FlatSolver> make_flat_primal_dual(const Denoising& problem,
                                                  PrimalDualSchedule& schedule, bool in_floats,
                                                  bool transports);
// For first differences of numbers, each with its own norm.
std::unique_ptr<FlatSolver> make_flat_dual(const Denoising& problem);
// For a fidelity that is a term.
std::unique_ptr<FlatSolver> make_whole_prox(const Denoising& problem);
// These two take one step for each call.
std::unique_ptr<FlatSolver> make_flat_newton(const Denoising& problem);
std::unique_ptr<FlatSolver> make_single_steps(const Denoising& problem, TvState& state);

// Infinite where it would need too much memory.
double newton_step_cost(const Denoising& problem);

// For signals of numbers. False if they have not ended the run.
bool solve_line(const SampleSettings& settings, Samples data, double alpha, Monitor& monitor);
bool solve_chain(const Denoising& problem, const TvState& state, Monitor& monitor);

}  // namespace rprox
