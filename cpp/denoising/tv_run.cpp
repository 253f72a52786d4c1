#include "denoising/tv_run.hpp"

#include "denoising/tv_ladder.hpp"
#include "denoising/tv_moves.hpp"
#include "solvers/ridges.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index stall = 100, stall_with_term = 500, stall_in_single_steps = 5000;
  double bending_safety = 2, most_bending_cut = 0.7, most_bending_growth = 2;
  double least_bending = 0.01, most_bending = 1e3;
  double longest_drift = 3e-3;  // the root mean square, in radii of curvature
  Index rounds_per_derivatives = 5;
  double nearly_opposite = 0.9;  // of the injectivity radius
  double shortest_jump = 1e-4;   // of the spread; less in a given start should have vanished
  double polish_ratio = 1e4;     // of the residual to the pointwise one
} kTv;

class TvRun {
 public:
  // The state has the start.
  TvRun(const Denoising& problem, TvState& state, Monitor& monitor, const TvOptions& options)
      : problem_(problem),
        stencil_(problem.stencil),
        state_(state),
        monitor_(monitor),
        options_(options),
        judge_(problem, judged_tolerance(monitor), state.x),
        ladder_(problem, state, options),
        n(problem.n) {}

  void run() {
    for (Step step;;) {
      monitor_.stall_window = ladder_.takes_single_steps() ? kTv.stall_in_single_steps
                              : options_.term              ? kTv.stall_with_term
                                                           : kTv.stall;
      if (!evaluate_term()) return;
      FluxRule rule = ladder_.solver ? ladder_.solver->flux_rule() : FluxRule{};
      if (std::exchange(options_.fluxes, FirstFluxes::kept) == FirstFluxes::seeded &&
          rule.step == 0)
        rule.saturating_length = kTv.shortest_jump * problem_.lengths.spread;
      TvReport report = examine(rule);
      if (report.pointwise <= monitor_.tolerance() && has_left_ridges(report.found)) {
        if (!evaluate_term()) return;
        report = examine();
      }
      if (!report.is_finite())
        return monitor_.abandon(Status::non_finite,
                                monitor_.has_answer() ? Fault::step : Fault::overflow);
      if (done(report, step)) return explain_stall(report.found);
      adapt_bending();
      if (ladder_.choose(report, monitor_.tolerance(), is_travelling(report.found, step.moved)))
        report = examine();
      complete_stiffness();
      FlatSolver& solver = *ladder_.solver;
      const FlatStep flat =
          solver.advance(state_, report,
                         {monitor_.tolerance(), options_.term != nullptr, has_drifted(step.moved)});
      ladder_.spent += flat.cost;
      expected_work_ = flat.work;
      bent_ = bent();
      if (options_.term) options_.term->accelerate(state_);
      step.size = options_.term      ? 1 / (problem_.least_stiffness * problem_.cost_unit)
                  : solver.carried() ? solver.step_size()
                                     : 1 / bending_;
      step.moved = move_sites(problem_, state_, solver.carried());
    }
  }

 private:
  bool evaluate_term() {
    return !options_.term || !std::isnan(term_value_ = options_.term->evaluate(state_));
  }
  TvReport examine(const FluxRule& rule = {}) const {
    monitor_.outcome.evaluations += !options_.term;
    return judge_.examine(state_, rule, term_value_);
  }

  // Whether some site is on its way to or from a far outlier. Its moves grow from one iteration to
  // the next, long before the cost can tell.
  bool is_travelling(const Violations& found, double moved) {
    const double spread = problem_.lengths.spread;
    if (!(moved > spread) || found.longest < kLadder.float_range * spread) return false;
    if (moved > 2 * longest_move_) longest_move_ = moved, monitor_.note_progress();
    return true;
  }

  bool has_drifted(double moved) {
    if (moved > 0) drift_ += moved * std::sqrt(problem_.curvature / double(stencil_.sites));
    if (drift_ <= kTv.longest_drift && ++rounds_since_drift_ < kTv.rounds_per_derivatives)
      return false;
    return drift_ = 0, rounds_since_drift_ = 0, true;
  }

  // A run that comes back at no lower cost has a minimum beside a ridge.
  bool has_left_ridges(const Violations& found) {
    if (problem_.coefficient_range.greatest == 0 || !may_be_ridge(problem_.base, found.longest) ||
        found.cost >= cost_on_last_ridge_)
      return false;
    cost_on_last_ridge_ = found.cost * (1 - std::max(monitor_.tolerance(), 1e-7));
    return leave_ridges(problem_, state_);
  }

  bool wants_polish(const TvReport& report) const {
    const double tolerance = monitor_.tolerance();
    if (options_.term) return false;
    if (report.residual <= tolerance)
      return report.found.rounding_cost > kGapShare * tolerance * report.found.cost;
    return report.found.largest <= tolerance &&
           report.residual > kTv.polish_ratio * report.pointwise &&
           monitor_.outcome.iterations >= next_polish_;
  }

  // Proposes a polished copy of the point where that is better, and then goes on from the point.
  bool done(const TvReport& report, Step step) {
    if (!wants_polish(report)) return denoising_done(monitor_, judge_, report, step);
    next_polish_ = monitor_.outcome.iterations + ++polishes_;
    const Index size = stencil_.sites * problem_.base.size, rows = stencil_.difference_rows * n;
    const Vector x(size);
    const Buffer<DoubleRow> fluxes(rows);
    copy<double>(size, state_.x, x);
    copy<DoubleRow>(rows, state_.fluxes, fluxes);
    const double tolerance = monitor_.tolerance(),
                 unit = problem_.lengths.unit(problem_.coefficient_range.greatest /
                                              problem_.least_stiffness)[0];
    polish(problem_, judge_, 2 * tolerance * unit, x, state_);
    const TvReport polished = examine();
    const bool is_better = polished.residual <= std::max(report.residual, tolerance) &&
                           (polished.fun < report.fun || report.residual > tolerance);
    if (is_better && denoising_done(monitor_, judge_, polished, step)) return true;
    copy<double>(size, x, state_.x);
    copy<DoubleRow>(rows, fluxes, state_.fluxes);
    examine();
    return !is_better && denoising_done(monitor_, judge_, report, step);
  }

  void explain_stall(const Violations& found) const {
    if (monitor_.outcome.status == Status::stalled && problem_.needs_jacobi_fields &&
        problem_.base.greatest_curvature > 0 &&
        found.longest_link > kTv.nearly_opposite * problem_.base.injectivity_radius)
      monitor_.abandon(Status::stalled, Fault::cut_locus);
  }

  // The flat problem only guesses what the curvature adds to the Hessian. The forces after a move
  // tell the truth along it, and the next guess is a safe multiple of that.
  void adapt_bending() {
    if (!(bent_ > 0)) return;
    const double work = stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow sum = 0.0;
      for (Index i = 0; i < n; ++i) sum += state_.forces.at(b, i) * state_.moves.at(b, i);
      return sum.sum();
    });
    const double needed = 1 - (work - expected_work_) / bent_;
    bending_ *=
        std::clamp(kTv.bending_safety * needed, kTv.most_bending_cut, kTv.most_bending_growth);
    bending_ = std::clamp(bending_, kTv.least_bending, kTv.most_bending);
  }

  // What the guess adds to the flat problem along its moves.
  double bent() const {
    if (problem_.is_flat || options_.term || std::isnan(expected_work_)) return 0;
    return stencil_.sum_over_blocks(double(n), [&](Index b) {
      DoubleRow square = 0.0;
      for (Index i = 0; i < n; ++i) square += state_.moves.at(b, i) * state_.moves.at(b, i);
      return (square * (state_.stiffness.at(b, 0) - problem_.fidelity_weights(stencil_.block(b))))
          .sum();
    });
  }

  void complete_stiffness() const {
    stencil_.for_chunks(2, [&](Index, Index first, Index end) {
      for (Index b = first; b < end; ++b) {
        DoubleRow& stiffness = state_.stiffness.at(b, 0);
        stiffness = bending_ * stiffness + problem_.fidelity_weights(stencil_.block(b));
      }
    });
  }

  const Denoising& problem_;
  const Stencil& stencil_;
  const TvState& state_;
  Monitor& monitor_;
  TvOptions options_;
  TvJudge judge_;
  SolverLadder ladder_;
  const Index n;
  double term_value_ = 0, bending_ = 1, bent_ = 0, expected_work_ = 0, drift_ = 0,
         longest_move_ = 0;
  double cost_on_last_ridge_ = kInfinity;
  Index next_polish_ = 0, polishes_ = 0, rounds_since_drift_ = 0;
};

}  // namespace

void run_tv(const Denoising& problem, TvState& state, Monitor& monitor, TvOptions options) {
  problem.require_ordinary_spread();
  monitor.solves_nonconvex_problem = problem.needs_jacobi_fields;
  monitor.write_start(state.x);
  state.moves.clear(0, problem.stencil.blocks);
  TvRun run(problem, state, monitor, options);
  if (problem.model.is_plain()) try_constant(problem, monitor.accuracy(), state);
  run.run();
}

bool denoising_done(Monitor& monitor, Judge& judge, const Report& report, Step step) {
  if (monitor.done(judge, report, step)) return true;
  if (report.fun < kInfinity || report.residual > monitor.tolerance()) return false;
  monitor.abandon(Status::non_finite, Fault::overflow);
  return true;
}

}  // namespace rprox
