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

}  // namespace

std::unique_ptr<TangentBasis> Manifold::basis_at(const double*) const {
  return std::make_unique<CompressedBasis>(*this);
}

std::unique_ptr<TangentBasis> make_complement_basis(Index rows, Index columns, const double* p) {
  return std::make_unique<ComplementBasis>(rows, columns, p);
}

}  // namespace rprox
