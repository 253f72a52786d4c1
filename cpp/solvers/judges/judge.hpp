#pragma once

// Solvers propose points, and a judge says what they are worth. It computes the residual from the
// point and from the evidence that the solver offers: a gradient, a step, multipliers or fluxes. It
// may evaluate the objective at nearby points, to learn its units at the start and its rounding at
// the end. Only a judge can write a Report.

#include <vector>

#include "runtime/types.hpp"

namespace rprox {

struct Report {
  const double* x;
  double fun, residual;
  double value_error;  // differences of `fun` below this mean nothing
  const double* gradient = nullptr;
  double farthest = kInfinity;  // for a centre: the distance that Evaluation::farthest tells
  const std::vector<double>* multipliers = nullptr;  // of all composites in turn
  double violation = 0;                              // of their constraints, at worst
  bool is_acceptable = true;  // else no criterion may end the run here, as at an infeasible point

 private:
  friend class Judge;
  Report(const double* point, double cost, double measure, double error)
      : x(point), fun(cost), residual(measure), value_error(error) {}
};

// Data in small units make every residual small, so tolerances are multiplied by these.
struct Units {
  double length = 1, residual = 1;
};

// Why a judge is asked about a residual above the tolerance.
enum class Appeal { at_start, no_gain, last_chance };

class Judge {
 public:
  // Whether the residual of its latest report is only that of rounding.
  virtual bool forgives(const Report&, Appeal) { return false; }

 protected:
  ~Judge() = default;

  static Report report(const double* x, double fun, double residual, double value_error) {
    return {x, fun, residual, value_error};
  }
};

}  // namespace rprox
