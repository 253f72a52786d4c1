#pragma once

#include <cmath>
#include <functional>
#include <vector>

#include "manifolds/evaluation.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/batched_array.hpp"

namespace rprox {

// The sizes that a term knows from its data, before any point is evaluated.
struct Scales {
  double length = 0;      // of the data, on a manifold with units; or 0
  double slope = kNaN;    // of the cost; NaN if it is not known
  double factor = kNaN;   // the part of the slope that the user chose, and the data did not
  double smoothness = 0;  // a Lipschitz constant of the gradient of a nonconvex term; or 0
};

class Composites;
class Hessian;
class PointSum;
class Prox;
class RowSum;

// Which coordinates meet in a Hessian: none, as in an empty sum; those of each factor that splits
// no further, or in flat space each with itself; or any.
enum class Coupling { none, within_sites, all };

class Preconditioner {
 public:
  // v <- a cheap model of the inverse Hessian at the last point, up to a factor, times v.
  virtual void precondition(double* v) const = 0;

 protected:
  ~Preconditioner() = default;
};

class StartGuess {
 public:
  // Writes a point near the minimum. True if it is known to be a global minimum.
  virtual bool start(double* out) = 0;

 protected:
  ~StartGuess() = default;
};

// A summand of one problem's objective. Gradients are in frame coordinates.
class Term {
 public:
  Term() = default;
  Term(const Term&) = delete;
  virtual ~Term() = default;

  // `gradient` may be null.
  virtual Evaluation evaluate(const double* x, double* gradient) = 0;
  // False if the gradient costs enough to be left out at points that may be rejected.
  virtual bool gradient_is_free() const { return true; }
  // The gradient at a point that was just evaluated without it.
  virtual void gradient(const double* x, double* out) { evaluate(x, out); }
  // Adds `factor` times its Hessian. The default takes differences of the gradient.
  virtual void add_hessian(Hessian& hessian, double factor);

  // Tells the term the gradient error that the solver can live with.
  virtual void set_accuracy(double) {}
  virtual Scales scales() const { return {}; }
  // Whether it is proven to be convex along geodesics.
  virtual bool is_convex() const { return false; }

  virtual Coupling coupling() const { return Coupling::all; }

  // What only some terms offer. The others leave these null.
  struct Offers {
    Prox* prox = nullptr;
    PointSum* point_sum = nullptr;
    Composites* composites = nullptr;
    const RowSum* rows = nullptr;
    const Preconditioner* preconditioner = nullptr;
    StartGuess* start = nullptr;
  } offers;
};

// For a solver that cannot do without an offer. The Python layer checks that first, and words the
// error for the user.
template <class Offer>
Offer& required(Offer* offer) {
  if (!offer) throw std::logic_error("the term does not offer what the solver needs");
  return *offer;
}

using TermPointer = std::unique_ptr<Term>;

struct ScaledTerm {
  double scale;
  TermPointer term;
};

TermPointer make_sum(const Manifold& manifold, std::vector<ScaledTerm> parts);

// A term whose settings are read. It is then built for each problem, on any thread.
struct TermPlan {
  std::function<ScaledTerm(Index problem)> build;
  double cost = 0;  // of one evaluation; 0: like one log
  bool calls_python = false;
};

// The settings of a term or solver, whose arrays join the batch of the call and outlive its run.
class ProblemSettings : public ManifoldSettings {
 public:
  struct PointOptions {
    const char* manifold = nullptr;   // the setting that names their manifold, if not the problem's
    const char* weights = nullptr;    // a setting read before; where it is zero, nothing is checked
    bool read_by_evaluation = false;  // evaluating the term reads every point
    bool checked = true;
  };

  // An entry -1 of a shape takes any length.
  virtual BatchedArray& numbers(const char* name, Shape core = {}) = 0;
  // Items of `leading` points each, which are checked before any problem starts.
  virtual BatchedArray& points(const char* name, Shape leading, PointOptions options) = 0;
  // A sum of terms on the manifold that a setting names, or with null on the problem's.
  virtual TermPlan terms(const char* name, const char* manifold) = 0;
  // A user's function of a point and a vector, in ambient coordinates. Empty if it is None.
  using PointOperator = std::function<void(const double* x, const double* v, double* out)>;
  virtual PointOperator point_operator(const char* name) = 0;
  virtual IndexArray indices(const char* name) = 0;
  // A last batch axis that no array has.
  virtual void add_batch_axis(Index length) = 0;

  BatchedArray& point(const char* name) { return points(name, {}, {}); }
  BatchedArray* optional_numbers(const char* name, Shape core) {
    return given(name) ? &numbers(name, std::move(core)) : nullptr;
  }

 protected:
  ~ProblemSettings() = default;
};

struct TermFamily {
  static constexpr const char* noun = "term";
  using Factory = TermPlan (*)(const Manifold&, ProblemSettings&);
};
using TermRegistration = Registration<TermFamily>;

// A user's functions, in ambient coordinates.
struct Callbacks {
  std::function<double(const double* x)> value;
  std::function<void(const double* x, double* out)> gradient;
  std::function<void(const double* x, double step, double* out)> prox;
  std::function<void(const double* x, const double* v, double* out)> hessian;  // may be empty
  bool euclidean = false;
};

TermPointer make_callback_term(const Manifold& manifold, Callbacks callbacks);

}  // namespace rprox
