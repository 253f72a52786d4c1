#pragma once

// The sizes and the errors that the judge of composite problems asks of Newton's method.

#include "solvers/judges/composite_judge.hpp"
#include "solvers/newton/model.hpp"

namespace rprox {

class Measures {
 public:
  explicit Measures(Model& model);

  // To be called when the model has changed. `update` then measures it again.
  void forget() { is_current_ = false; }
  // Where `is_lenient`, nothing has a unit below 1.
  void update(LaneMask is_lenient);
  // The errors at a point where the model is differentiated, for the multipliers after the Newton
  // step. The first needs only the point's rows, and returns their error.
  Lane examine_rows(const Point& at);
  void examine(const Point& at, LaneMask problems);
  CompositeErrors errors_of(Index lane) const;
  void list_multipliers(Index lane, std::vector<double>& out) const;

  struct OfPart {
    RowScales scales;
    Field subgradients, kinks;
  };
  std::vector<OfPart> parts;  // empty for the smooth ones

  // For each unknown: the sum of the magnitudes of the forces on it, and of those of the objective.
  Field forces, own_forces;
  Field metric;      // a stiffness that is never zero
  Lane work{};       // the sum of the forces times the lengths
  Lane own_work{};   // the same for the objective
  Lane cost_unit{};  // of the tolerance
  Field step;        // that would remove the gradient of the last examination
  Lane stationarity{}, complementarity{};
  Lane promise{};      // what the cost may still fall, by the last examination
  Lane first_force{};  // set by the solver, and at most 1

 private:
  Model& model_;
  const Group group_;
  Field units_, rounded_;  // the latter is the size whose rounding is forgiven
  Lane violation_{}, scaled_violation_{}, duality_gap_{};
  bool is_current_ = false;
};

}  // namespace rprox
