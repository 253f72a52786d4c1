#pragma once

// The backtracking line search. A path supplies ever shorter trial steps and says what each must
// gain. The costs decide whether a trial passes. Where they differ only by rounding, the gradients
// at both ends decide.

#include "solvers/objective.hpp"

namespace rprox {

// A trial point `next`, which the tangent vector `move` reaches from the point `from`.
class Path {
 public:
  struct Demand {
    double slack;        // by how much the cost at `next` passes the test; negative if it fails
    double most_excess;  // the same test, as a bound on `excess`
  };

  Path(Objective& cost, const Iterate& start, Iterate& trial, double* way)
      : objective(cost), manifold(cost.manifold), from(start), next(trial), move(way) {}

  // Called after `next` has been evaluated.
  virtual Demand demand() = 0;
  // g(next) - g(from) - <grad g(from), move>, by the trapezoid rule on the two gradients. It stays
  // accurate where the costs no longer differ.
  virtual double excess();
  // Replaces the trial by a shorter one. `rise` is the change of the cost that ruled it out, or NaN
  // if there was no such change. False if the new trial is not finite.
  virtual bool shorten(double rise) = 0;

  double slope() const { return manifold.inner_at(from.x, from.gradient, move); }

  Objective& objective;
  const Manifold& manifold;
  const Iterate& from;
  Iterate& next;
  double* const move;
  bool is_on_manifold = false;  // `next` needs no check
  bool may_shorten = true;      // false for a constant step

 protected:
  ~Path() = default;
};

// Armijo's rule along one direction.
class StraightPath final : public Path {
 public:
  using Path::Path;

  // Sets `next` from `move`.
  void propose() { objective.advance(from.x, move, next.x, moves_roughly); }
  Demand demand() override;
  bool shorten(double rise) override;

  double least_gain = 1e-4;    // the share of the first-order gain that a step must give
  double shrink = 0;           // 0: to the minimum of the parabola through both costs
  double guaranteed_gain = 0;  // a lower bound on -slope(), which itself may cancel
  bool moves_roughly = false;  // see Manifold::move_roughly
  double fraction = 1;         // of the first move, that is left

 private:
  double promised_ = 0;
};

enum class SearchEnd {
  passed,
  lost_in_rounding,  // `next` is finite, but so close that the coordinates cannot tell it apart
  blocked,           // no step passed, and the objective's `fault` stood in the way
};

class Backtracking {
 public:
  // Starts from the trial that the path holds. Unless it is blocked, `next` has its gradient.
  SearchEnd search(Path& path);

  // The costs have refused a step that the gradients promised, and have not clearly fallen since.
  // A short step then shows a wrong gradient, and is no sign of convergence.
  bool doubts_gradient = false;
};

}  // namespace rprox
