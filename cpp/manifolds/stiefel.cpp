// Orthonormal columns with the Euclidean metric, which has no closed-form log. The retraction is
// the polar factor of x + v, and its inverse and the transport are projections.

#include "linalg/symmetric_eigen.hpp"
#include "manifolds/orthonormal_columns.hpp"

namespace rprox {
namespace {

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
