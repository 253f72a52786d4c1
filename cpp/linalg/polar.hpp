#pragma once

#include "linalg/products.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"

namespace rprox {

// Replaces a wide or square matrix by the nearest one with orthonormal rows, through Newton and
// Schulz's iteration x <- x + (I - x x^H) x / 2. Columns of zeros stay zero. The result is
// orthonormal to a few epsilon; false if the rank is too low for that.
template <class Z>
bool orthonormalize_rows(Index rows, Index columns, Z* x) {
  const Index count = rows * columns * kParts<Z>;
  const Buffer<Z> defect(rows * rows), change(rows * columns);
  const auto find_defect = [&] {
    multiply_rectangular(rows, rows, columns, plain<Z>(x, columns), adjoint<Z>(x, columns), defect,
                         kLowerHalfOnly);
    mirror_lower(rows, defect.data());
    for (Index i = 0; i < rows; ++i) real(defect[i * (rows + 1)]) -= 1;
    return length(rows * rows * kParts<Z>, parts(defect.data()));
  };
  double distance = find_defect();
  if (!(distance < 0.9)) {
    // All singular values must lie below sqrt(3).
    scale(count, 1 / length(count, parts(x)), parts(x), parts(x));
    find_defect();
    for (Index i = 0; i < rows; ++i) real(defect[i * (rows + 1)]) += 1;
    const double bound = std::sqrt(length(rows * rows * kParts<Z>, parts(defect.data())));
    scale(count, 1.4 / bound, parts(x), parts(x));
    distance = find_defect();
  }
  for (int round = 0; round < 2000 && distance < kInfinity; ++round) {
    if (distance <= 2 * kEpsilon * std::sqrt(double(rows))) return true;
    if (rows > 16) checkpoint();
    multiply_rectangular(rows, columns, rows, plain<Z>(defect, rows), plain<Z>(x, columns), change);
    add_scaled(count, -0.5, parts(change.data()), parts(x));
    if (distance < 1e-8) return true;
    distance = find_defect();
  }
  return false;
}

}  // namespace rprox
