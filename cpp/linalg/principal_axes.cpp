#include "linalg/principal_axes.hpp"

#include <numeric>

#include "linalg/products.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "runtime/buffer.hpp"
#include "runtime/call.hpp"

namespace rprox {
namespace {

// The lower half of A^T A or A A^T, whichever is smaller. Summed over slices, to stay in cache.
Vector smaller_gram(Index m, Index n, const double* a) {
  constexpr Index kSlice = 512;
  const Index order = std::min(m, n), depth = std::max(m, n);
  Vector gram(order * order, 0.0);
  const Vector part(order * order);
  for (Index first = 0; first < depth; first += kSlice) {
    checkpoint();
    const double* slice = a + first * (m > n ? n : 1);
    const View<double> rows = plain(slice, n), columns = adjoint(slice, n);
    multiply_rectangular(order, order, std::min(kSlice, depth - first), m > n ? columns : rows,
                         m > n ? rows : columns, part, kLowerHalfOnly);
    for (Index i = 0; i < order; ++i) add_scaled(i + 1, 1.0, part + i * order, gram + i * order);
  }
  return gram;
}

// Makes row k a unit vector orthogonal to the rows before it. False if too little of it is left.
bool orthonormalise_row(Index n, Index k, double* rows) {
  double* row = rows + k * n;
  const double before = length(n, row);
  for (int round = 0; round < 2; ++round) {
    for (Index j = 0; j < k; ++j) add_scaled(n, -dot(n, rows + j * n, row), rows + j * n, row);
  }
  const double after = length(n, row);
  if (!(after > 1e-6 * before && after > 1e-290)) return false;
  scale(n, 1 / after, row, row);
  return true;
}

}  // namespace

double gram_norm(Index m, Index n, const double* a) {
  const Index order = std::min(m, n);
  const Vector gram = smaller_gram(m, n, a);
  mirror_lower(order, gram.data());
  return length(order * order, gram);
}

void principal_axes(Index m, Index n, const double* a, Index count, double* squared_values,
                    double* vectors, double* factor) {
  const Index order = std::min(m, n);
  const Vector values(order), z(order * order);
  symmetric_eigen<double>(order, smaller_gram(m, n, a), values, z);
  const Buffer<Index> ranking(order);
  std::iota(ranking.data(), ranking + order, 0);
  if (all_finite(order, values)) {
    std::stable_sort(ranking.data(), ranking + order,
                     [&](Index i, Index j) { return values[i] > values[j]; });
  }
  for (Index k = 0; m > n && k < n; ++k) {
    scale(n, std::sqrt(std::max(values[k], 0.0)), z + k * n, factor + k * n);
  }
  for (Index k = 0, axis = 0; k < count; ++k) {
    checkpoint();
    squared_values[k] = std::max(values[ranking[k]], 0.0);
    const double* eigenvector = z + ranking[k] * order;
    double* row = vectors + k * n;
    if (m > n) {
      copy(n, eigenvector, row);
    } else {
      zero(n, row);
      for (Index i = 0; i < m; ++i) add_scaled(n, eigenvector[i], a + i * n, row);
    }
    // Beyond the rank, any orthogonal direction will do.
    while (!orthonormalise_row(n, k, vectors) && axis < n) {
      zero(n, row);
      row[axis++] = 1;
    }
  }
}

}  // namespace rprox
