// The eigenvectors v of a^T a make the columns of a v orthogonal to within epsilon times the
// largest squared singular value. One-sided Jacobi rotations then restore the digits of the short
// columns, mostly in one sweep.

#include "linalg/products.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "linalg/vectors.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

constexpr double kLeastSingularRatio = 1e-7;
constexpr int kMostJacobiSweeps = 8;

// From the eigenvectors as rows, which it destroys. False if a is nearly singular.
bool finish_decomposition(Index n, const double* a, double* axes, double* u, double* values,
                          double* v) {
  const Vector images(n * n);
  multiply(n, plain(axes, n), adjoint(a, n), images.data());
  int sweeps = 0;
  while (sweeps < kMostJacobiSweeps && orthogonalize_pairs(n, images, axes)) ++sweeps;
  const Vector norms(n);
  const Buffer<Index> order(n);
  for (Index k = 0; k < n; ++k) norms[k] = length(n, images + k * n), order[k] = k;
  if (sweeps == kMostJacobiSweeps || !all_finite(n, norms)) return false;
  std::sort(order.data(), order + n, [&](Index i, Index j) { return norms[i] > norms[j]; });
  if (!(norms[order[n - 1]] > std::max(kLeastSingularRatio * norms[order[0]], 1e-70))) return false;
  for (Index k = 0; k < n; ++k) {
    const double inverse = 1 / (values[k] = norms[order[k]]);
    for (Index i = 0; i < n; ++i) {
      u[i * n + k] = inverse * images[order[k] * n + i];
      v[i * n + k] = axes[order[k] * n + i];
    }
  }
  return values[0] < 1e70;
}

}  // namespace

bool orthogonalize_pairs(Index n, double* images, double* axes) {
  const Vector gram(n * n);
  multiply(n, plain(images, n), adjoint(images, n), gram.data(), kLowerHalfOnly);
  const double tolerance = kEpsilon * (2 + std::sqrt(double(n)));
  bool turned = false;
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < i; ++j) {
      const double product = gram[i * n + j];
      if (product * product <= tolerance * tolerance * gram[i * n + i] * gram[j * n + j]) continue;
      const double *x = images + i * n, *y = images + j * n, shared = dot(n, x, y);
      if (shared == 0) continue;
      const double ratio = (dot(n, y, y) - dot(n, x, x)) / (2 * shared);
      const double tangent =
                       std::copysign(1.0, ratio) / (std::abs(ratio) + std::sqrt(1 + ratio * ratio)),
                   cosine = 1 / std::sqrt(1 + tangent * tangent), sine = cosine * tangent;
      for (double* rows : {images, axes}) {
        double* __restrict a = rows + i * n, * __restrict b = rows + j * n;
        for (Index k = 0; k < n; ++k) {
          const double first = a[k];
          a[k] = cosine * first - sine * b[k];
          b[k] = sine * first + cosine * b[k];
        }
      }
      turned = true;
    }
  }
  return turned;
}

void singular_value_decompositions(Index n, Index count, const double* a, double* u, double* values,
                                   double* v) {
  const Index area = n * n;
  const Vector gram(area), axes(area);
  const auto find_gram = [&](Index k) {
    multiply(n, adjoint(a + k * area, n), plain(a + k * area, n), gram.data(), kLowerHalfOnly);
  };
  const auto finish = [&](Index k) {
    if (!finish_decomposition(n, a + k * area, axes, u + k * area, values + k * n, v + k * area))
      two_sided_jacobi(n, a + k * area, u + k * area, values + k * n, v + k * area);
  };
  for (Index first = 0; first < count;) {
    if (count - first == 1 || n > 100) {
      find_gram(first);
      symmetric_eigen<double>(n, gram, values + first * n, axes);
      finish(first++);
      continue;
    }
    const Index used = std::min<Index>(kLanes, count - first);
    const Buffer<Lane> grams(area, Lane{}), squares(n), vectors(area);
    for (Index s = 0; s < used; ++s) {
      find_gram(first + s);
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j <= i; ++j) set_slot(grams[i * n + j], s, gram[i * n + j]);
      }
    }
    symmetric_eigen<Lane>(n, grams, squares, vectors);
    for (Index s = 0; s < used; ++s) {
      for (Index k = 0; k < area; ++k) axes[k] = vectors[k][s];
      finish(first++);
    }
  }
}

}  // namespace rprox
