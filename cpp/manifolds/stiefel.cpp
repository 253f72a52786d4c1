// Orthonormal frames with the Euclidean metric, which has no closed-form log. The retraction is
// the polar factor of x + v, and its inverse and the transport are projections.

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
    symmetrize_square(p, along);
    combine(size, 1, ambient, -1, times(x, along), out);
  }

  void inverse_retract_one(In x, In y, double* out) const override {
    combine(size, 1, y, -1, x, out);
    to_tangent_one(x, out, out);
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
