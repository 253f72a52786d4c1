// p <- T(p) = prox(exp_p(-step grad g)), with the residual d(p, T(p)) / step. The gradient method
// is the case without a prox, and the projected gradient method searches along log_p T(p).

#include <array>

#include "solvers/kinks.hpp"
#include "solvers/proximal/proximal_arc.hpp"

namespace rprox {
namespace {

constexpr struct {
  double flat_growth = 4;  // without curvature, a step grows quickly but is seldom refused twice
  double saddle_growth = 1e4;  // the curvature beside a saddle may be close to zero by chance
  double adaptation = 0.1;     // keeps both kinds of step in use, whatever the conditioning
} kSpectral;

// Barzilai and Borwein's lengths from the step s and the gradient change y: the long s.s / s.y,
// or the least recent short one, s.y / y.y, when the two disagree. Short steps damp the stiff
// directions, after which a long step passes the monotone test.
class SpectralSteps {
 public:
  // The step to try at the end of the arc's last move.
  double after(const ProximalArc& arc, Index iteration) {
    if (!(arc.length > 0)) return arc.step;
    const Manifold& manifold = arc.manifold;
    const Index size = manifold.size;
    const Vector outgoing(2 * size), arrived(2 * size);
    copy(size, arc.move, outgoing.data());
    copy(size, arc.from.gradient.data(), outgoing + size);
    manifold.transport(1, arc.from.x.data(), arc.next.x.data(), outgoing.data(), 2, arrived);
    double *s = arrived, *y = s + size;
    combine(size, 1, arc.next.gradient, -1, y, y);
    const double curvature = manifold.inner_at(arc.next.x, s, y),
                 change = manifold.norm_at(arc.next.x, y);
    // Beside a saddle, the size of the negative curvature sets the scale of the way out.
    const double least = kSpectral.flat_growth * arc.step;
    if (curvature < 0)
      return std::clamp(arc.long_step(-curvature), least, kSpectral.saddle_growth * arc.step);
    if (!(curvature > 0)) return least;
    const double long_step = arc.long_step(curvature), short_step = curvature / change / change;
    short_steps_[std::size_t(iteration) % short_steps_.size()] = short_step;
    const bool disagree = short_step < agreement_ * long_step;
    agreement_ *= 1 + (disagree ? -kSpectral.adaptation : kSpectral.adaptation);
    return disagree ? *std::min_element(short_steps_.begin(), short_steps_.end()) : long_step;
  }

 private:
  std::array<double, 5> short_steps_{kInfinity, kInfinity, kInfinity, kInfinity, kInfinity};
  double agreement_ = 0.5;  // the two lengths agree if their ratio is above this
};

class ProximalGradient {
 public:
  ProximalGradient(const Manifold& manifold, Term& g, Term* h, const StepRule& rule,
                   Monitor& monitor)
      : monitor_(monitor),
        objective_(manifold, g, h, monitor),
        judge_(objective_, monitor, rule.steps()),
        current_(manifold.size),
        next_(manifold.size),
        move_(manifold.size),
        arc_(objective_, rule, current_, next_, move_) {}

  void run(bool along_geodesic) {
    if (!objective_.begin(current_)) return objective_.give_up();
    judge_.calibrate(current_);
    arc_.restart(judge_.slope());
    const Index& iteration = monitor_.outcome.iterations;
    Step last;
    for (bool struggled = false;;) {
      objective_.accept(current_);
      arc_.limit_step(iteration, objective_.manifold.norm_at(current_.x, current_.gradient));
      if (!arc_.propose_finite()) return objective_.give_up();
      Report report = examine();
      // With a prox, only the residual tells that the point may be the answer.
      if (objective_.has_prox() && report.residual <= monitor_.tolerance() &&
          objective_.leave_ridge(current_)) {
        if (!arc_.propose_finite()) return objective_.give_up();
        report = examine();
      }
      if (monitor_.done(judge_, report, last)) return;
      if (current_.g.nearest_kink && arc_.rule.spectral) {
        if (kinks_.try_nearest(objective_, current_, iteration, struggled, next_)) {
          last.moved = current_.g.nearest_distance;
          std::swap(current_, next_);
          arc_.restart(judge_.slope());
          continue;
        }
        arc_.propose();
      }
      const double tried = arc_.step;
      if ((along_geodesic ? search_geodesic() : line_search_.search(arc_)) == SearchEnd::blocked)
        return objective_.give_up();
      struggled = arc_.step < tried;
      last = {arc_.step, line_search_.doubts_gradient ? kNaN : arc_.length};
      arc_.step =
          arc_.rule.spectral ? spectral_steps_.after(arc_, iteration) : arc_.rule.after(arc_.step);
      std::swap(current_, next_);
    }
  }

 private:
  Report examine() {
    return objective_.has_prox() ? judge_.examine(current_, ProximalStep{arc_.step, arc_.length})
                                 : judge_.examine(current_);
  }

  // Armijo's rule along the geodesic to the projected point, with halved steps as published.
  SearchEnd search_geodesic() {
    StraightPath path(objective_, current_, next_, move_);
    if (arc_.rule.test == StepTest::decrease) path.least_gain = arc_.rule.beta;
    path.shrink = 0.5;
    path.guaranteed_gain = arc_.length / arc_.step * arc_.length;
    const SearchEnd end = line_search_.search(path);
    arc_.length *= path.fraction;
    return end;
  }

  Monitor& monitor_;
  Objective objective_;
  ObjectiveJudge judge_;
  Iterate current_, next_;
  const Vector move_;
  ProximalArc arc_;
  KinkTrials kinks_;
  Backtracking line_search_;
  SpectralSteps spectral_steps_;
};

template <bool AlongGeodesic>
Solver plan_proximal_gradient(const Manifold& manifold, ProblemSettings& settings) {
  return [&manifold, rule = StepRule(settings)](Index, Term& g, Term* h, Monitor& monitor) {
    ProximalGradient(manifold, g, h, rule, monitor).run(AlongGeodesic);
  };
}
const SolverRegistration kProximalGradient{"proximal_gradient", plan_proximal_gradient<false>};
const SolverRegistration kProjectedGradient{"projected_gradient", plan_proximal_gradient<true>};

}  // namespace
}  // namespace rprox
