#pragma once

// h(F(x)), for a smooth map F of the ambient coordinates and a convex h on Euclidean space.

#include "terms/term.hpp"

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

// The prox of sigma h*, which is all that the augmented Lagrangian needs of h. Entry i has the
// penalty sigma shares[i], and the shares differ only if `is_separable_constraint`.
class Conjugate {
 public:
  virtual ~Conjugate() = default;

  // Sets `out` to the prox at y + sigma F. Returns h at z = F + (y - out) / sigma.
  virtual double prox(const double* f, const double* y, double sigma, const double* shares,
                      double* out) = 0;
  // The derivative of that prox. Either writes its diagonal and returns nothing, or returns the
  // product and writes which entries it involves.
  virtual Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                              double* diagonal) = 0;

  bool is_separable_constraint = false;
};

// Of `weight` times the sum of the norms of consecutive groups.
std::unique_ptr<Conjugate> make_norms_conjugate(Index size, Index width, double weight);

struct Composite {
  Map& map;
  Term& h;
  double factor;         // of h
  Index offset, inputs;  // the coordinates that the map reads
  Index outputs;
};

// Reads the settings "h", "range" and "offset". `inputs` is the size of the map's domain.
TermPlan plan_composed(const Manifold& manifold, ProblemSettings& settings, Index inputs,
                       std::function<std::unique_ptr<Map>(Index problem)> map, double cost);

}  // namespace rprox
