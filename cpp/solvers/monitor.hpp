#pragma once

// Everything that solvers share apart from their steps and their judges: the start, the stopping
// rule, history, the callback and the best point so far.

#include <algorithm>
#include <atomic>
#include <functional>
#include <vector>

#include "solvers/judges/judge.hpp"
#include "terms/term.hpp"

namespace rprox {

// The codes are stored in results, so new members go last.
RPROX_ENUM(Status, converged, iteration_limit, time_limit, stalled, non_finite, callback, failed,
           infeasible, unbounded)

// What was not finite, or why a run stalled. `edge` is that of a cone, where a run may converge
// too.
RPROX_ENUM(Fault, none, value, gradient, prox, step, overflow, cut_locus, edge)

// First those that mean convergence, then the limits, then the two that join others. `tolerance`
// is the argument `tol`: a residual that adaptive methods take relative to the objective's scale.
RPROX_ENUM(CriterionKind, residual, tolerance, cost_change, step_length, euclidean_gradient, target,
           max_iterations, time_limit, either, both)

// One entry of a stopping rule in postfix order.
struct Criterion {
  CriterionKind kind;
  double threshold;
};

// How a solver came to a point.
struct Step {
  double size = kNaN;   // rho in the bundle method
  double moved = kNaN;  // NaN at the start and after a null step
};

struct Record {
  double fun, residual;
  Step step;
};

struct Outcome {
  Status status = Status::failed;
  Fault fault = Fault::none;
  Index iterations = 0, evaluations = 0;
  double fun = kNaN, residual = kInfinity, value_error = 0, farthest = kInfinity;
  Criterion criterion{CriterionKind::residual, 0};  // the one that ended the run
  double measured = kNaN;                           // what it saw
  bool is_global = false;
  bool handed_over = false;  // to a second solver
  double violation = 0;
  std::vector<double> multipliers;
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
  // Returns true to stop.
  std::function<bool(Index problem, Index iteration, const Report&)> callback;
  bool callback_sees_start = false;
  bool takes_second_look = false;  // see second_look.hpp
  Progress* progress = nullptr;
};

// A given point, or else the one that a term suggests. It is written anew for each attempt.
struct Start {
  const double* point;
  Term* term = nullptr;
};

inline constexpr Index kNeverStalls = -1;

class Monitor {
 public:
  // `answer` gets the point to return. `history` may be null.
  Monitor(const Manifold& manifold, const Supervision& supervision, Index problem, Start start,
          double* answer, std::vector<Record>* history = nullptr);

  void write_start(double* out);
  // Whether the start is the solver's own, and the limits leave room for so many more passes.
  bool may_improve_start(Index passes) const;
  bool has_room_for(Index iterations) const {
    return double(outcome.iterations + iterations) <= limit(CriterionKind::max_iterations);
  }
  bool chose_start() const { return !start_.point; }
  // False too for a point that a solver starts from by its own choice.
  bool is_given_start() const { return start_.point && !has_own_start_; }
  // Whether the start was known to be a global minimum, and the answer costs no more.
  bool kept_global_start() const;

  // To be called at the start and after each iteration, with the judge's latest report.
  bool done(Judge& judge, const Report& report, Step step = {}, bool is_last_chance = false);
  // In place of `done`, for an iteration that needs no judge. False if something wants to see it.
  bool pass_unseen();
  // Makes this the point to return.
  void keep(const Report& report);
  void abandon(Status status, Fault fault = Fault::none);
  // Lets `run` begin at this point in place of its own start.
  void start_from(const double* point, const std::function<void()>& run);
  // After a run that has ended: lets `run` go on from a better point, as further iterations.
  void resume_from(const double* point, const std::function<void()>& run);
  // The same, but if those do not converge to a lower cost, the earlier answer stands.
  void go_on_from(const double* point, const std::function<void()>& run);

  bool has_answer() const { return has_answer_; }
  const double* answer() const { return answer_; }
  const Supervision& supervision() const { return supervision_; }

  // Whether the stopping rule has run out of time. Long inner loops ask, and then end early.
  bool is_out_of_time() const;

  // Starts the wait for a stall afresh.
  void note_progress() { last_progress_ = outcome.iterations; }

  // False if the stopping rule has only limits.
  bool seeks_convergence() const { return seeks_convergence_; }
  // Whether the rule is the default, and neither a callback nor a history sees the iterations.
  bool shows_only_the_end() const {
    return has_default_rule_ && !history_ && !supervision_.callback;
  }
  // False if the rule is the user's own.
  bool has_default_rule() const { return has_default_rule_; }
  // The tightest residual that the stopping rule asks for, or 0: as given, and in the units.
  double given_tolerance() const { return tolerance_; }
  double tolerance() const { return tolerance_ * units.residual; }
  // The gradient error that leaves that residual meaningful.
  double accuracy() const {
    return tolerance_ > 0 ? std::clamp(0.1 * tolerance_, 1e-13, 1e-9) : 1e-10;
  }

  // The run stalls after this many iterations, and a quarter of those done, without progress.
  Index stall_window = 50;
  double progress_factor = 0.99;          // a residual this much lower is progress
  bool prefers_residual = false;          // a lower cost may come from breaking a constraint
  bool solves_nonconvex_problem = false;  // although its terms are convex: the solver adds others
  bool has_tried_further_starts = false;
  bool has_taken_gradients = false;
  // If given, a run for which this holds ends as stalled, so that another solver can take over.
  std::function<bool(const Report&)> is_too_slow;
  Units units;  // set by the judge
  Outcome outcome;

 private:
  struct Verdict {
    bool met;
    Criterion by;
    double measured;
    bool converged() const { return met && by.kind < CriterionKind::max_iterations; }
  };

  Verdict apply_rule(std::size_t& end, const Report& report, Step step, bool forgiven) const;
  double measure(CriterionKind kind, const Report& report, Step step) const;
  bool has_stalled(const Report& report);
  double limit(CriterionKind kind) const;

  const Manifold& manifold_;
  const Supervision& supervision_;
  Index problem_;
  Start start_;
  double* answer_;
  std::vector<Record>* history_;
  double tolerance_ = 0, time_limit_ = kInfinity;
  bool seeks_convergence_ = false, has_default_rule_ = false;
  bool started_ = false, has_answer_ = false, has_own_start_ = false, start_is_global_ = false;
  double first_fun_ = kNaN, previous_fun_ = kNaN, previous_residual_ = kInfinity;
  double last_progress_fun_ = kInfinity, last_progress_residual_ = kInfinity;
  Index last_progress_ = 0;
};

}  // namespace rprox
