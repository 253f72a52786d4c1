// Subspaces, each given by any orthonormal basis. A tangent vector at the basis x is orthogonal to
// it, and turns with it.
//
// With x^T y = u diag(c) w^T, the columns of y w less their part in x have the norms sin(angle),
// and log_x(y) scales them by angle / sin(angle) and multiplies by u^T. That ratio is smooth in
// the cosine, so a small angle errs by a few epsilon, and not by its root.

#include "linalg/symmetric_eigen.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/orthonormal_columns.hpp"

namespace rprox {
namespace {

class Grassmann final : public OrthonormalColumns {
 public:
  Grassmann(Index rows, Index columns) : OrthonormalColumns(rows, columns) {
    offers.continuous_frames = false;
    const bool is_projective = p == 1 || n - p == 1;
    least_curvature = is_projective ? 1 : 0;
    greatest_curvature = is_projective ? 1 : 2;
    injectivity_radius = kPi / 2;
    cost = 1000 + 4 * check_cost + 30 * double(p * p * p);
  }

  void to_tangent_one(In x, In ambient, double* out) const override {
    combine(size, 1, ambient, -1, times(x, overlap(x, ambient)), out);
  }

  void log_one(In x, In y, double* out) const override {
    if (std::equal(x, x + size, y)) return zero(size, out);
    const Alignment pair(*this, x, y);
    const Vector across(size);
    combine(size, 1, y, -1, times(x, pair.overlap), across);
    to_tangent_one(x, across, across);
    const auto ratio = [](double c) {
      return c < 1 ? std::acos(c) / std::sqrt((1 - c) * (1 + c)) : 1;
    };
    copy<double>(size, times(across, weighted(pair.w, pair.cosines, ratio, pair.u)), out);
  }

  double dist_one(In x, In y) const override {
    const Vector v(size);
    log_one(x, y, v);
    return length(size, v);
  }

  // x cos(s) + v sin(s) / s, with s^2 = v^T v.
  void exp_one(In x, In v, double* out) const override {
    const Vector squares(p), rows(p * p), axes(p * p);
    symmetric_eigen<double>(p, overlap(v, v), squares, rows);
    transpose(p, p, rows, axes);
    const auto cosine = [](double square) { return std::cos(std::sqrt(std::abs(square))); };
    const auto sinc = [](double square) {
      return square > 0 ? std::sin(std::sqrt(square)) / std::sqrt(square) : 1;
    };
    if (dot(size, v, v) == 0) return project_one(x, out);
    combine(size, 1, times(x, weighted(axes, squares, cosine, axes)), 1,
            times(v, weighted(axes, squares, sinc, axes)), out);
    project_one(out, out);
  }

  // With z = y w u^T, the basis of y that is nearest x: (v - (x + z) (I + x^T z)^-1 z^T v) u w^T.
  void transport_one(In x, In y, In v, Index vectors, double* out) const override {
    const Alignment pair(*this, x, y);
    const auto one = [](double) { return 1.0; };
    const Vector z = times(y, weighted(pair.w, pair.cosines, one, pair.u)),
                 turn = weighted(pair.u, pair.cosines, one, pair.w);
    const Vector sum(size), moved(size);
    combine(size, 1, x, 1, z, sum);
    const Vector middle =
        times(sum, weighted(pair.u, pair.cosines, [](double c) { return 1 / (1 + c); }, pair.u));
    for (Index k = 0; k < vectors; ++k, v += size, out += size) {
      combine(size, 1, v, -1, times(middle, overlap(z, v)), moved);
      copy<double>(size, times(moved, turn), out);
    }
  }

  double resolution(In x) const override { return 4 * OrthonormalColumns::resolution(x); }

  std::unique_ptr<TangentBasis> basis_at(In x) const override {
    return make_complement_basis(n, p, x);
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<Sum>(*this, points);
  }

 private:
  struct Alignment {
    Alignment(const Grassmann& space, In x, In y)
        : overlap(space.overlap(x, y)),
          u(space.p * space.p),
          w(space.p * space.p),
          cosines(space.p) {
      singular_value_decomposition(space.p, overlap, u, cosines, w);
    }

    Vector overlap, u, w, cosines;
  };

  class Sum final : public DistanceSum {
   public:
    Sum(const Grassmann& space, const WeightedPoints& points)
        : DistanceSum(space, points), space_(space) {}

   private:
    // Toward the leading eigenspace of the mean projector, which no choice of bases affects.
    bool centroid(double* out) const override {
      const Index size = space_.size;
      const Vector image(size);
      for (int round = 0; round < 6; ++round) {
        reduce(Chunks(data.count, 2 * space_.check_cost, 1, kMostChunks), size, image,
               [&](Index first, Index count, double* sum) {
                 in_groups(first, count, 1, space_.check_cost, [&](Index i, Index) {
                   add_scaled<double>(
                       size, data.weight(i),
                       space_.times(data.points[i], space_.overlap(data.points[i], out)), sum);
                 });
                 return Evaluation{};
               });
        space_.project_one(image, out);
      }
      return all_finite(size, out);
    }

    const Grassmann& space_;
  };

  // left diag(function(values)) right^T
  template <class Function>
  Vector weighted(In left, In values, const Function& function, In right) const {
    const Vector scaled(p * p);
    for (Index j = 0; j < p; ++j) {
      const double factor = function(values[j]);
      for (Index i = 0; i < p; ++i) scaled[i * p + j] = factor * left[i * p + j];
    }
    return times(scaled, adjoint(right, p), p);
  }
};

const ManifoldRegistration kGrassmann{
    "grassmann", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<Grassmann>(settings.integer("n"), settings.integer("p"));
    }};

}  // namespace
}  // namespace rprox
