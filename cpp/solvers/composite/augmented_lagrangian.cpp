// The augmented Lagrangian method. A round takes trust-region steps until the gradient is small
// beside the change of the multipliers. Then it adopts that change, and raises the penalty of each
// composite whose violation fell too little. Each step is an iteration.

#include "solvers/composite/lagrangian_judge.hpp"
#include "solvers/kinks.hpp"
#include "solvers/snapping.hpp"

namespace rprox {
namespace {

constexpr struct {
  // The penalty sigma, in multiples of its unit.
  double first_sigma = 10;       // the penalty then outweighs the curvature of f
  double hopeless_sigma = 1e10;  // a violation that resists this cannot be removed
  double largest_sigma = 1e16;   // beyond it, f is lost in the rounding of the penalty
  double enough_fall = 0.25;     // of the violation in a round; if it falls less, sigma grows
  double growth = 3, easy_growth = 10;  // a round of few steps can afford a harder next one
  Index easy_steps = 2;
  double relief = 10;  // by which sigma falls when its noise keeps the gradient up

  // A round ends when the gradient is this share of the change of the multipliers. With a looser
  // share, the errors of the rounds look like a violation that does not fall, and sigma runs away.
  double round_share = 0.02;
  Index most_round_steps = 100;  // new multipliers then help more than further steps
  double forcing = 0.1;          // of the gradient, that a step aims at; kinks spoil a finer model
  double ample_fit = 0.1;        // of the tolerance; multipliers that fit so well stay as they are
  Index idle_rounds = 30;        // without a lower residual, after which the run has stalled

  Index exact_rounds = 30, exact_steps = 1000;  // the most that the search for exact zeros gets
  double vanishing_roundings = 10;              // of the point; a smaller violation counts as none

  // Over this distance, coordinates may change by a factor e^8. The units are then measured anew.
  double far_away = 8;
  double far_share = 0.1;  // of the point; after such a way they are too, before the run gives up
  int most_starts = 8;
} kRounds;

class AugmentedLagrangian {
 public:
  AugmentedLagrangian(const Manifold& manifold, Term& f, Term* h, Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        monitor_(monitor),
        cost_(manifold, f, h),
        objective_(manifold, cost_, nullptr, monitor),
        at_(size),
        violations_(cost_.splits.size(), kInfinity) {}

  // If it goes so far that the units of the start no longer fit, it sets `has_left` and moves the
  // start there.
  void run(double* start, bool may_leave, bool in_forces) {
    copy(size, start, at_.x.data());
    if (!cost_.calibrate(at_.x)) {
      if (refresh(at_)) objective_.fault = Fault::gradient;
      return objective_.give_up();
    }
    for (Split& split : cost_.splits) split.sigma = kRounds.first_sigma * split.unit_sigma;
    LagrangianJudge judge(cost_, monitor_, in_forces);
    TrustRegion region(objective_, monitor_, std::min(cost_.length, manifold_.longest_step()));
    KinkTrials kinks;
    const bool stretches =
        !cost_.splits.empty() && manifold_.offers.log && !manifold_.offers.embedded;
    monitor_.stall_window = kNeverStalls;
    if (!refresh(at_)) return objective_.give_up();
    for (bool advanced = true;;) {
      const bool is_last_chance = idle_rounds_ >= kRounds.idle_rounds;
      const CompositeReport report = judge.examine(at_, is_last_chance);
      if (propose(judge, report, {kNaN, advanced ? region.moved : kNaN}, is_last_chance)) return;
      if (is_last_chance && monitor_.seeks_convergence()) {
        if (leaves(start, may_leave)) return;
        return region.was_blocked ? objective_.give_up() : monitor_.abandon(Status::stalled);
      }
      const double enough = 0.5 * judge.allowed_gradient();
      double gradient = manifold_.norm_at(at_.x, at_.gradient);
      const bool is_stuck = !advanced || round_steps_ >= kRounds.most_round_steps;
      // Once the multipliers fit, only the gradient is left, and a new round would stir it up.
      const bool fits =
          report.complementarity <= kRounds.ample_fit * monitor_.tolerance() && exact_rounds_ == 0;
      const double goal = fits ? 0 : std::max(kRounds.round_share * change(), enough);
      if (is_stuck || (round_steps_ > 0 && gradient <= goal)) {
        if (may_leave && stretches && manifold_.distance(start, at_.x) > kRounds.far_away)
          return has_left = true, copy<double>(size, at_.x, start);
        if (!end_round(report, is_stuck, enough))
          return leaves(start, may_leave) ? void() : monitor_.abandon(Status::infeasible);
        if (!refresh(at_)) return objective_.give_up();
        gradient = manifold_.norm_at(at_.x, at_.gradient);
        region.radius = std::max(region.radius, std::min(gradient / softest_sigma(), cost_.length));
        region.radius = std::min(region.radius, manifold_.longest_step());
      }
      if (at_.g.nearest_kink) {
        Iterate kink(size);
        if ((advanced = kinks.try_nearest(objective_, at_, monitor_.outcome.iterations, !advanced,
                                          kink))) {
          std::swap(at_, kink), ++round_steps_;
          continue;
        }
        if (!refresh(at_)) return objective_.give_up();
      }
      LagrangianModel model(cost_, at_.x, region.probe(at_.x), softness_);
      const auto best_multiple = [&](const double* step, double slope, double most) {
        return model.best_multiple(step, slope, most);
      };
      advanced = region.step(at_, model, std::max(kRounds.forcing * gradient, 0.5 * enough),
                             best_multiple);
      ++round_steps_;
      if (!advanced && !refresh(at_)) return objective_.give_up();
    }
  }

  bool has_left = false;

 private:
  // A failure far from the start may come from the units that were measured there.
  bool leaves(double* start, bool may_leave) {
    const Vector way(size);
    combine(size, 1, at_.x, -1, start, way);
    has_left = may_leave && !cost_.splits.empty() &&
               length(size, way) > kRounds.far_share * length(size, at_.x);
    if (has_left) copy<double>(size, at_.x, start);
    return has_left;
  }

  bool refresh(Iterate& at) { return objective_.evaluate(at) && objective_.ensure_gradient(at); }

  bool with_same_multipliers(Iterate& at) {
    ++monitor_.outcome.evaluations;
    if (!manifold_.contains(at.x) || !cost_.visit(at.x)) return false;
    at.g = cost_.smooth_part;
    cost_.gradient(at.x, at.gradient);
    return true;
  }

  double change() const {
    double sum = 0;
    for (const Split& split : cost_.splits)
      sum = std::hypot(sum, split.force_between(split.lambda, split.y));
    return sum;
  }

  double softest_sigma() const {
    double least = kInfinity;
    for (const Split& split : cost_.splits) least = std::min(least, split.sigma);
    return least;
  }

  // False if the constraints cannot be met near this point.
  bool end_round(const CompositeReport& report, bool is_stuck, double enough) {
    const double tolerance = monitor_.tolerance();
    // A large sigma magnifies the rounding of F, so it comes down again when it is not needed.
    const bool is_noisy =
        is_stuck && report.complementarity < std::max(report.stationarity * 1e-3, tolerance) &&
        report.stationarity > tolerance && (exact_rounds_ == 0 || is_exact_);
    bool is_hopeless = false;
    for (std::size_t k = 0; k < violations_.size(); ++k) {
      Split& split = cost_.splits[k];
      const double violation = split.force_between(split.lambda, split.y) / split.sigma,
                   fall = violation / std::exchange(violations_[k], violation);
      copy<double>(split.outputs, split.lambda, split.y);
      is_hopeless |= split.slope == 0 && fall > 0.99 && fall < 1.01 &&
                     report.complementarity > tolerance && report.violation > 0 &&
                     split.sigma > kRounds.hopeless_sigma * split.unit_sigma;
      const double lost = kRounds.vanishing_roundings * manifold_.resolution(at_.x);
      if (violation <= lost && report.stationarity > tolerance) {
        const double quiet = std::max(enough / lost, cost_.stiffness);
        split.sigma = std::max(std::min(split.sigma / (is_noisy ? kRounds.relief : 1), quiet),
                               split.unit_sigma);
      } else if (is_noisy) {
        split.sigma = std::max(split.sigma / kRounds.relief, split.unit_sigma);
      } else if (fall > kRounds.enough_fall && violation > lost &&
                 (report.complementarity > kRounds.ample_fit * tolerance || exact_rounds_ > 0)) {
        const double growth =
            round_steps_ <= kRounds.easy_steps ? kRounds.easy_growth : kRounds.growth;
        split.sigma = std::min(split.sigma * growth, kRounds.largest_sigma * split.unit_sigma);
      }
    }
    const bool gains = report.residual < 0.9 * least_residual_ ||
                       report.complementarity < 0.5 * least_complementarity_;
    if (gains) {
      least_residual_ = std::min(least_residual_, report.residual);
      least_complementarity_ = std::min(least_complementarity_, report.complementarity);
    }
    idle_rounds_ = gains ? 0 : idle_rounds_ + 1;
    exact_rounds_ += exact_rounds_ > 0;
    round_steps_ = 0;
    return !is_hopeless;
  }

  // Puts the coordinates that sit at a kink or a bound exactly there. False if that leaves the
  // manifold.
  bool snap(double* out) const {
    const Vector held(size, kNaN);
    for (const Split& split : cost_.splits) {
      if (!split.map.is_identity || split.factor == 0) continue;
      const double step = 1 / (split.sigma * *split.shares);
      const Vector point(split.outputs), z(split.outputs), live(split.outputs);
      const bool is_mixed =
          bool(split.conjugate->derivative(split.image, split.y, split.sigma, split.shares, live));
      combine(split.outputs, 1, split.image, step, split.y, point);
      split.h.offers.prox->prox(point, split.factor * step, z);
      for (Index i = 0; i < split.outputs; ++i) {
        if (is_mixed ? z[i] == 0 : live[i] != 0) held[split.offset + i] = z[i];
      }
    }
    return snap_to(manifold_, at_.x, held, out);
  }

  // As Monitor::done. A point that passes is offered with its exact zeros, even if those take more
  // rounds. If they are not found, it is offered as it was.
  bool propose(LagrangianJudge& judge, const CompositeReport& report, Step step,
               bool is_last_chance) {
    const auto passes = [&](const Report& found) {
      return found.residual <= monitor_.tolerance() ||
             judge.forgives(found, is_last_chance ? Appeal::last_chance : Appeal::no_gain);
    };
    exact_steps_ += exact_rounds_ > 0;
    const bool gives_up = is_last_chance || exact_rounds_ > kRounds.exact_rounds ||
                          exact_steps_ > kRounds.exact_steps;
    const bool is_good = passes(report);
    if (is_good) {
      if (least_exact_ == kInfinity) keep_passed(at_.x);
      Iterate exact(size);
      is_exact_ = snap(exact.x);
      if (is_exact_ && std::equal(exact.x.data(), exact.x + size, at_.x.data()))
        return monitor_.done(judge, report, step, true);
      exact_rounds_ += exact_rounds_ == 0;
      if (is_exact_ && with_same_multipliers(exact)) {
        const CompositeReport found = judge.examine(exact, is_last_chance);
        if (passes(found) && monitor_.done(judge, found, step, true)) return true;
        if (found.residual < least_exact_ && judge.forgives(found, Appeal::last_chance)) {
          least_exact_ = found.residual;
          keep_passed(exact.x);
        }
      }
      if (!refresh(at_)) return objective_.give_up(), true;
    }
    if (passed_.empty() || (!is_good && !gives_up && monitor_.has_room_for(2)))
      return monitor_.done(judge, report, step, is_last_chance);
    if (!gives_up && monitor_.has_room_for(2)) return false;
    copy<double>(size, passed_[0], at_.x);
    for (std::size_t k = 0; k < cost_.splits.size(); ++k)
      copy<double>(cost_.splits[k].outputs, passed_[k + 1], cost_.splits[k].lambda);
    passed_.clear();
    if (with_same_multipliers(at_) && monitor_.done(judge, judge.examine(at_, true), step, true))
      return true;
    return !refresh(at_) && (objective_.give_up(), true);
  }

  void keep_passed(const double* x) {
    passed_.clear();
    copy<double>(size, x, passed_.emplace_back(size));
    for (const Split& split : cost_.splits)
      copy<double>(split.outputs, split.lambda, passed_.emplace_back(split.outputs));
  }

  const Manifold& manifold_;
  const Index size;
  Monitor& monitor_;
  Lagrangian cost_;
  Objective objective_;
  Iterate at_;
  std::vector<double> violations_;  // in the last round
  double least_residual_ = kInfinity, least_complementarity_ = kInfinity, softness_ = 0;
  Index round_steps_ = 0, idle_rounds_ = 0, exact_rounds_ = 0, exact_steps_ = 0;
  std::vector<Vector> passed_;      // the last point that passed, and its multipliers
  double least_exact_ = kInfinity;  // its residual, if it has its zeros
  bool is_exact_ = false;
};

void augmented_lagrangian(const Manifold& manifold, Term& f, Term* h, Monitor& monitor,
                          bool in_forces) {
  const Vector start(manifold.size);
  monitor.write_start(start);
  const Units units = monitor.units;
  for (int attempt = 1;; ++attempt) {
    AugmentedLagrangian solver(manifold, f, h, monitor);
    solver.run(start, attempt < kRounds.most_starts, in_forces);
    if (!solver.has_left) return;
    monitor.units = units;
    monitor.outcome.residual = kInfinity;
  }
}

Solver plan_augmented_lagrangian(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, in_forces = settings.flag("in_forces")](Index, Term& f, Term* h,
                                                             Monitor& monitor) {
    augmented_lagrangian(manifold, f, h, monitor, in_forces);
  };
}
const SolverRegistration kAugmentedLagrangian{"augmented_lagrangian", plan_augmented_lagrangian};

}  // namespace
}  // namespace rprox
