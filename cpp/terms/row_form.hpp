#pragma once

// A function on Euclidean space that adds over short rows. Newton's method takes these as h.

#include "runtime/enums.hpp"
#include "runtime/types.hpp"

namespace rprox {

// Of each row: its one entry; a smooth loss of its norm; that norm; its largest entry; or bounds on
// its one entry.
RPROX_ENUM(RowKind, total, squares, huber, cauchy, geman_mcclure, norms, maxima, bounds)

struct RowForm {
  double weight_of(Index row) const { return factors ? weight * factors[row] : weight; }

  RowKind kind;
  Index width = 1;
  double weight = 1;
  const double* factors = nullptr;  // of the weight, for each row; may be null
  double scale = 1;                 // of a robust loss
  const double *lower = nullptr, *upper = nullptr;
};

// What such a term offers.
class RowSum {
 public:
  virtual RowForm row_form() const = 0;

 protected:
  ~RowSum() = default;
};

}  // namespace rprox
