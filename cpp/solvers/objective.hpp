#pragma once

#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"
#include "solvers/solver.hpp"
#include "terms/prox.hpp"

namespace rprox {

struct Iterate {
  explicit Iterate(Index size) : x(size), gradient(size) {}

  double value() const { return g.value + h; }

  Vector x, gradient;
  Evaluation g;
  double h = 0;
  bool has_gradient = false;
};

// f = g + h as descent methods see it: evaluations that are checked and counted, and the rounding
// errors of their values.
class Objective {
 public:
  // `h` may be null.
  Objective(const Manifold& space, Term& g, Term* h, Monitor& monitor);
  virtual ~Objective() = default;

  // These return false, and set `fault`, if something is not finite or off the manifold.
  bool begin(Iterate& at);
  bool evaluate(Iterate& at, bool known_on_manifold = false);
  bool ensure_gradient(Iterate& at);
  // out = prox of exp_x(-step gradient)
  virtual bool forward_backward(const double* x, const double* gradient, double step, double* out);

  // The tangent vector that leads from the point to the result of `forward_backward`.
  bool proximal_move(const Iterate& at, double step, double* out);
  // The gradient after a short move that keeps to the domain of h, brought back to the point.
  bool gradient_nearby(const Iterate& at, const double* move, double* out);

  // Sets `to`, and corrects `move` where the coordinates are known to round it unevenly.
  void advance(const double* x, double* move, double* to, bool roughly = false) const;
  // Whether a move is below the root of the machine precision, relative to the point. Near a
  // minimum, it then changes the cost by no more than rounding does.
  bool is_tiny(const double* x, const double* move) const {
    return manifold.beyond_rounding(x, move, 1e8) <= 0;
  }

  // Ends the run because of `fault`.
  void give_up() { monitor_.abandon(Status::non_finite, fault); }
  // To be called on each iterate before it is judged. True if that replaced its gradient.
  bool accept(Iterate& at);
  // If the point is on a ridge (see ridges.hpp), gives it the gradient of one side.
  bool leave_ridge(Iterate& at);

  // Differences between the two costs below this are rounding.
  double margin(const Iterate& a, const Iterate& b) const;
  // Whether a difference between the costs at both ends of a move is rounding: it is below the
  // margin, or the move is tiny and some cost has shown such an error. A cost that has fallen by
  // cancellation keeps the errors of its terms.
  bool is_rounding(double difference, const Iterate& a, const Iterate& b, const double* move);

  bool has_prox() const { return h_ != nullptr; }

  const Manifold& manifold;
  const Scales scales;  // of g
  Fault fault = Fault::none;

 protected:
  bool fail(Fault cause) {
    fault = cause;
    return false;
  }

 private:
  Term& g_;
  Term* h_;
  Monitor& monitor_;
  double noise_ = 0;  // the largest rounding error of a cost so far
};

}  // namespace rprox
