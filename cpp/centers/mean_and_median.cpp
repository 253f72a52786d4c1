#include "centers/mean_and_median.hpp"

#include "linalg/conjugate_gradients.hpp"
#include "solvers/backtracking.hpp"
#include "solvers/judges/objective_judge.hpp"
#include "solvers/kinks.hpp"
#include "solvers/smooth/secant_memory.hpp"

namespace rprox {
namespace {

// A probe is accurate because its length spreads over many coordinates.
constexpr Index kLeastSizeToProbe = 400;

class MeanOrMedian {
 public:
  MeanOrMedian(const Manifold& manifold, Term& f, Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        sum_(required(f.offers.point_sum)),
        model_(f.offers.preconditioner),
        monitor_(monitor),
        objective_(manifold, f, nullptr, monitor),
        judge_(objective_, monitor, Steps::adaptive),
        hessian_(sum_.keep_hessian()),
        memory_(manifold, 6, !manifold.offers.frames_turn_slowly),
        current_(size),
        next_(size),
        move_(size) {}

  void run() {
    if (!begin()) return objective_.give_up();
    // A mean is strongly convex, so steps that fail to halve its residual have met
    // rounding. The median of points close to one geodesic lies in a long, bent valley.
    const bool quick =
        (hessian_ || manifold_.offers.frames_turn_slowly) && !current_.g.nearest_kink;
    monitor_.stall_window = quick ? 6 : 40;
    if (quick) monitor_.progress_factor = 0.5;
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
    constexpr int kMostRoughPasses = 12;
    if (!monitor_.may_improve_start(kMostRoughPasses) || !sum_.allow_rough(1e-3)) {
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
      const double floor = std::max(5e-6, std::min(noise, 2e-7 * std::sqrt(double(size))));
      const double expected = residual * rate_;
      rough = pass < kMostRoughPasses && expected > std::max(floor, monitor_.tolerance());
      choose_move(residual);
      sum_.allow_rough(rough ? 0.003 * expected : 0);
      const double fraction = search(rough);
      if (std::isnan(fraction)) break;
      if (residual > 20 * floor) learn_from_step(fraction);
      std::swap(current_, next_);
      if (rough || residual > 20 * floor) rate_ = std::min(norm(current_.gradient) / residual, 0.5);
      may_probe_ = size >= kLeastSizeToProbe;
      if (!rough) return true;
    }
    sum_.allow_rough(0);
    return rough ? objective_.evaluate(current_) && objective_.ensure_gradient(current_)
                 : objective_.begin(current_);
  }

  // Close to the minimum the gradient is linear in the move. A rough pass far out along a move then
  // gives the Hessian times it to about three digits, and stands in for a precise pass at its end.
  void refine_move(double residual) {
    constexpr int kMostProbes = 8;
    constexpr double kProbeAccuracy = 2e-3;
    // It balances the noise of floats against the change of the Hessian.
    const double reach = std::max(2e-3, 4e-5 * std::sqrt(double(size)));
    const double goal = std::max(0.7 * monitor_.tolerance(), kProbeAccuracy * residual);
    if (!may_probe_ || residual * rate_ <= goal || norm(move_) > 0.1 * reach ||
        current_.g.kink_weight > 0 || current_.g.nearest_distance < 100 * reach) {
      return;
    }
    const Vector moved(size, 0.0), gradient(size), step(size);
    copy<double>(size, current_.gradient, gradient);
    sum_.allow_rough(3e-4 * reach);
    for (int probe = 0; probe < kMostProbes && residual * rate_ > goal; ++probe) {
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
    sum_.allow_rough(0);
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
      // Four times the last move, even if that ended beside a data point.
      const double slope = manifold_.norm_at(next_.x, next_.gradient);
      const double same = slope > 0 ? norm(move_) * next_.g.hessian_scale / slope : 0;
      weiszfeld_factor_ = 4 * std::max(weiszfeld_factor_ * fraction, same);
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
      // Weiszfeld's step, but well clear of a kink: right beside one, rounding hides the way.
      const double step = g.kink_weight > 0
                              ? std::max(1 / g.hessian_scale, 1e-3 * g.nearest_distance / residual)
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
        std::max(residual * std::min(0.03, 0.003 * residual), 0.3 * monitor_.tolerance());
    const Vector rest(size);
    scale(size, -1.0, current_.gradient.data(), rest.data());
    const auto apply = [&](const double* v, double* product) {
      hessian_->apply(v, product);
      add_scaled(size, damping, v, product);
    };
    const auto done = [&] { return length(size, rest) <= std::max(goal, 1e-12 * residual); };
    if (conjugate_gradients(size, apply, [](double*) {}, done, 50, rest, move_) == 0) {
      scale(size, 1 / current_.g.hessian_scale, rest.data(), move_.data());
    }
  }

  // Returns the fraction of the move that was taken, or NaN.
  double search(bool is_rough = false) {
    StraightPath path(objective_, current_, next_, move_);
    path.moves_roughly = path.aims_at_minimum = true;
    path.is_on_manifold = is_rough;
    path.propose();
    return Backtracking().search(path) == SearchEnd::blocked ? kNaN : path.fraction;
  }

  const Manifold& manifold_;
  const Index size;
  PointSum& sum_;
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
