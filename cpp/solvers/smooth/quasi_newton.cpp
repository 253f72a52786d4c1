// BFGS with a Wolfe line search, in full or with limited memory. With a weak search by bisection,
// the full method also converges at kinks (Lewis and Overton 2013).

#include "solvers/judges/objective_judge.hpp"
#include "solvers/smooth/secant_memory.hpp"
#include "solvers/wolfe_search.hpp"

namespace rprox {
namespace {

constexpr struct {
  Index largest_full_dimension = 1000;          // the full inverse Hessian then takes 8 MB
  Index smooth_memory = 20, kink_memory = 100;  // each kink takes a pair to remember
  // On a large curved manifold, more pairs save few evaluations and no longer fit the cache.
  Index large_size = 4096, large_memory = 5;
  // A first step of fewer roundings of the point shows that the start may be the answer.
  double lost_step = 1e4;
  // BFGS may gain nothing while it learns the Hessian, which takes a few steps a dimension.
  Index stall_window = 100, stall_steps_per_dimension = 4;
  Index crawl_window = 20, crawl_steps_per_dimension = 3;
  double crawl_share = 0.3;    // of the last window's gain; a run that converges gains less
  double crawl_margins = 1e3;  // a smaller gain is too near rounding to tell
} kBfgs;

Index default_memory(const Manifold& manifold, bool smooth) {
  const bool is_large_and_curved = manifold.size > kBfgs.large_size && !manifold.offers.linear;
  return !smooth               ? kBfgs.kink_memory
         : is_large_and_curved ? kBfgs.large_memory
                               : kBfgs.smooth_memory;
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
        full_(!smooth && memory == 0 && manifold.compressed_size() <= kBfgs.largest_full_dimension),
        is_ambient_(smooth && manifold.offers.embedded),
        keeps_frames_(is_ambient_ || (smooth && manifold.offers.global_frames &&
                                      manifold.offers.continuous_frames)),
        monitor_(monitor),
        objective_(manifold, f, nullptr, monitor),
        judge_(objective_, monitor, Steps::adaptive),
        pairs_(manifold, memory > 0 ? memory : default_memory(manifold, smooth), !keeps_frames_),
        hessian_(manifold),
        recent_(manifold),
        current_(size),
        next_(size),
        direction_(size),
        move_(size) {}

  void run() {
    if (!objective_.begin(current_)) return objective_.give_up();
    judge_.calibrate(current_);
    monitor_.stall_window = kBfgs.stall_window +
                            kBfgs.stall_steps_per_dimension *
                                std::min(manifold_.compressed_size(), kBfgs.largest_full_dimension);
    const Evaluation& g = current_.g;
    window_.cost = current_.value();
    guess_ = first_guess_ = g.hessian_scale > 0
                                ? 1 / g.hessian_scale
                                : 1 / std::max(norm(current_.gradient), judge_.slope_unit());
    for (double step = kNaN, moved = kNaN, failures = 0;;) {
      const Report report = examine(moved);
      const bool was_optimal = monitor_.outcome.iterations == 0 && !std::isnan(step) &&
                               !(moved > kBfgs.lost_step * manifold_.resolution(current_.x));
      if (monitor_.done(judge_, report, {step, moved}, failures >= 2 || was_optimal)) return;
      // A failed search clears the memory, so the second one went along the plain gradient.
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

  // At a kink the inverse Hessian shrinks across it. To leave that kink it must grow back, which
  // takes longer than a restart. The sign is that the gain of each window no longer shrinks.
  void restart_if_crawling() {
    if (++window_.age <
        kBfgs.crawl_window + kBfgs.crawl_steps_per_dimension * manifold_.compressed_size())
      return;
    const double gain = window_.cost - current_.value();
    const bool crawls = gain > kBfgs.crawl_share * window_.gain &&
                        gain > kBfgs.crawl_margins * objective_.margin(current_, current_);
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
    WolfeSearch search(objective_, current_, direction_, is_ambient_, keeps_frames_, next_, move_);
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
  const bool
      keeps_frames_;  // tangent vectors keep their frame coordinates, in place of a transport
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
