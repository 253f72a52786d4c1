#pragma once

#include "linalg/polar.hpp"
#include "manifolds/pointwise.hpp"

namespace rprox {

// A base for manifolds of n x p matrices with orthonormal columns and the ambient dot product.
class OrthonormalColumns : public PointwiseManifold {
 public:
  OrthonormalColumns(Index rows, Index columns)
      : n(rows), p(columns), sphere_(p == 1 && n > 1 ? make_sphere(n) : nullptr) {
    size = n * p;
    check_cost = (sphere_ ? 8 : 100) + 0.3 * double(size * p);
    group = 1;
    offers.embedded = true;
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    sphere_ ? sphere_->check(count, x, epsilon, out)
            : PointwiseManifold::check(count, x, epsilon, out);
  }
  void retract(Index count, Items x, Items v, double* out) const override {
    sphere_ ? sphere_->retract(count, x, v, out) : PointwiseManifold::retract(count, x, v, out);
  }
  void to_tangent(Index count, Items x, Items v, double* out) const override {
    sphere_ ? sphere_->to_tangent(count, x, v, out)
            : PointwiseManifold::to_tangent(count, x, v, out);
  }
  void to_frame(Index count, Items x, Items v, double* out) const override {
    sphere_ ? to_tangent(count, x, v, out) : PointwiseManifold::to_frame(count, x, v, out);
  }
  double normal_part(In x, In v) const override {
    return sphere_ ? sphere_->normal_part(x, v) : Manifold::normal_part(x, v);
  }

  Defect check_one(In x, double epsilon) const override {
    const Vector gram = lower_gram(x);
    const auto fits = [&](double error) {
      return std::abs(error) <= 2 * equation_tolerance(epsilon);
    };
    for (Index k = 0; k < p; ++k) {
      double* row = gram + k * p;
      row[k] -= 1;
      if (!std::all_of(row, row + k + 1, fits)) return Defect::outside;
    }
    return Defect::none;
  }

  // The polar factor.
  void project_one(In x, double* out) const override {
    const Vector rows(size);
    transpose(n, p, x, rows);
    if (!orthonormalize_rows<double>(p, n, rows)) rows[0] = kNaN;
    transpose(p, n, rows, out);
  }

  void retract_one(In x, In v, double* out) const override {
    const Vector sum(size);
    combine(size, 1, x, 1, v, sum);
    const bool is_tall = n >= (p < 32 ? 8 : 3) * p;
    const Vector root = is_tall ? inverse_root_of(overlap(sum, sum)) : Vector();
    if (!root) return project_one(sum, out);
    multiply_rectangular(n, p, p, plain<double>(sum, p), plain<double>(root, p), out);
  }

  void drop_normal_parts(Index count, Items x, double* v) const override {
    for (Index i = 0; i < count; ++i, v += size) to_tangent_one(x[i], v, v);
  }

  Operator weingarten(In x, In gradient) const override {
    const auto normal = std::make_shared<Vector>(overlap(x, gradient));
    symmetrise<double>(p, *normal);
    return
        [this, normal](In u, double* out) { add_scaled<double>(size, -1, times(u, *normal), out); };
  }

  double resolution(In) const override { return 2 * kEpsilon * std::sqrt(double(p)); }

 protected:
  // a^T b
  Vector overlap(In a, In b) const {
    Vector product(p * p);
    p == 1 ? void(product[0] = dot(n, a, b))
           : multiply_rectangular(p, p, n, adjoint(a, p), plain(b, p), product);
    return product;
  }

  // The lower half of a^T a.
  Vector lower_gram(In a) const {
    Vector product(p * p);
    multiply_rectangular(p, p, n, adjoint(a, p), plain(a, p), product, kLowerHalfOnly);
    return product;
  }

  // Newton and Schulz's iteration on the small matrix alone. It is as accurate as on the tall one
  // only near the identity, and elsewhere gives nothing.
  Vector inverse_root_of(const Vector& gram) const {
    Vector root(p * p, 0.0), defect(p * p);
    for (Index k = 0; k < p; ++k) root[k * (p + 1)] = 1;
    copy<double>(p * p, gram, defect);
    for (int round = 0; round < 8; ++round) {
      for (Index k = 0; k < p; ++k) defect[k * (p + 1)] -= 1;
      const double distance = length(p * p, defect);
      if (!(distance < 0.9)) break;
      add_scaled<double>(p * p, -0.5, times(root, plain<double>(defect, p), p), root);
      symmetrise<double>(p, root);
      if (distance < 1e-8) return root;
      defect = times(root, plain<double>(times(gram, plain<double>(root, p), p), p), p);
    }
    return {};
  }

  // a m, for a small square m.
  Vector times(In a, View<double> m, Index rows) const {
    Vector product(rows * p);
    multiply_rectangular(rows, p, p, plain(a, p), m, product);
    return product;
  }
  Vector times(In a, In m) const { return times(a, plain(m, p), n); }

  const Index n, p;
  const ManifoldPointer sphere_;  // for a single column, which it serves much faster
};

}  // namespace rprox
