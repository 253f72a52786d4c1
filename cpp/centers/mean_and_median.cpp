#include "centers/mean_and_median.hpp"

#include "linalg/conjugate_gradients.hpp"
#include "solvers/backtracking.hpp"
#include "solvers/judges/objective_judge.hpp"
#include "solvers/kinks.hpp"
#include "solvers/smooth/secant_memory.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index memory = 6;  // secant pairs; the Hessian is close to a multiple of the identity
  // Most means are strongly convex, so steps that fail to halve its residual have met rounding. The
  // median of points close to one geodesic lies in a long, bent valley, and needs more patience.
  Index quick_stall_window = 6, stall_window = 40;
  double quick_progress = 0.5;
  double flat_growth = 4;       // of Weiszfeld's step, along a stretch without curvature
  double clear_of_kink = 1e-3;  // of the way to the next kink; closer, rounding hides the direction

  // Newton's step aims at residual * min(loosest_forcing, forcing * residual), which is as much as
  // the change of the Hessian lets the next residual show.
  double loosest_forcing = 0.03, forcing = 0.003;
  Index most_rounds = 50;  // of conjugate gradients; only a singular Hessian needs that many

  // Passes in single precision.
  int most_rough_passes = 12;  // each gains a digit or so, and floats have seven
  double first_error = 1e-3;   // of the gradient, in the first pass
  double error_share = 0.003;  // of the next residual, in the others
  double least_floor = 5e-6, floor_per_coordinate = 2e-7;  // the noise that floats leave
  double trusted_floors = 20;  // a secant between smaller residuals is mostly noise

  // Probes of the Hessian in single precision.
  Index least_size_to_probe = 400;  // a probe is accurate if it spreads over many coordinates
  int most_probes = 8;
  double probe_accuracy = 2e-3;
  // The length of a probe balances the noise of floats against the change of the Hessian.
  double least_reach = 2e-3, reach_per_coordinate = 4e-5;
} kCenter;

class MeanOrMedian {
 public:
  MeanOrMedian(const Manifold& manifold, Term& f, Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        sum_(f.offers.point_sum),
        model_(f.offers.preconditioner),
        monitor_(monitor),
        objective_(manifold, f, nullptr, monitor),
        judge_(objective_, monitor, Steps::adaptive),
        hessian_(sum_ ? sum_->keep_hessian() : nullptr),
        memory_(manifold, kCenter.memory, !manifold.offers.frames_turn_slowly),
        current_(size),
        next_(size),
        move_(size) {}

  void run() {
    if (!begin()) return objective_.give_up();
    const bool quick = (hessian_ || manifold_.offers.frames_turn_slowly) &&
                       !current_.g.nearest_kink && sum_ && manifold_.greatest_curvature < kInfinity;
    monitor_.stall_window = quick ? kCenter.quick_stall_window : kCenter.stall_window;
    if (quick) monitor_.progress_factor = kCenter.quick_progress;
    for (double fraction = kNaN, moved = kNaN;; std::swap(current_, next_)) {
      if (objective_.accept(current_)) memory_.clear();
      if (monitor_.done(judge_, judge_.examine(current_), {fraction, moved})) return;
      const double residual = norm(current_.gradient);
      // Before any other point is evaluated, since the Hessian is that of the last one.
      choose_move(residual);
      if (kinks_.try_nearest(objective_, current_, monitor_.outcome.iterations, fraction < 1,
                             next_)) {
        moved = current_.g.nearest_distance;
        memory_.clear();
        continue;
      }
      refine_move(residual);
      fraction = search();
      if (std::isnan(fraction)) return objective_.give_up();
      // A step that lowers neither cost nor residual has met rounding. Progress is then luck.
      if (quick && next_.value() > current_.value() - objective_.margin(current_, next_) &&
          manifold_.norm_at(next_.x, next_.gradient) >= residual) {
        monitor_.stall_window = std::max<Index>(monitor_.stall_window - 1, 0);
      }
      moved = norm(move_);
      if (!hessian_) learn_from_step(fraction);
    }
  }

 private:
  // A start that the caller left open is first improved in single precision, as long as its error
  // is far below the gradient. Those passes are not iterations: nothing is reported from them.
  bool begin() {
    if (!monitor_.may_improve_start(kCenter.most_rough_passes) || !sum_ ||
        !sum_->allow_rough(kCenter.first_error)) {
      return objective_.begin(current_);
    }
    bool rough = objective_.begin(current_);
    for (int pass = 1; rough; ++pass) {
      const double residual = norm(current_.gradient),
                   noise = std::sqrt(current_.g.gradient_variance);
      if (current_.g.kink_weight > 0 || nearest_kink_dominates(current_.g) ||
          residual <= std::max(0.1 * noise, monitor_.tolerance()))
        break;
      // Below this residual the noise misleads the secants. Its estimate can be far too high for
      // small points, so it counts only up to an epsilon or two for each coordinate.
      const double floor =
          std::max(kCenter.least_floor,
                   std::min(noise, kCenter.floor_per_coordinate * std::sqrt(double(size))));
      const double expected = residual * rate_;
      rough = pass < kCenter.most_rough_passes && expected > std::max(floor, monitor_.tolerance());
      choose_move(residual);
      sum_->allow_rough(rough ? kCenter.error_share * expected : 0);
      const double fraction = search(rough);
      if (std::isnan(fraction)) break;
      if (residual > kCenter.trusted_floors * floor) learn_from_step(fraction);
      std::swap(current_, next_);
      if (rough || residual > kCenter.trusted_floors * floor)
        rate_ = std::min(norm(current_.gradient) / residual, 0.5);
      may_probe_ = size >= kCenter.least_size_to_probe;
      if (!rough) return true;
    }
    sum_->allow_rough(0);
    return rough ? objective_.evaluate(current_) && objective_.ensure_gradient(current_)
                 : objective_.begin(current_);
  }

  // Close to the minimum the gradient is linear in the move. A rough pass far out along a move then
  // gives the Hessian times it to about three digits, and stands in for a precise pass at its end.
  void refine_move(double residual) {
    const double reach =
        std::max(kCenter.least_reach, kCenter.reach_per_coordinate * std::sqrt(double(size)));
    const double goal = std::max(0.7 * monitor_.tolerance(), kCenter.probe_accuracy * residual);
    if (!may_probe_ || residual * rate_ <= goal || norm(move_) > 0.1 * reach ||
        current_.g.kink_weight > 0 || current_.g.nearest_distance < 100 * reach) {
      return;
    }
    const Vector moved(size, 0.0), gradient(size), step(size);
    copy<double>(size, current_.gradient, gradient);
    sum_->allow_rough(3e-4 * reach);
    for (int probe = 0; probe < kCenter.most_probes && residual * rate_ > goal; ++probe) {
      scale<double>(size, reach / norm(move_), move_, step);
      manifold_.move_roughly(current_.x, step, next_.x);
      may_probe_ = objective_.evaluate(next_, true) && objective_.ensure_gradient(next_) &&
                   next_.g.gradient_variance < 1e-3 * std::pow(norm(next_.gradient), 2) &&
                   memory_.update(current_, next_, step);
      if (!may_probe_) break;
      double* change = next_.gradient;
      add_scaled<double>(size, -1, current_.gradient, change);
      const double best = -manifold_.inner_at(current_.x, gradient, step) /
                          manifold_.inner_at(current_.x, change, step);
      add_scaled<double>(size, best, step, moved);
      add_scaled<double>(size, best, change, gradient);
      const double before = std::exchange(residual, norm(gradient));
      rate_ = std::min(residual / before, 0.5);
      scale<double>(size, -1, gradient, move_);
      memory_.solve(current_.x, model_, move_);
    }
    sum_->allow_rough(0);
    add_scaled<double>(size, 1, moved, move_);
  }

  void learn_from_step(double fraction) {
    if (current_.g.kink_weight > 0) {
      memory_.clear();
    } else if (loses_a_coordinate()) {
      memory_.clear();
      weiszfeld_factor_ = 1;
    } else if (memory_.update(current_, next_, move_)) {
      weiszfeld_factor_ = 1;
    } else {
      // The next move is several times the last one, even if that ended beside a data point.
      const double slope = manifold_.norm_at(next_.x, next_.gradient);
      const double same = slope > 0 ? norm(move_) * next_.g.hessian_scale / slope : 0;
      weiszfeld_factor_ = kCenter.flat_growth * std::max(weiszfeld_factor_ * fraction, same);
    }
  }

  double norm(const double* v) const { return manifold_.norm_at(current_.x, v); }

  // Whether rounding held a coordinate still that has most of the gradient. Secants would spread
  // it to the others.
  bool loses_a_coordinate() const {
    if (!manifold_.offers.linear) return false;
    const Vector held(size);
    for (Index i = 0; i < size; ++i) held[i] = move_[i] == 0 ? current_.gradient[i] : 0;
    return norm(held) > 0.5 * norm(current_.gradient);
  }

  void choose_move(double residual) {
    const Evaluation& g = current_.g;
    // A median is no farther away than twice the mean distance.
    const bool is_median = current_.g.nearest_kink != nullptr;
    const double max_length = is_median ? 2 * g.value : kInfinity;
    if (residual == 0) return zero(size, move_.data());
    if (hessian_ && g.kink_weight == 0) {
      return solve_hessian(residual, residual / max_length);
    }
    scale(size, -1.0, current_.gradient.data(), move_.data());
    if (!memory_.empty()) memory_.solve(current_.x, model_, move_);
    if (memory_.empty() || !(manifold_.inner_at(current_.x, move_, current_.gradient) < 0)) {
      // Weiszfeld's step, which from a kink must lead well clear of it.
      const double step =
          g.kink_weight > 0
              ? std::max(1 / g.hessian_scale, kCenter.clear_of_kink * g.nearest_distance / residual)
              : weiszfeld_factor_ / g.hessian_scale;
      scale(size, -step, current_.gradient.data(), move_.data());
      if (model_ && g.kink_weight == 0) model_->precondition(move_);
    }
    scale(size, std::min(1.0, max_length / norm(move_)), move_.data(), move_.data());
  }

  // Solves (H + damping) move = -gradient, no more accurately than the next residual can show.
  // The damping bounds the move where a median's Hessian is singular.
  void solve_hessian(double residual, double damping) {
    const double goal =
        std::max(residual * std::min(kCenter.loosest_forcing, kCenter.forcing * residual),
                 0.3 * monitor_.tolerance());
    const Vector rest(size);
    scale(size, -1.0, current_.gradient.data(), rest.data());
    const auto apply = [&](const double* v, double* product) {
      hessian_->apply(v, product);
      add_scaled(size, damping, v, product);
    };
    const auto done = [&] { return length(size, rest) <= std::max(goal, 1e-12 * residual); };
    if (conjugate_gradients(
            size, apply, [](double*) {}, done, kCenter.most_rounds, rest, move_) == 0) {
      scale(size, 1 / current_.g.hessian_scale, rest.data(), move_.data());
    }
  }

  // Returns the fraction of the move that was taken, or NaN.
  double search(bool is_rough = false) {
    StraightPath path(objective_, current_, next_, move_);
    path.moves_roughly = true;
    path.is_on_manifold = is_rough;
    path.propose();
    return Backtracking().search(path) == SearchEnd::blocked ? kNaN : path.fraction;
  }

  const Manifold& manifold_;
  const Index size;
  PointSum* const sum_;  // null if some weights are negative
  const Preconditioner* const model_;
  Monitor& monitor_;
  Objective objective_;
  ObjectiveJudge judge_;
  HessianProduct* const hessian_;
  SecantMemory memory_;
  KinkTrials kinks_;
  Iterate current_, next_;
  Vector move_;
  double rate_ = 0.1;            // by which the last step with a rough pass lowered the residual
  bool may_probe_ = false;       // rough passes have served
  double weiszfeld_factor_ = 1;  // lengthens Weiszfeld's step along a stretch without curvature
};

Solver plan_mean_or_median(const Manifold& manifold, ProblemSettings&) {
  return [&manifold](Index, Term& f, Term*, Monitor& monitor) {
    find_mean_by_factors(manifold, f, monitor);
  };
}
const SolverRegistration kMeanOrMedian{"mean_or_median", plan_mean_or_median};

}  // namespace

void find_mean_or_median(const Manifold& manifold, Term& f, Monitor& monitor) {
  MeanOrMedian(manifold, f, monitor).run();
}

}  // namespace rprox
