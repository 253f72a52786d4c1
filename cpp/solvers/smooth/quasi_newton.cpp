// BFGS with a Wolfe line search, in full or with limited memory. With a weak search by bisection,
// the full method also converges at kinks (Lewis and Overton 2013).

#include "solvers/judges/objective_judge.hpp"
#include "solvers/smooth/secant_memory.hpp"
#include "solvers/wolfe_search.hpp"

namespace rprox {
namespace {

constexpr Index kLargestFullDimension = 1000;
constexpr double kLostStep = 1e4;  // roundings of the point

// More pairs save few evaluations on a curved manifold, and on a large one they leave the cache.
Index default_memory(const Manifold& manifold, bool smooth) {
  constexpr Index kLargeSize = 4096;
  const bool is_large = manifold.size > kLargeSize && manifold.offers.embedded;
  return !smooth ? 100 : is_large && !manifold.offers.linear ? 5 : 20;
}

// The inverse Hessian as the sum of z z^T over tangent vectors z. It stays positive definite at
// the condition numbers that kinks bring, and moves by transporting them.
class InverseHessian {
 public:
  explicit InverseHessian(const Manifold& manifold)
      : manifold_(manifold), size(manifold.size), count(manifold.compressed_size()) {}

  void clear() { factor_ = Vector(); }

  // v <- the inverse Hessian times v. It starts as `guess` times the identity.
  void solve(const double* x, double guess, double* v) {
    if (!factor_) start(x, std::sqrt(guess));
    manifold_.inner(count, x, {factor_, size}, v, coordinates_);
    zero(size, v);
    for (Index k = 0; k < count; ++k)
      add_scaled<double>(size, coordinates_[k], factor_ + k * size, v);
  }

  // `step` is along the last result of `solve`.
  void update(const Iterate& from, const Iterate& to, const double* step) {
    copy(size, step, factor_ + count * size);
    copy<double>(size, from.gradient, factor_ + (count + 1) * size);
    Vector arrived((count + 2) * size);
    manifold_.transport(1, from.x.data(), to.x.data(), factor_.data(), count + 2, arrived);
    factor_ = std::move(arrived);
    double *s = factor_ + count * size, *y = s + size;
    combine(size, 1, to.gradient, -1, y, y);
    const double curvature = manifold_.inner_at(to.x, s, y);
    if (!(curvature > 0)) return;
    const Vector products(count);
    manifold_.inner(count, to.x.data(), {factor_, size}, y, products);
    const double gain = 1 / (std::sqrt(curvature) * length(count, coordinates_));
    for (Index k = 0; k < count; ++k) {
      add_scaled<double>(size, gain * coordinates_[k] - products[k] / curvature, s,
                         factor_ + k * size);
    }
  }

 private:
  void start(const double* x, double diagonal) {
    factor_ = Vector((count + 2) * size);
    coordinates_ = Vector(count);
    const Vector axes(count * count, 0.0);
    for (Index k = 0; k < count; ++k) axes[k * (count + 1)] = diagonal;
    manifold_.drop_normal_parts(count, x, axes);
    manifold_.expand(count, axes, factor_);
  }

  const Manifold& manifold_;
  const Index size, count;
  Vector factor_, coordinates_;
};

class QuasiNewton {
 public:
  // A `memory` of 0 is the default.
  QuasiNewton(const Manifold& manifold, Term& f, bool smooth, Index memory, Monitor& monitor)
      : manifold_(manifold),
        size(manifold.size),
        f_(f),
        smooth_(smooth),
        full_(!smooth && memory == 0 && manifold.compressed_size() <= kLargestFullDimension),
        is_ambient_(smooth && manifold.offers.embedded),
        monitor_(monitor),
        objective_(manifold, f, nullptr, monitor),
        judge_(objective_, monitor, Steps::adaptive),
        pairs_(manifold, memory > 0 ? memory : default_memory(manifold, smooth), !is_ambient_),
        hessian_(manifold),
        recent_(manifold),
        current_(size),
        next_(size),
        direction_(size),
        move_(size) {}

  void run() {
    if (!objective_.begin(current_)) return objective_.give_up();
    judge_.calibrate(current_);
    monitor_.stall_window = 100 + 4 * std::min(manifold_.compressed_size(), kLargestFullDimension);
    const Evaluation& g = current_.g;
    window_.cost = current_.value();
    guess_ = first_guess_ = g.hessian_scale > 0
                                ? 1 / g.hessian_scale
                                : 1 / std::max(norm(current_.gradient), judge_.slope_unit());
    for (double step = kNaN, moved = kNaN, failures = 0;;) {
      const Report report = examine(moved);
      // A first step that is lost in rounding shows that the start may be the answer.
      const bool was_optimal = monitor_.outcome.iterations == 0 && !std::isnan(step) &&
                               !(moved > kLostStep * manifold_.resolution(current_.x));
      if (monitor_.done(judge_, report, {step, moved}, failures >= 2 || was_optimal)) return;
      // Two searches in a row fail only if the gradient alone leads nowhere.
      if (failures >= 2 && monitor_.seeks_convergence()) {
        return blocked_ ? objective_.give_up() : monitor_.abandon(Status::stalled);
      }
      choose_direction();
      step = failures >= 2 ? 0 : search();
      failures = step > 0 ? 0 : failures + 1;
      moved = step > 0 ? norm(move_) : kNaN;
      if (step == 0) {
        pairs_.clear();
        hessian_.clear();
        continue;
      }
      full_ ? hessian_.update(current_, next_, move_) : void(pairs_.update(current_, next_, move_));
      guess_ = moved / (smooth_ && report.residual > 0 ? report.residual : norm(current_.gradient));
      std::swap(current_, next_);
      if (full_) restart_if_crawling();
    }
  }

 private:
  double norm(const double* v) const { return manifold_.norm_at(current_.x, v); }

  // To leave a kink, the inverse Hessian must grow back across it, which takes longer than to
  // learn the others anew. That shows as gains that no longer shrink.
  void restart_if_crawling() {
    if (++window_.age < 20 + 3 * manifold_.compressed_size()) return;
    const double gain = window_.cost - current_.value();
    const bool crawls =
        gain > 0.3 * window_.gain && gain > 1e3 * objective_.margin(current_, current_);
    window_ = {0, current_.value(), crawls ? kInfinity : gain};
    if (!crawls) return;
    hessian_.clear();
    guess_ = std::sqrt(guess_ * first_guess_);
  }

  // After a long step, no other subgradient is near.
  Report examine(double moved) {
    objective_.accept(current_);
    return smooth_ || moved > judge_.radius() ? judge_.examine(current_)
                                              : judge_.examine(current_, recent_);
  }

  void choose_direction() {
    scale<double>(size, -1, current_.gradient, direction_);
    if (full_) {
      hessian_.solve(current_.x, guess_, direction_);
    } else if (pairs_.empty()) {
      scale<double>(size, guess_, direction_, direction_);
    } else {
      pairs_.solve(current_.x, f_.offers.preconditioner, direction_);
      if (is_ambient_) manifold_.drop_normal_parts(1, current_.x.data(), direction_);
    }
  }

  double search() {
    WolfeSearch search(objective_, current_, direction_, is_ambient_, next_, move_);
    const double step = search.search(smooth_ ? nullptr : &recent_);
    blocked_ = search.was_blocked;
    return step;
  }

  const Manifold& manifold_;
  const Index size;
  Term& f_;
  const bool smooth_, full_;
  // In a Euclidean space around the manifold, pairs need no transport. Steps are retracted, and
  // only the direction is made tangent.
  const bool is_ambient_;
  Monitor& monitor_;
  Objective objective_;
  ObjectiveJudge judge_;
  SecantMemory pairs_;
  InverseHessian hessian_;
  RecentSubgradients recent_;
  Iterate current_, next_;
  Vector direction_, move_;
  struct {
    Index age = 0;
    double cost = 0, gain = kInfinity;  // at its start, and in the window before
  } window_;
  double guess_ = 1, first_guess_ = 1;  // the step along a plain gradient
  bool blocked_ = false;                // the last search met a point that is not finite
};

Solver plan_quasi_newton(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, smooth = settings.flag("smooth"), memory = settings.integer("memory")](
             Index, Term& f, Term*, Monitor& monitor) {
    QuasiNewton(manifold, f, smooth, memory, monitor).run();
  };
}
const SolverRegistration kQuasiNewton{"quasi_newton", plan_quasi_newton};

}  // namespace
}  // namespace rprox
