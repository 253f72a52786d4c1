#pragma once

// The objective of a group of problems, g(x) + sum h(F(x)), with its kinks and constraints smoothed
// by barriers: the value of that merit function, its gradient, and the matrix of its Newton step.

#include <deque>

#include "solvers/newton/box.hpp"
#include "solvers/newton/group_map.hpp"
#include "solvers/newton/rows.hpp"
#include "solvers/solver.hpp"

namespace rprox {

// One composite.
struct Part {
  Part(const Sites& sites, const Composite& first, const Limits& limits);

  bool is_kinked() const { return kind >= RowKind::norms; }
  // Whether it has a useful model without second derivatives, that of Gauss and Newton.
  bool is_fit() const { return kind != RowKind::total && kind <= RowKind::norms; }

  bool is_robust() const { return kind > RowKind::squares && !is_kinked(); }

  const RowKind kind;
  const Index offset;
  const bool is_identity;
  GroupMap map;
  std::unique_ptr<Rows> rows;
  Field change;  // of the rows, along the Newton step
};

// A point of each problem, and the values there.
struct Point {
  void take(const Point& other, LaneMask problems);

  Field x;
  std::vector<Field> rows;
  Merit smooth;  // g
  Lane log_determinant{};
};

class Model {
 public:
  // All problems that it will get have the shapes of this one.
  Model(const Manifold& manifold, Group problems, const Problem& first, const double* point,
        const Limits& limits);

  Point make_point() const;
  // Takes a problem, and writes its start.
  void load(Index lane, const Problem& problem, const Point& start);
  Monitor& monitor(Index lane) const { return problems_[lane]->monitor; }

  // These return where everything is finite. Only a point that `is_final` may lie on the box.
  LaneMask evaluate(Point& at, LaneMask problems, bool is_final = false);
  LaneMask differentiate(const Point& at, LaneMask problems);

  // The true objective, with constraints as 0, and the smoothed one.
  Lane cost(const Point& at) const;
  Merit merit(const Point& at) const;
  // At the point of `differentiate`: sets `gradient`, and returns the merit. Unless `exact`, the
  // fits get the model of Gauss and Newton.
  Merit linearise(const Point& at, LaneMask problems, LaneMask exact);
  // Sets `gradient` anew, from the slopes of the rows.
  void find_gradient(const Point& at, LaneMask problems);
  // Then sets the smooth part of the matrix of `system`, and `stiffness`. The work counts for the
  // `paying` problems.
  void assemble(const Point& at, LaneMask problems, LaneMask exact, LaneMask paying,
                LaneMask unbent = kNone);
  // Adds the kinks and the constraints to that matrix.
  void add_kinks() const;
  // The gradient of g + sum <y, F>, with y(k) the factors of part k.
  void combine_gradients(const Point& at, const std::function<const Field&(std::size_t)>& y,
                         LaneMask problems, const Field& out) const;

  // Gives the cones a barrier, which pushes outward only up to a multiple of the point's size.
  void raise_cone_barrier(const Point& at, LaneMask problems);

  const Group group;
  Sites sites;
  std::deque<Part> parts;
  std::optional<System> system;
  bool has_fits = false, has_kinks = false, has_constraints = false, is_curved;
  bool has_bent_fits = false;  // all terms are fits, on a manifold that bends
  bool has_robust_losses = false;
  LaneMask is_convex = kNone;
  // Unless a step is exact, robust losses get this share of the safe weights rho' / r, and the rest
  // of rho''.
  Lane caution{};
  Lane exactness(LaneMask exact) const { return exact ? lane_of(1) : 1.0 - caution; }

  // At the point of `differentiate`, for each unknown:
  Field smooth_gradient, gradient;
  Field stiffness;   // the size of the matrix's diagonal, without the kinks and barriers
  Field spans;       // its length, or a share of the `extent` if that is more
  Lane cost_size{};  // the sum of the magnitudes of the terms, apart from the constraints
  Lane extent{}, least_extent{};  // the largest flat coordinate, and its floor

  // The weight of the cones' barrier, and the weight that it had when the point was chosen. The
  // matrix takes the latter, which makes the step a primal-dual one.
  Lane cone_mu{}, cone_dual{};

 private:
  void analyse();
  Merit cone_merit(const Point& at) const;
  void add_smooth_hessian(const Point& at, Index lane);
  void add_bending(const Point& at, LaneMask problems);
  void count(LaneMask problems, Index evaluations) const;
  ProbeSteps probe_steps(const Point& at) const;

  const Limits limits_;
  const Coupling coupling_;
  Box box_;
  std::vector<const Problem*> problems_;
  std::vector<Composite> composites_;
  std::vector<Place> unknowns_;
  std::vector<Unknowns> smooth_cliques_;
  std::optional<Probes> smooth_probes_;
  Field pull_, smooth_pull_, cone_lean_;  // Euclidean gradients
  Lane largest_extent_{};
  bool needs_analysis_ = true;
};

}  // namespace rprox
