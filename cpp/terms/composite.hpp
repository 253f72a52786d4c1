#pragma once

// h(F(x)), for a smooth map F of the ambient coordinates and a convex h on Euclidean space.

#include "terms/prox.hpp"

namespace rprox {

// With J the Jacobian of F.
class Map {
 public:
  virtual ~Map() = default;

  virtual void value(const double* x, double* out) = 0;
  // out = J^T y
  virtual void vjp(const double* x, const double* y, double* out) = 0;
  // out = J v, if `has_jvp`.
  virtual void jvp(const double*, const double*, double*) {}
  // Adds J^T diag(weights) J v, where skipping the rows of weight zero saves time. May be empty.
  // If not, it adds the diagonal of that matrix to `diagonal`.
  virtual Operator gram(const double* /*weights*/, double* /*diagonal*/) { return {}; }

  bool has_jvp = true, is_linear = true, is_identity = false;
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
