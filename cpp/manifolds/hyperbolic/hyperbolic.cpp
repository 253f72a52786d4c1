#include "manifolds/hyperbolic/hyperbolic.hpp"

#include "linalg/double_double.hpp"
#include "linalg/soft_threshold.hpp"
#include "manifolds/row_pack.hpp"

namespace rprox {

Hyperbolic::Hyperbolic(Index dimension, double curvature, HyperbolicModel model)
    : n(dimension),
      space(model == HyperbolicModel::time_first ? 1 : 0),
      time(model == HyperbolicModel::time_first ? 0 : dimension),
      radius(1 / std::sqrt(-curvature)),
      inverse_radius(1 / radius),
      ball(model == HyperbolicModel::ball) {
  size = ball ? n : n + 1;
  offers.coordinate_mean = offers.convex_l1 = true;
  offers.global_frames = offers.derivatives = true;
  least_curvature = greatest_curvature = curvature;
  chart_size = n;
  cost = 40 + double(n);
  check_cost = 3 + 0.2 * double(n);
  distance_sum_checks_points = true;
}

// 1 - |x|^2 / radius^2, to full relative accuracy near the boundary too.
double Hyperbolic::ball_margin(In x) const {
  const double squared_radius = radius * radius, margin = 1 - dot(n, x, x) / squared_radius;
  if (!(std::abs(margin) < 0.01)) return margin;
  DoubleDouble rest = minus_product({0, 0}, {-radius, 0}, {radius, 0});
  for (Index i = 0; i < n; ++i) rest = minus_product(rest, {x[i], 0}, {x[i], 0});
  return normalised(rest).high / squared_radius;
}

void Hyperbolic::lift_coordinates(In x, double* s) const {
  scale(n, (ball ? 2 / ball_margin(x) : 1) / radius, x + space, s);
}

double Hyperbolic::chart(In, In x, double* out) const {
  lift_coordinates(x, out);
  const double squares = dot(n, out, out);
  return squares / (1 + std::sqrt(1 + squares));
}

HyperboloidPoint Hyperbolic::lift(In x) const {
  HyperboloidPoint point(n);
  lift_coordinates(x, point.s);
  point.complete();
  return point;
}

void Hyperbolic::lower(const double* s, double* out) const {
  const double squares = dot(n, s, s);
  const double factor = ball ? radius / (1 + std::sqrt(1 + squares)) : radius;
  scale(n, squares < kInfinity ? factor : kNaN, s, out + space);
  set_time(out);
}

void Hyperbolic::exp_one(In p, In v, double* out) const {
  if (ball && length(n, v) == 0) return copy(n, p, out);
  const Vector moved(n);
  scale(n, 1 / radius, v, moved.data());
  lift(p).exp(moved);
  lower(moved, out);
}

void Hyperbolic::log_one(In p, In q, double* out) const {
  out[size - 1] = 0;
  lift(p).log(lift(q), out);
  scale(n, radius, out, out);
}

double Hyperbolic::dist_one(In p, In q) const {
  const Vector offset(n);
  lift(p).offset(lift(q), offset);
  return radius * std::asinh(length(n, offset));
}

void Hyperbolic::transport_one(In p, In q, In v, Index vectors, double* out) const {
  const HyperboloidPoint x = lift(p);
  const HyperboloidTransport rotation(x, lift(q));
  copy(vectors * size, v, out);
  for (Index k = 0; k < vectors; ++k) rotation.apply(out + k * size);
}

void Hyperbolic::retract_one(In p, In v, double* out) const {
  from_frame_one(p, v, out);
  add_scaled(size, 1.0, p, out);
  set_time(out);
}

void Hyperbolic::to_tangent_one(In p, In ambient, double* out) const {
  copy(size, ambient, out);
  if (ball) return;
  const HyperboloidPoint x = lift(p);
  const double along = dot(n, x.s, ambient + space);
  double normal = along - x.cosh_r * ambient[time];
  // A normal part at the rounding level is noise that the projection would magnify.
  if (std::abs(normal) <= 8 * kEpsilon * x.sinh_r * length(n, ambient + space)) normal = 0;
  add_scaled(n, normal, x.s.data(), out + space);
  out[time] = dot(n, x.s, out + space) / x.cosh_r;
}

double Hyperbolic::normal_part(In p, In ambient) const {
  return ball ? 0 : std::abs(dot(n, p + space, ambient + space) / p[time] - ambient[time]);
}

void Hyperbolic::to_frame_one(In p, In ambient, double* out) const {
  if (ball) return scale(n, 2 / ball_margin(p), ambient, out);
  const HyperboloidPoint x = lift(p);
  copy(n, ambient + space, out);
  x.stretch(1 / x.cosh_r, out);
  out[n] = 0;
}

void Hyperbolic::from_frame_one(In p, In v, double* out) const {
  if (ball) return scale(n, ball_margin(p) / 2, v, out);
  const HyperboloidPoint x = lift(p);
  copy(n, v, out + space);
  x.stretch(x.cosh_r, out + space);
  out[time] = dot(n, x.s, v);
}

// The transpose of from_frame.
void Hyperbolic::gradient_to_frame_one(In p, In euclidean, double* out) const {
  if (ball) return from_frame_one(p, euclidean, out);
  const HyperboloidPoint x = lift(p);
  copy(n, euclidean + space, out);
  x.stretch(x.cosh_r, out);
  add_scaled(n, euclidean[time], x.s.data(), out);
  out[n] = 0;
}

void Hyperbolic::gradient_from_frame_one(In p, In v, double* out) const {
  if (ball) return to_frame_one(p, v, out);
  from_frame_one(p, v, out);
  out[time] = -out[time];
}

Defect Hyperbolic::check_one(In x, double epsilon) const {
  if (ball) return ball_margin(x) > 0 ? Defect::none : Defect::outside;
  const double norm = length(n, x + space), expected = std::hypot(radius, norm);
  if (!(std::abs(x[time] - expected) <= equation_tolerance(epsilon) * expected)) {
    return Defect::outside;
  }
  return norm <= kFarthest * radius ? Defect::none : Defect::too_far;
}

void Hyperbolic::check(Index count, Items x, double epsilon, Defect* out) const {
  const auto quick = [&](Index first, Index used) {
    const RowPack points(x.from(first), used, n), spatial(x.from(first), used, n, space);
    Lane factor;
    std::fill_n(out + first, used, Defect::none);
    return clearly_valid(points.rows, lift_squares(row_dots(spatial, spatial), factor), epsilon);
  };
  quick_or_careful(count, quick,
                   [&](Index i) { PointwiseManifold::check(1, x[i], epsilon, out + i); });
}

void Hyperbolic::project_one(In x, double* out) const {
  copy(size, x, out);
  set_time(out);
  if (ball && !(ball_margin(x) > 0)) scale(n, radius * (1 - 1e-12) / length(n, x), x, out);
}

double Hyperbolic::resolution(In x) const {
  return kEpsilon * (ball ? 2 * radius / ball_margin(x) : std::abs(x[time]));
}

double Hyperbolic::l1_norm(In p, double* subgradient) const {
  const HyperboloidPoint x = lift(p);
  double sum = x.cosh_r;
  for (Index i = 0; i < n; ++i) sum += std::abs(x.s[i]);
  if (subgradient) {
    subgradient[size - 1] = 0;
    for (Index i = 0; i < n; ++i) subgradient[i] = (x.s[i] > 0) - (x.s[i] < 0);
    x.stretch(x.cosh_r, subgradient);
    add_scaled(n, 1.0, x.s.data(), subgradient);
  }
  return radius * sum;
}

// Thresholds the spatial part by t, adds t to the time and normalises, where t is the fixed
// point of mu sinh(d)/d and d the distance moved.
void Hyperbolic::l1_prox(In p, double weight, double* out) const {
  if (weight == 0) return project_one(p, out);
  const HyperboloidPoint x = lift(p);
  const double mu = weight / radius;
  const auto from_sinh = [&](double sinh_d) {
    return sinh_d > 0 ? mu * (sinh_d / std::asinh(sinh_d)) : mu;
  };
  const auto squared_norm = [&](double t, const ThresholdSums& sums) {
    return 1 + 2 * t * (x.cosh_r + sums.kept) + t * t + sums.removed_squares;
  };
  const auto threshold = [&](double t) {
    const ThresholdSums sums = threshold_sums(n, x.s, t);
    const double rise =
        sums.removed_squares + t * (sums.kept + x.sinh_r * x.sinh_r / (1 + x.cosh_r));
    const double norm = squared_norm(t, sums);
    return from_sinh(std::sqrt(rise / norm * (rise + 2 * t) + sums.removed_squares / norm));
  };
  const Vector kept(n, 0.0);
  if (mu < x.sinh_r) {
    const double t = fixed_point(threshold, mu, from_sinh(x.sinh_r));
    soft_threshold(n, x.s, t, kept);
    scale(n, 1 / std::sqrt(squared_norm(t, threshold_sums(n, x.s, t))), kept.data(), kept.data());
  }
  lower(kept, out);
}

const ManifoldRegistration kHyperbolic{
    "hyperbolic", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<Hyperbolic>(settings.integer("n"), settings.number("curvature"),
                                          settings.choice<HyperbolicModel>("model"));
    }};

}  // namespace rprox
