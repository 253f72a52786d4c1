#pragma once

#include "manifolds/hyperbolic/hyperboloid.hpp"
#include "manifolds/pointwise.hpp"

namespace rprox {

RPROX_ENUM(HyperbolicModel, time_last, time_first, ball)

// Hyperbolic space of curvature -1/radius^2 in one of its models. A tangent vector's frame
// coordinates are its first n entries; on the hyperboloid a zero follows them.
class Hyperbolic final : public PointwiseManifold {
 public:
  // Beyond this sinh(r), fourth powers of the coordinates overflow.
  static constexpr double kFarthest = 1e75;

  Hyperbolic(Index dimension, double curvature, HyperbolicModel model);

  HyperboloidPoint lift(In x) const;
  void lower(const double* s, double* out) const;

  void exp(Index count, Items p, Items v, double* out) const override;
  void log(Index count, Items p, Items q, double* out) const override;
  void dist(Index count, Items p, Items q, double* out) const override;
  void transport(Index count, Items p, Items q, Items v, Index vectors, double* out) const override;
  void to_frame(Index count, Items p, Items ambient, double* out) const override;
  void from_frame(Index count, Items p, Items v, double* out) const override;
  void geodesic_from_near_end(In p, In q, double t, double* out) const override;
  Index compressed_size() const override { return n; }
  void compress(Index count, const double* v, double* out) const override {
    collect(count, n, {v, size}, out);
  }
  void expand(Index count, const double* compressed, double* out) const override {
    zero(count * size, out);
    for (Index i = 0; i < count; ++i) copy(n, compressed + i * n, out + i * size);
  }
  double chart(In center, In x, double* out) const override;

  // At any distance from the origin.
  void exp_one(In p, In v, double* out) const override;
  void log_one(In p, In q, double* out) const override;
  double dist_one(In p, In q) const override;
  void transport_one(In p, In q, In v, Index vectors, double* out) const override;
  void retract_one(In p, In v, double* out) const override;
  void to_tangent_one(In p, In ambient, double* out) const override;
  void to_frame_one(In p, In ambient, double* out) const override;
  void from_frame_one(In p, In v, double* out) const override;
  void gradient_to_frame_one(In p, In euclidean, double* out) const override;
  void gradient_from_frame_one(In p, In v, double* out) const override;
  Defect check_one(In x, double epsilon) const override;
  void check(Index count, Items x, double epsilon, Defect* out) const override;
  void project_one(In x, double* out) const override;
  double resolution(In x) const override;
  double normal_part(In p, In ambient) const override;
  double l1_norm(In x, double* subgradient) const override;
  void l1_prox(In x, double weight, double* out) const override;
  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override;

  // The time coordinate on the unit hyperboloid for the squared norm of a stored spatial part;
  // `factor` takes that spatial part to the unit hyperboloid.
  template <class T>
  [[gnu::always_inline]] T lift_squares(T squares, T& factor) const {
    const double unit = inverse_radius;
    squares *= unit * unit;
    if (!ball) {
      factor = splat<T>(unit);
      return root(1.0 + squares);
    }
    const T conformal = 2.0 / (1.0 - squares);
    factor = conformal * unit;
    return conformal - 1.0;
  }

  // The slots that pass a cheap test. The others need `check_one`.
  LaneMask clearly_valid(const double* const* rows, Lane cosh_r, double epsilon) const {
    if (ball) return (cosh_r > 0.5) & (cosh_r < 1e4);
    const Lane given = gather([&](int i) { return rows[i][time]; });
    const Lane expected = radius * cosh_r;
    return (magnitude(given - expected) < 0.5 * equation_tolerance(epsilon) * expected) &
           (cosh_r < 0.5 * kFarthest);
  }

  const Index n, space, time;  // the dimension, and where the two parts of a point start
  const double radius, inverse_radius;
  const bool ball;

 private:
  double ball_margin(In x) const;
  void lift_coordinates(In x, double* s) const;
  void set_time(double* x) const {
    if (!ball) x[time] = std::sqrt(radius * radius + dot(n, x + space, x + space));
  }
};

}  // namespace rprox
