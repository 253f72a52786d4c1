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
    cost = sphere_ ? sphere_->cost : 1000 + 4 * check_cost + double(p * p * p);
    group = p <= 48 ? kLanes : 1;
  }

  void to_tangent_one(In x, In ambient, double* out) const override {
    combine(size, 1, ambient, -1, times(x, overlap(x, ambient)), out);
  }

  void exp(Index count, Items x, Items v, double* out) const override {
    sphere_ ? sphere_->exp(count, x, v, out) : OrthonormalColumns::exp(count, x, v, out);
  }

  void log(Index count, Items x, Items y, double* out) const override {
    nearly_tangent_logs(count, x, y, out);
    if (!sphere_) drop_normal_parts(count, x, out);
  }
  void log_one(In x, In y, double* out) const override { log(1, x, y, out); }

  void dist(Index count, Items x, Items y, double* out) const override {
    if (sphere_) return sphere_->dist(count, x, {nearer_ends(count, x, y), n}, out);
    const Vector logs(group * size);
    for (Index first = 0; first < count; first += group) {
      const Index used = std::min(group, count - first);
      if (group == 1 && (out[first] = moderate_distance(x[first], y[first])) > 0) continue;
      log(used, x.from(first), y.from(first), logs);
      for (Index k = 0; k < used; ++k) out[first + k] = length(size, logs + k * size);
    }
  }

  // x cos(s) + v sin(s) / s, with s^2 = v^T v.
  void exp_one(In x, In v, double* out) const override {
    const Vector squares(p), rows(p * p), axes(p * p);
    symmetric_eigen<double>(p, lower_gram(v), squares, rows);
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
    const Alignment pair(*this, 1, x, y);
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
    Alignment(const Grassmann& space, Index count, Items x, Items y)
        : area(space.p * space.p),
          overlaps(count * area),
          u(count * area),
          w(count * area),
          cosines(count * space.p) {
      for (Index k = 0; k < count; ++k)
        copy<double>(area, space.overlap(x[k], y[k]), overlaps + k * area);
      singular_value_decompositions(space.p, count, overlaps, u, cosines, w);
    }

    Index area;
    Vector overlaps, u, w, cosines;
  };

  // Of lines.
  Vector nearer_ends(Index count, Items x, Items y) const {
    Vector ends(count * n);
    for (Index i = 0; i < count; ++i)
      scale(n, dot(n, x[i], y[i]) < 0 ? -1.0 : 1.0, y[i], ends + i * n);
    return ends;
  }

  // From the sines alone, which need no eigenvectors. 0 where they would lose digits.
  double moderate_distance(In x, In y) const {
    const Vector across(size), squares(p);
    combine(size, 1, y, -1, times(x, overlap(x, y)), across);
    symmetric_eigen<double>(p, lower_gram(across), squares, nullptr);
    double sum = 0;
    for (Index k = 0; k < p; ++k) {
      if (!(squares[k] < 0.9)) return 0;
      sum += std::pow(std::asin(std::sqrt(std::max(squares[k], 0.0))), 2);
    }
    return sum > 0.01 ? std::sqrt(sum) : 0;
  }

  // Rounding leaves them a part in x of a few epsilon, however short they are.
  void nearly_tangent_logs(Index count, Items x, Items y, double* out) const {
    if (sphere_) return sphere_->log(count, x, {nearer_ends(count, x, y), n}, out);
    for (Index first = 0; first < count; first += group) {
      const Index used = std::min(group, count - first);
      const Alignment pairs(*this, used, x.from(first), y.from(first));
      for (Index k = 0; k < used; ++k, out += size)
        log_of(pairs, k, x[first + k], y[first + k], out);
    }
  }

  void log_of(const Alignment& pairs, Index k, In x, In y, double* out) const {
    if (std::equal(x, x + size, y)) return zero(size, out);
    const double* cosines = pairs.cosines + k * p;
    const Vector across(size);
    combine(size, 1, y, -1, times(x, pairs.overlaps + k * pairs.area), across);
    const auto ratio = [](double c) {
      return c < 1 ? std::acos(c) / std::sqrt((1 - c) * (1 + c)) : 1;
    };
    const Vector turn =
        weighted(pairs.w + k * pairs.area, cosines, ratio, pairs.u + k * pairs.area);
    multiply_rectangular(n, p, p, plain<double>(across, p), plain<double>(turn, p), out);
  }

  class Sum final : public DistanceSum {
   public:
    Sum(const Grassmann& space, const WeightedPoints& points)
        : DistanceSum(space, points), space_(space) {}

    Evaluation evaluate(const double* x, bool squared, double* gradient) override {
      const Evaluation evaluation = DistanceSum::evaluate(x, squared, gradient);
      space_.to_tangent_one(x, gradient, gradient);
      return evaluation;
    }

   private:
    void take_logs(const double* x, Index first, Index count, double* out) const override {
      space_.nearly_tangent_logs(count, x, data.points.from(first), out);
    }

    // Toward the leading eigenspace of the mean projector, which no choice of bases affects.
    bool centroid(double* out) const override {
      const Index size = space_.size;
      const Vector image(size);
      for (int round = 0; round < 6; ++round) {
        reduce(Chunks(data.count, 2 * space_.check_cost, 1, kMostChunks), size, image,
               [&](Index first, Index count, double* sum) {
                 in_groups(first, count, 1, space_.check_cost, [&](Index i, Index) {
                   const double* y = data.points[i];
                   if (space_.p == 1)
                     return add_scaled(size, data.weight(i) * dot(size, y, out), y, sum);
                   add_scaled<double>(size, data.weight(i), space_.times(y, space_.overlap(y, out)),
                                      sum);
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
