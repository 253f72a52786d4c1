#include "linalg/cholesky.hpp"
#include "linalg/level1.hpp"
#include "manifolds/manifold.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

class CompressedBasis final : public TangentBasis {
 public:
  explicit CompressedBasis(const Manifold& manifold) : manifold_(manifold) {
    dimension = manifold.compressed_size();
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    manifold_.compress(count, v, out);
  }
  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    manifold_.expand(count, coordinates, out);
  }

 private:
  const Manifold& manifold_;
};

// Reflections fold the columns of p on the first axes. The coordinates are the other rows.
class ComplementBasis final : public TangentBasis {
 public:
  ComplementBasis(Index rows, Index columns, const double* p)
      : n(rows), m(columns), reflectors_(m * n, 0.0) {
    dimension = (n - m) * m;
    const Vector a(n * m);
    copy(n * m, p, a.data());
    for (Index k = 0; k < m; ++k) {
      double* u = reflectors_ + k * n;
      for (Index i = k; i < n; ++i) u[i] = a[i * m + k];
      u[k] += std::copysign(length(n, u), u[k]);
      scale(n, 1 / length(n, u), u, u);
      reflect(k, a);
    }
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    const Vector a(n * m);
    for (Index i = 0; i < count; ++i) {
      copy(n * m, v + i * n * m, a.data());
      for (Index k = 0; k < m; ++k) reflect(k, a);
      copy<double>(dimension, a + m * m, out + i * dimension);
    }
  }

  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    for (Index i = 0; i < count; ++i, out += n * m) {
      zero(m * m, out);
      copy(dimension, coordinates + i * dimension, out + m * m);
      for (Index k = m - 1; k >= 0; --k) reflect(k, out);
    }
  }

 private:
  void reflect(Index k, double* a) const {
    const double* u = reflectors_ + k * n;
    if (m == 1) return add_scaled(n, -2 * dot(n, u, a), u, a);
    const Vector along(m, 0.0);
    for (Index i = k; i < n; ++i) add_scaled<double>(m, u[i], a + i * m, along);
    for (Index i = k; i < n; ++i) add_scaled<double>(m, -2 * u[i], along, a + i * m);
  }

  const Index n, m;
  const Vector reflectors_;
};

// The rows e span the projections of the ambient axes, and are orthonormal in the dot product. With
// their Gram matrix l l^T in the metric, the coordinates of v are l^T e v.
class ProjectedBasis final : public TangentBasis {
 public:
  ProjectedBasis(const Manifold& manifold, const double* p) : size(manifold.size) {
    const Vector rows = span_tangents(manifold, p);
    const Index n = dimension;
    const Vector gram(n * n), l(n * n), inverse(n * n);
    for (Index i = 0; i < n; ++i)
      manifold.inner(i + 1, p, rows + i * size, {rows, size}, gram + i * n);
    cholesky_with_inverse<double>(n, gram, l, inverse);
    if (!all_finite(n * n, inverse))
      throw std::invalid_argument("inner is not positive definite on what to_tangent leaves");
    covectors_ = Vector(n * size), vectors_ = Vector(n * size);
    multiply_rectangular(n, size, n, adjoint<double>(l, n), plain<double>(rows, size), covectors_);
    multiply_rectangular(n, size, n, plain<double>(inverse, n), plain<double>(rows, size),
                         vectors_);
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    multiply_rectangular(count, dimension, size, plain(v, size), adjoint<double>(covectors_, size),
                         out);
  }
  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    multiply_rectangular(count, size, dimension, plain(coordinates, dimension),
                         plain<double>(vectors_, size), out);
  }

 private:
  // Gram and Schmidt's method. It takes the first axis that is nearly the longest, so that ties do
  // not depend on rounding.
  Vector span_tangents(const Manifold& manifold, const double* p) {
    constexpr double kNearlyLongest = 0.53, kNegligible = 1e-6;
    const Vector axes(size * size, 0.0), rest(size * size), lengths(size);
    Vector rows(size * size);
    for (Index i = 0; i < size; ++i) axes[i * (size + 1)] = 1;
    manifold.to_tangent(size, p, {axes, size}, rest);
    for (; dimension < size; ++dimension) {
      checkpoint();
      for (Index i = 0; i < size; ++i) lengths[i] = length(size, rest + i * size);
      const double longest = *std::max_element(lengths.data(), lengths + size);
      if (!(longest > kNegligible)) break;
      Index pivot = 0;
      while (!(lengths[pivot] >= kNearlyLongest * longest)) ++pivot;
      double* row = rows + dimension * size;
      scale<double>(size, 1 / lengths[pivot], rest + pivot * size, row);
      for (double* other = rest; other < rest + size * size; other += size)
        add_scaled(size, -dot(size, row, other), row, other);
    }
    if (dimension == 0) throw std::invalid_argument("to_tangent leaves no tangent vector");
    return rows;
  }

  const Index size;
  Vector covectors_, vectors_;
};

}  // namespace

std::unique_ptr<TangentBasis> make_projected_basis(const Manifold& manifold, const double* p) {
  return std::make_unique<ProjectedBasis>(manifold, p);
}

std::unique_ptr<TangentBasis> Manifold::basis_at(const double*) const {
  return std::make_unique<CompressedBasis>(*this);
}

std::unique_ptr<TangentBasis> make_complement_basis(Index rows, Index columns, const double* p) {
  return std::make_unique<ComplementBasis>(rows, columns, p);
}

}  // namespace rprox
