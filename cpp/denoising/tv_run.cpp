#include "denoising/tv_run.hpp"

#include "denoising/tv_moves.hpp"
#include "solvers/ridges.hpp"

namespace rprox {
namespace {

constexpr struct {
  // Floats serve down to this residual, or this share of the length by which an edge can move a
  // site, where all sizes lie within this range of each other.
  double float_residual = 5e-7, float_noise = 3e-5, float_range = 1e8;
  Index steps_before_dual = 40;  // which find the edges that cut an image of numbers into regions
  // Newton's method takes over once the others have cost as much as so many of its steps, if their
  // rate promises no end within as many as it needs.
  double newton_steps_spent = 3, newton_steps_needed = 20;
  double gain = 0.9;  // of the least residual so far
  // Iterations without such a gain, after which a solver gives way to the next.
  Index idle_in_floats = 4, idle = 10, idle_for_newton = 25, idle_at_last = 60;
  Index stall = 100, stall_in_single_steps = 5000;
  double bending_safety = 2, most_bending_cut = 0.7, most_bending_growth = 2;
  double least_bending = 0.01, most_bending = 1e3;
  double nearly_opposite = 0.9;  // of the injectivity radius
  double shortest_jump = 1e-4;   // of the spread; less in a given start should have vanished
  double polish_ratio = 1e4;     // of the residual to the pointwise one
  double inner_share = 0.1;      // of the moves, that their error may be in a step of a term
  PrimalDualSchedule warm_schedule{60, {0.03, 0.1}};
} kTv;

// Which flat solver serves. Each gives way to the next when it stops gaining.
class SolverLadder {
 public:
  SolverLadder(const Denoising& problem, TvState& state, const TvOptions& options)
      : problem_(problem), state_(state), has_term_(options.term) {
    const Offers& offers = problem.base.offers;
    transports_ = problem.needs_jacobi_fields || problem.base.greatest_curvature > 0;
    if (options.fluxes == FirstFluxes::seeded) schedule_ = kTv.warm_schedule;
    if (options.takes_single_steps ||
        (problem.model.is_plain() && !(offers.frames && offers.continuous_frames)))
      begin(Method::single_steps);
  }

  // True if the new solver needs the point to be examined again.
  bool choose(const TvReport& report, double tolerance) {
    if (takes_single_steps()) return false;
    if (first_residual_ == 0) first_residual_ = report.residual;
    const bool is_nearer = report.residual < kTv.gain * least_residual_;
    if (is_nearer) least_residual_ = report.residual;
    idle_ = is_nearer || has_term_ ? 0 : idle_ + 1;
    const Method next = next_method(report, tolerance);
    const bool lacks_transport =
        next == Method::doubles && idle_ >= kTv.idle && !transports_ && !problem_.is_flat;
    if (solver && next == method_ && !lacks_transport) return false;
    transports_ |= lacks_transport;
    if (method_ == Method::newton) spent *= -kTv.newton_steps_spent;
    begin(next);
    return next >= Method::newton;
  }

  bool takes_single_steps() const { return method_ == Method::single_steps; }

  std::unique_ptr<FlatSolver> solver;
  double spent = 0;

 private:
  enum class Method { floats, dual, doubles, newton, single_steps };

  Method next_method(const TvReport& report, double tolerance) const {
    if (method_ == Method::newton) return idle_ < kTv.idle_for_newton ? method_ : Method::doubles;
    const double digits_left = std::log(report.residual / tolerance),
                 digits_gained = std::log(first_residual_ / report.residual),
                 step = newton_step_cost(problem_);
    if (!has_term_ && spent >= kTv.newton_steps_spent * step &&
        spent * digits_left >= kTv.newton_steps_needed * step * digits_gained)
      return Method::newton;
    // Under curvature nothing proves that long runs of flat steps converge.
    if (idle_ >= kTv.idle_at_last && !problem_.is_flat && problem_.model.is_plain())
      return Method::single_steps;
    if (method_ == Method::dual) return idle_ < kTv.idle ? method_ : Method::doubles;
    if (method_ == Method::doubles) return method_;
    const bool has_dual = problem_.n == 1 && problem_.is_flat && problem_.model.is_plain();
    if (!suits_floats(report)) return has_dual ? Method::dual : Method::doubles;
    return has_dual && schedule_.steps >= kTv.steps_before_dual ? Method::dual : Method::floats;
  }

  bool suits_floats(const TvReport& report) const {
    const double spread = problem_.lengths.spread, typical = problem_.least_stiffness * spread;
    const Denoising::Range& range = problem_.coefficient_range;
    const double heaviest = typical * (problem_.weights.greatest / problem_.weights.least),
                 reach = range.greatest / problem_.least_stiffness;
    const bool is_noise =
        problem_.model.is_plain() &&
        report.residual < kTv.float_noise * reach / problem_.lengths.unit(reach)[0];
    return report.residual >= kTv.float_residual && !is_noise && idle_ < kTv.idle_in_floats &&
           report.found.longest < kTv.float_range * spread &&
           std::max(heaviest, range.greatest) < kTv.float_range * std::min(typical, range.least);
  }

  void begin(Method method) {
    method_ = method;
    idle_ = 0;
    least_residual_ = kInfinity;
    solver.reset();
    solver =
        method == Method::single_steps ? make_single_steps(problem_, state_)
        : method == Method::newton     ? make_flat_newton(problem_, state_)
        : method == Method::dual
            ? make_flat_dual(problem_)
            : make_flat_primal_dual(problem_, schedule_, method == Method::floats, transports_);
  }

  const Denoising& problem_;
  TvState& state_;
  const bool has_term_;
  Method method_ = Method::floats;
  bool transports_;
  PrimalDualSchedule schedule_;
  double first_residual_ = 0, least_residual_ = kInfinity;
  Index idle_ = 0;
};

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
      monitor_.stall_window = ladder_.takes_single_steps() ? kTv.stall_in_single_steps : kTv.stall;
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
      if (ladder_.choose(report, monitor_.tolerance())) report = examine();
      complete_stiffness();
      FlatSolver& solver = *ladder_.solver;
      const FlatStep flat = solver.advance(
          state_, report, {monitor_.tolerance(), options_.term ? kTv.inner_share : 0});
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
    if (problem_.is_flat || options_.term || ladder_.takes_single_steps()) return 0;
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
  double term_value_ = 0, bending_ = 1, bent_ = 0, expected_work_ = 0;
  double cost_on_last_ridge_ = kInfinity;
  Index next_polish_ = 0, polishes_ = 0;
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
