// Orthonormal columns with the Euclidean metric, which has no closed-form log. The retraction is
// the polar factor of x + v, and its inverse and the transport are projections.

#include "linalg/symmetric_eigen.hpp"
#include "manifolds/orthonormal_columns.hpp"

namespace rprox {
namespace {

// First the turns of each pair of columns, and then the moves out of their span.
class StiefelBasis final : public TangentBasis {
 public:
  StiefelBasis(Index rows, Index columns, const double* point)
      : n(rows), p(columns), x(n * p), outward_(make_complement_basis(n, p, point)) {
    copy(n * p, point, x.data());
    dimension = p * (p - 1) / 2 + outward_->dimension;
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    for (Index k = 0; k < count; ++k, v += n * p, out += outward_->dimension) {
      for (Index i = 0; i < p; ++i) {
        for (Index j = 0; j < i; ++j, ++out) {
          *out = 0;
          for (Index at = 0; at < n * p; at += p)
            *out += kHalfRoot * (x[at + i] * v[at + j] - x[at + j] * v[at + i]);
        }
      }
      outward_->to_coordinates(1, v, out);
    }
  }

  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    for (Index k = 0; k < count; ++k, out += n * p) {
      const double* turn = coordinates + k * dimension;
      outward_->from_coordinates(1, turn + p * (p - 1) / 2, out);
      for (Index i = 0; i < p; ++i) {
        for (Index j = 0; j < i; ++j, ++turn) {
          for (Index at = 0; *turn != 0 && at < n * p; at += p) {
            out[at + j] += kHalfRoot * *turn * x[at + i];
            out[at + i] -= kHalfRoot * *turn * x[at + j];
          }
        }
      }
    }
  }

 private:
  static constexpr double kHalfRoot = 0.7071067811865476;

  const Index n, p;
  const Vector x;
  const std::unique_ptr<TangentBasis> outward_;
};

class Stiefel final : public OrthonormalColumns {
 public:
  Stiefel(Index rows, Index columns) : OrthonormalColumns(rows, columns) {
    offers.exp = offers.log = false;
    least_curvature = -0.5;
    greatest_curvature = 1;
    injectivity_radius = kPi;
    cost = 5 * check_cost;
  }

  void to_tangent_one(In x, In ambient, double* out) const override {
    const Vector along = overlap(x, ambient);
    symmetrise<double>(p, along);
    combine(size, 1, ambient, -1, times(x, along), out);
  }

  std::unique_ptr<TangentBasis> basis_at(In x) const override {
    return std::make_unique<StiefelBasis>(n, p, x);
  }

  void inverse_retract_one(In x, In y, double* out) const override {
    combine(size, 1, y, -1, x, out);
    to_tangent_one(x, out, out);
  }

  // A cost that depends on the span alone is stiff out of it, by about |x^T gradient|, and not at
  // all in the turns within it.
  Operator weingarten_inverse(In x, In gradient, double shift) const override {
    const Vector normal = overlap(x, gradient), values(p), axes(p * p), work(p * p);
    symmetrise<double>(p, normal);
    symmetric_eigen<double>(p, normal, values, axes);
    for (Index k = 0; k < p; ++k) values[k] = shift / (shift + std::abs(values[k]));
    const auto block = std::make_shared<Vector>(p * p);
    assemble<double>(p, axes, values, work, *block);
    mirror_lower(p, block->data());
    return [this, x, block](In u, double* out) {
      const Vector along = overlap(x, u), mixed = times(along, plain<double>(*block, p), p);
      for (Index i = 0; i < p; ++i) {
        for (Index j = 0; j < p; ++j)
          mixed[i * p + j] -= 0.5 * (along[i * p + j] - along[j * p + i]);
      }
      combine(size, 1, times(u, *block), -1, times(x, mixed), out);
    };
  }

  void transport_one(In, In y, In v, Index vectors, double* out) const override {
    for (Index k = 0; k < vectors; ++k) to_tangent_one(y, v + k * size, out + k * size);
  }
};

const ManifoldRegistration kStiefel{"stiefel", [](ManifoldSettings& settings) -> ManifoldPointer {
                                      return std::make_shared<Stiefel>(settings.integer("n"),
                                                                       settings.integer("p"));
                                    }};

}  // namespace
}  // namespace rprox
