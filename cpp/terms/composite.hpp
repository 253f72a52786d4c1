#pragma once

// h(F(x)), for a smooth map F of the ambient coordinates and an h on Euclidean space.

#include "terms/map_matrices.hpp"
#include "terms/prox.hpp"

namespace rprox {

// What is known of a Jacobian before it is built.
struct MatrixSize {
  double entries = 0, gram_work = 0;  // the latter counts the multiplications of J^T J
};

// With J the Jacobian of F.
class Map {
 public:
  virtual ~Map() = default;

  virtual void value(const double* x, double* out) = 0;
  // out = J^T y
  virtual void vjp(const double* x, const double* y, double* out) = 0;
  // out = J v, if `has_jvp`.
  virtual void jvp(const double*, const double*, double*) {}
  // out = the Hessian of <y, F> times v, if `has_hessian_product`.
  virtual void hessian_product(const double*, const double* /*y*/, const double*, double*) {}
  // Adds J^T diag(weights) J v, where skipping the rows of weight zero saves time. May be empty.
  // If not, it adds the diagonal of that matrix to `diagonal`.
  virtual Operator gram(const double* /*weights*/, double* /*diagonal*/) { return {}; }

  // J if `has_jacobian`, and the Hessian of <y, F> if `has_hessian`. A linear map needs no point.
  virtual void jacobian(const double* /*x*/, SparseMatrix&) {}
  virtual void hessian(const double* /*x*/, const double* /*y*/, SparseMatrix&) {}
  virtual MatrixSize jacobian_size() const { return {}; }
  // Those of several problems. Null if there are none.
  virtual std::unique_ptr<MapMatrices> matrices(Index lanes, Index inputs, Index outputs);

  bool has_jvp = true, is_linear = true, is_identity = false;
  bool has_jacobian = false, has_hessian = false, has_hessian_product = false;
};

struct Composite {
  Map& map;
  Term& h;
  double factor;         // of h
  Index offset, inputs;  // the coordinates that the map reads
  Index outputs;
};

// What a sum of composites offers.
class Composites {
 public:
  // Appends them to `found`, with each h multiplied by the factor.
  virtual void list_composites(double factor, std::vector<Composite>& found) = 0;

 protected:
  ~Composites() = default;
};

// Reads the settings "h", "range" and "offset". `inputs` is the size of the map's domain.
TermPlan plan_composed(const Manifold& manifold, ProblemSettings& settings, Index inputs,
                       std::function<std::unique_ptr<Map>(Index problem)> map, double cost);

}  // namespace rprox
