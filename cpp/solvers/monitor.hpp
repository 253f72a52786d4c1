#pragma once

// Everything that solvers share apart from their steps: stopping, history, the callback and the
// best point so far.

#include <algorithm>
#include <atomic>
#include <functional>
#include <vector>

#include "manifolds/weighted_points.hpp"

namespace rprox {

// The codes are stored in results, so new members go last.
RPROX_ENUM(Status, converged, iteration_limit, time_limit, stalled, non_finite, callback, failed)

// What was not finite.
RPROX_ENUM(Fault, none, value, gradient, prox, step, overflow)

// First those that mean convergence, then the limits, then the two that join others.
RPROX_ENUM(CriterionKind, residual, cost_change, step_length, euclidean_gradient, target,
           max_iterations, time_limit, either, both)

// One entry of a stopping rule in postfix order.
struct Criterion {
  CriterionKind kind;
  double threshold;
};

struct Record {
  double fun, residual;
  double step = kNaN;   // the step size that led here; rho in the bundle method
  double moved = kNaN;  // the length of that step; NaN at the start and after a null step
};

struct Report : Record {
  const double* x;
  const double* gradient = nullptr;
  double value_error = 0;    // differences of `fun` below this mean nothing
  bool at_rounding = false;  // no representable point has a clearly smaller residual
};

struct Outcome {
  Status status = Status::failed;
  Fault fault = Fault::none;
  Index iterations = 0, evaluations = 0;
  double fun = kNaN, residual = kInfinity;
  Criterion criterion{CriterionKind::residual, 0};  // the one that ended the run
  double measured = kNaN;                           // what it saw
};

// What another thread may see of a run.
struct Progress {
  std::atomic<Index> count{0};
  std::atomic<double> residual{kNaN}, tolerance{0};
};

// Shared by the problems of a batch.
struct Supervision {
  std::vector<Criterion> criteria;
  double start_time = 0;
  bool start_is_given = true;
  // Returns true to stop.
  std::function<bool(Index problem, Index iteration, const Report&)> callback;
  Progress* progress = nullptr;
};

class Monitor {
 public:
  // `x` holds the start, and from then on the point to return. `history` may be null.
  Monitor(const Manifold& manifold, const Supervision& supervision, Index problem, double* x,
          std::vector<Record>* history);

  // To be called at the start and after each iteration.
  bool done(const Report& report);
  // Makes this the point to return.
  void keep(const Report& report);
  void abandon(Status status, Fault fault = Fault::none);

  // Starts the wait for a stall afresh.
  void note_progress() { last_progress_ = outcome.iterations; }

  const double* start() const { return x_; }
  // Whether the start is the solver's own, and the limits leave room for so many more passes.
  bool may_improve_start(Index passes) const;
  // False if the stopping rule has only limits.
  bool seeks_convergence() const { return seeks_convergence_; }
  // The tightest residual that the stopping rule asks for, or 0.
  double tolerance() const { return tolerance_ * residual_unit_; }
  // Data in small units make every residual small, so the tolerance shrinks with them.
  void adopt_units(const Evaluation& evaluation);
  void adopt_cost_unit(double size) { residual_unit_ = cost_unit = std::min(size, 1.0); }
  // A length as a residual, for those that count lengths and gradients together.
  double length_as_residual(double length) const { return length / length_unit_ * residual_unit_; }
  double cost_as_residual(double cost) const { return cost / length_unit_; }
  // The gradient error that leaves that residual meaningful.
  double accuracy() const {
    return tolerance_ > 0 ? std::clamp(0.1 * tolerance_, 1e-13, 1e-9) : 1e-10;
  }

  // The run stalls after this many iterations, and a quarter of those done, without progress.
  // Negative: never.
  Index stall_window = 50;
  double progress_factor = 0.99;  // a residual this much lower is progress
  double cost_unit = 1;           // below 1 if the data make the whole cost small
  Outcome outcome;

 private:
  struct Verdict {
    bool met;
    Criterion by;
    double measured;
    bool converged() const { return met && by.kind < CriterionKind::max_iterations; }
  };

  Verdict judge(std::size_t& end, const Report& report) const;
  double measure(CriterionKind kind, const Report& report) const;
  bool has_stalled(const Report& report);

  const Manifold& manifold_;
  const Supervision& supervision_;
  Index problem_;
  double* x_;
  std::vector<Record>* history_;
  double tolerance_ = 0, length_unit_ = 1, residual_unit_ = 1;
  bool seeks_convergence_ = false, started_ = false;
  double previous_fun_ = kNaN, last_progress_fun_ = kInfinity, last_progress_residual_ = kInfinity;
  Index last_progress_ = 0;
};

}  // namespace rprox
