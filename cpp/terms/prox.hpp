#pragma once

#include "terms/row_form.hpp"
#include "terms/term.hpp"

namespace rprox {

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

// Of a weighted sum of the norms of rows.
std::unique_ptr<Conjugate> make_norms_conjugate(Index size, RowForm form);

// What a term offers if it has a proximal map, or is a sum of pieces that each have one.
class Prox {
 public:
  // out = the y that minimises term(y) + d(x, y)^2 / (2 step). The default is for a term of which
  // only the pieces have that.
  virtual void prox(const double* x, double step, double* out);

  virtual Index pieces() const { return 1; }
  // Takes the proxes of up to `most` pieces in turn, from the piece `first` on. Writes the point
  // after each, and returns their number.
  virtual Index prox_pieces(Index /*first*/, Index /*most*/, const double* x, double step,
                            double* out) {
    return prox(x, step, out), 1;
  }

  // For a term on Euclidean space of that size, times the factor. Null if it has no closed form.
  virtual std::unique_ptr<Conjugate> conjugate(double /*factor*/, Index /*size*/) {
    return nullptr;
  }

 protected:
  ~Prox() = default;
};

// The closed form, or else the conjugate that follows from the prox of h.
std::unique_ptr<Conjugate> make_conjugate(Term& h, double factor, Index size);

// A base for the terms that always have a prox.
class ProxTerm : public Term, public Prox {
 public:
  ProxTerm() { offers.prox = this; }
};

// And for those that also add over rows.
class RowTerm : public ProxTerm, public RowSum {
 public:
  RowTerm() { offers.rows = this; }
};

}  // namespace rprox
