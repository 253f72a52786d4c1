#pragma once

#include "linalg/polar.hpp"
#include "manifolds/pointwise.hpp"

namespace rprox {

// A base for manifolds of n x p matrices with orthonormal columns and the ambient dot product.
class OrthonormalColumns : public PointwiseManifold {
 public:
  OrthonormalColumns(Index rows, Index columns) : n(rows), p(columns) {
    size = n * p;
    check_cost = 100 + 0.3 * double(size * p);
    group = 1;
  }

  Defect check_one(In x, double epsilon) const override {
    const Vector gram = overlap(x, x);
    for (Index k = 0; k < p; ++k) gram[k * (p + 1)] -= 1;
    const auto fits = [&](double error) {
      return std::abs(error) <= 2 * equation_tolerance(epsilon);
    };
    return std::all_of(gram.data(), gram + p * p, fits) ? Defect::none : Defect::outside;
  }

  // The polar factor.
  void project_one(In x, double* out) const override {
    const Vector rows(size);
    transpose(n, p, x, rows);
    if (!orthonormalize_rows<double>(p, n, rows)) rows[0] = kNaN;
    transpose(p, n, rows, out);
  }

  void retract_one(In x, In v, double* out) const override {
    combine(size, 1, x, 1, v, out);
    project_one(out, out);
  }

  void drop_normal_parts(Index count, Items x, double* v) const override {
    for (Index i = 0; i < count; ++i, v += size) to_tangent_one(x[i], v, v);
  }

  double resolution(In) const override { return 2 * kEpsilon * std::sqrt(double(p)); }

 protected:
  // a^T b
  Vector overlap(In a, In b) const {
    Vector product(p * p);
    multiply_rectangular(p, p, n, adjoint(a, p), plain(b, p), product);
    return product;
  }

  // a m, for a small square m.
  Vector times(In a, View<double> m, Index rows) const {
    Vector product(rows * p);
    multiply_rectangular(rows, p, p, plain(a, p), m, product);
    return product;
  }
  Vector times(In a, In m) const { return times(a, plain(m, p), n); }

  const Index n, p;
};

}  // namespace rprox
