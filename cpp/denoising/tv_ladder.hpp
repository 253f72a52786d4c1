#pragma once

// Which flat solver serves a run. Each gives way to the next when it stops gaining.

#include <array>

#include "denoising/tv_run.hpp"

namespace rprox {

constexpr struct {
  // Floats serve down to these residuals, and down to this gap unless it still falls by this
  // factor.
  double float_residual = 5e-7, float_residual_with_term = 1e-5, float_gap = 1e-7, float_gain = 0.6;
  double float_noise = 3e-5;     // of the length by which an edge can move a site
  double float_range = 1e8;      // of the sizes in one problem
  Index steps_before_dual = 60;  // which find the edges that cut an image of numbers into regions
  // In the cost of one of Newton's steps: all that it needs, and the least that the others spend on
  // first and second differences before it.
  double newton_steps = 25, newton_after_first = 5, newton_after_second = 0.3;
  double newton_rest = 3;  // times all that was spent, after it has failed
  double gain = 0.9;       // of the least residual so far
  // Iterations without such a gain, after which a solver gives way to the next.
  Index idle_in_floats = 4, idle = 10, idle_for_newton = 25, idle_at_last = 60;
  PrimalDualSchedule warm_schedule{60, 35};
} kLadder;

class SolverLadder {
 public:
  SolverLadder(const Denoising& problem, TvState& state, const TvOptions& options)
      : problem_(problem), state_(state), has_term_(options.term) {
    const Offers& offers = problem.base.offers;
    transports_ = problem.needs_jacobi_fields || problem.base.greatest_curvature > 0;
    if (options.fluxes == FirstFluxes::seeded) schedule_ = kLadder.warm_schedule;
    const bool has_smooth_frames = offers.frames && offers.continuous_frames;
    if (has_term_ && !has_smooth_frames) begin(Method::whole_prox);
    if (options.takes_single_steps || (problem.model.is_plain() && !has_smooth_frames))
      begin(Method::single_steps);
  }

  // True if the new solver needs the point to be examined again.
  bool choose(const TvReport& report, double tolerance, bool is_travelling) {
    if (method_ >= Method::single_steps) return false;
    if (first_residual_ == 0) first_residual_ = report.residual;
    // A barrier's fluxes may lag behind its points, so the norms have a record of their own.
    const double norms = report.found.of_norms / report.found.counted_cost;
    bool is_nearer = breaks_record(report.residual, records_[0]);
    if (report.gap > tolerance)
      is_nearer |= breaks_record(report.gap, records_[1]) | int(breaks_record(norms, records_[2]));
    idle_ = is_nearer || has_term_ || is_travelling ? 0 : idle_ + 1;
    const Method next = is_travelling && method_ <= Method::doubles
                            ? Method::doubles
                            : next_method(report, tolerance);
    last_residual_ = report.residual, last_gap_ = report.gap, last_spent_ = spent;
    const bool lacks_transport =
        next == Method::doubles && idle_ >= kLadder.idle && !transports_ && !problem_.is_flat;
    if (solver && next == method_ && !lacks_transport) return false;
    transports_ |= lacks_transport;
    if (method_ == Method::newton) spent *= -kLadder.newton_rest;
    begin(next);
    return takes_single_steps();
  }

  bool takes_single_steps() const { return method_ == Method::single_steps; }

  std::unique_ptr<FlatSolver> solver;
  double spent = 0;

 private:
  enum class Method { floats, dual, doubles, newton, single_steps, whole_prox };

  static bool breaks_record(double value, double& record) {
    return value < kLadder.gain * record && (record = value, true);
  }

  Method next_method(const TvReport& report, double tolerance) const {
    const bool has_dual = problem_.n == 1 && problem_.is_flat && problem_.model.is_plain();
    const Method precise = has_dual ? Method::dual : Method::doubles;
    // Barriers close the gap. The lengths that they leave may be quicker to remove without them.
    if (method_ == Method::newton)
      return idle_ < (report.gap > tolerance ? kLadder.idle_for_newton : kLadder.idle_in_floats)
                 ? method_
                 : precise;
    if (has_term_ && schedule_.round >= PrimalDualSchedule::kLongestRound)
      return Method::whole_prox;
    if (newton_pays(report, tolerance)) return Method::newton;
    // Under curvature nothing proves that long runs of flat steps converge.
    if (idle_ >= kLadder.idle_at_last && !problem_.is_flat && problem_.model.is_plain())
      return Method::single_steps;
    if (method_ == Method::dual) return idle_ < kLadder.idle ? method_ : Method::doubles;
    if (method_ == Method::doubles) return method_;
    if (!suits_floats(report)) return precise;
    return has_dual && schedule_.steps >= kLadder.steps_before_dual ? Method::dual : Method::floats;
  }

  // If the last round promises no end within the cost of Newton's steps, and either the rate so far
  // agrees or that cost has been spent. Second differences square the conditioning, so there a slow
  // start tells enough.
  bool newton_pays(const TvReport& report, double tolerance) const {
    const double step = newton_step_cost(problem_), left = std::log(report.residual / tolerance);
    const auto steps_to_beat = [&](double earlier) {
      return kLadder.newton_steps * std::log(earlier / report.residual) / left;
    };
    const double least =
        problem_.model.beta > 0 ? kLadder.newton_after_second : kLadder.newton_after_first;
    return !has_term_ && spent - last_spent_ >= step * steps_to_beat(last_residual_) &&
           spent >= step * std::clamp(steps_to_beat(first_residual_), least, kLadder.newton_steps);
  }

  bool suits_floats(const TvReport& report) const {
    const double spread = problem_.lengths.spread, typical = problem_.least_stiffness * spread;
    const Denoising::Range& range = problem_.coefficient_range;
    const double heaviest = typical * (problem_.weights.greatest / problem_.weights.least),
                 reach = range.greatest / problem_.least_stiffness;
    const bool is_noise =
        problem_.model.is_plain() &&
        (report.gap > report.pointwise
             ? kGapShare * report.gap < kLadder.float_gap &&
                   report.gap > kLadder.float_gain * last_gap_
             : report.pointwise < kLadder.float_noise * reach / problem_.lengths.unit(reach)[0]);
    return report.residual >=
               (has_term_ ? kLadder.float_residual_with_term : kLadder.float_residual) &&
           !is_noise && idle_ < kLadder.idle_in_floats &&
           report.found.longest < kLadder.float_range * spread &&
           std::max(heaviest, range.greatest) <
               kLadder.float_range * std::min(typical, range.least);
  }

  void begin(Method method) {
    method_ = method;
    idle_ = 0;
    records_.fill(kInfinity);
    solver.reset();
    solver =
        method == Method::single_steps ? make_single_steps(problem_, state_)
        : method == Method::whole_prox ? make_whole_prox(problem_)
        : method == Method::newton     ? make_flat_newton(problem_)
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
  double first_residual_ = 0, last_residual_ = kInfinity, last_gap_ = kInfinity, last_spent_ = 0;
  std::array<double, 3> records_{kInfinity, kInfinity, kInfinity};
  Index idle_ = 0;
};

}  // namespace rprox
