// The unit sphere: d = 2 atan2(|p - q|, |p + q|), within 10 epsilon at every angle, and
// exp_p(v) = cos|v| p + sin|v| v / |v|.

#include "linalg/elementary.hpp"
#include "linalg/soft_threshold.hpp"
#include "manifolds/pointwise.hpp"
#include "manifolds/spherical_pairs.hpp"

namespace rprox {
namespace {

class Sphere final : public PointwiseManifold {
 public:
  explicit Sphere(Index n) {
    size = chart_size = n;
    offers.coordinate_mean = offers.embedded = offers.derivatives = true;
    least_curvature = greatest_curvature = 1;
    injectivity_radius = kPi;
    cost = 30 + double(n);
    check_cost = 8 + 0.3 * double(n);
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    const auto quick = [&](Index first, Index used) {
      const SphericalPairs pairs({p.from(first), used, size}, {q.from(first), used, size});
      store_first(out + first, pairs.angle(), used);
      return pairs.is_clear;
    };
    quick_or_careful(count, quick, [&](Index i) { out[i] = dist_one(p[i], q[i]); });
  }

  void log(Index count, Items p, Items q, double* out) const override {
    const auto quick = [&](Index first, Index used) {
      const RowPack x(p.from(first), used, size), y(q.from(first), used, size);
      const SphericalPairs pairs(x, y);
      const Lane ratio =
          pairs.angle() * inverse_root(pairs.versine * pairs.vercosine * pairs.q_squared);
      const Lane normal = pairs.along_p / pairs.p_squared;
      write_rows(x, y, out + first * size, size,
                 [&](Index i, Lane a, Lane b) { return ratio[i] * ((b - a) - normal[i] * a); });
      return pairs.is_clear & (pairs.vercosine > 0.05) & (pairs.versine > 1e-28);
    };
    quick_or_careful(count, quick, [&](Index i) { log_one(p[i], q[i], out + i * size); });
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    const auto quick = [&](Index first, Index used) {
      const RowPack x(p.from(first), used, size), step(v.from(first), used, size);
      const auto [squares, square] = row_sums(
          x, step, [](Lane a, Lane b) RPROX_INLINE { return std::array<Lane, 2>{a * a, b * b}; });
      const ArcFunctions arc(-square);
      write_rows(x, step, out + first * size, size, [&](Index i, Lane a, Lane b) {
        return a + (arc.cosine_excess[i] * a + arc.sinc[i] * b);
      });
      for (Index i = first; i < first + used; ++i) project_one(out + i * size, out + i * size);
      return (square < arc.kLargest) & (magnitude(squares - 1.0) <= 4 * kEpsilon);
    };
    quick_or_careful(count, quick, [&](Index i) { exp_one(p[i], v[i], out + i * size); });
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    const auto quick = [&](Index first, Index used) {
      const RowPack rows(x.from(first), used, size);
      const Lane squares = row_dots(rows, rows);
      std::fill_n(out + first, used, Defect::none);
      return magnitude(squares - 1.0) < equation_tolerance(epsilon);
    };
    quick_or_careful(count, quick,
                     [&](Index i) { PointwiseManifold::check(1, x[i], epsilon, out + i); });
  }

  void drop_normal_parts(Index count, Items p, double* v) const override {
    for (Index i = 0; i < count; ++i, v += size) to_tangent_one(p[i], v, v);
  }

  std::unique_ptr<TangentBasis> basis_at(In p) const override {
    return make_complement_basis(size, 1, p);
  }

  Operator weingarten(In p, In gradient) const override {
    return [n = size, normal = dot(size, p, gradient)](In u, double* out) {
      add_scaled(n, -normal, u, out);
    };
  }

  bool weingarten_matrix(In p, In gradient, double* out) const override {
    const double normal = dot(size, p, gradient);
    zero((size - 1) * (size - 1), out);
    for (Index i = 0; i < size - 1; ++i) out[i * size] = -normal;
    return true;
  }

  double chart(In center, In x, double* out) const override {
    combine(size, unit_scale(x), x, -1, center, out);
    return 0.5 * dot(size, out, out);
  }

  double normal_part(In p, In ambient) const override { return std::abs(dot(size, p, ambient)); }

  void exp_one(In p, In v, double* out) const override {
    const double angle = length(size, v);
    combine(size, std::cos(angle) * unit_scale(p), p, angle > 0 ? std::sin(angle) / angle : 1, v,
            out);
    project_one(out, out);
  }

  void log_one(In p, In q, double* out) const override {
    const Chords chords = measure(p, q);
    if (chords.antipodal()) {
      chosen_direction(p, out);
      return scale(size, kPi, out, out);
    }
    // The shorter chord has the same tangent part as q, and less to cancel.
    const double side = chords.difference < chords.sum ? -1 : 1;
    combine(size, chords.q_scale, q, side * chords.p_scale, p, out);
    to_tangent_one(p, out, out);
    const double norm = length(size, out);
    scale(size, norm > 0 ? chords.angle() / norm : 0.0, out, out);
  }

  double dist_one(In p, In q) const override { return measure(p, q).angle(); }

  void transport_one(In p, In q, In v, Index vectors, double* out) const override {
    // The reflection in the hyperplane normal to p + q.
    const Chords chords = measure(p, q);
    const double squares = chords.antipodal() ? 1 : chords.sum * chords.sum;
    for (Index k = 0; k < vectors; ++k, v += size, out += size) {
      if (chords.antipodal()) {
        chosen_direction(p, out);
      } else {
        combine(size, chords.p_scale, p, chords.q_scale, q, out);
      }
      combine(size, 1, v, -2 * dot(size, out, v) / squares, out, out);
    }
  }

  void require_unique_geodesic(In p, In q) const override {
    if (dot(size, p, q) > -0.99 || !measure(p, q).antipodal()) return;
    throw std::invalid_argument(
        "two points on the sphere are antipodal, so the geodesic between them is not unique "
        "and log and transport are undefined");
  }

  void retract_one(In p, In v, double* out) const override {
    combine(size, 1, p, 1, v, out);
    project_one(out, out);
  }

  void to_tangent_one(In p, In ambient, double* out) const override {
    combine(size, 1, ambient, -dot(size, p, ambient) / dot(size, p, p), p, out);
  }

  Defect check_one(In x, double epsilon) const override {
    const bool unit = std::abs(length(size, x) - 1) <= equation_tolerance(epsilon);
    return unit ? Defect::none : Defect::outside;
  }

  void project_one(In x, double* out) const override {
    const double factor = unit_scale(x);
    if (factor != 1 || out != x) scale(size, factor, x, out);
  }

  double resolution(In) const override { return 2 * kEpsilon; }

  void l1_prox(In x, double weight, double* out) const override {
    if (weight == 0) return project_one(x, out);
    const auto threshold = [&](double t) {
      const ThresholdSums sums = threshold_sums(size, x, t);
      double cosine, squared_sine;
      if (sums.kept_squares > 0) {
        const double norm = std::sqrt(sums.kept_squares), along = t * sums.kept / norm;
        cosine = norm + along;
        squared_sine = sums.removed_squares - along * along;
      } else {
        cosine = std::abs(x[largest_entry(x)]);
        squared_sine = 1 - cosine * cosine;
      }
      const double sine = std::sqrt(std::max(squared_sine, 0.0));
      return sine > 0 ? weight * sine / std::atan2(sine, cosine) : weight;
    };
    // The angle is below pi/2, so sin(d)/d is above 0.6.
    soft_threshold(size, x, fixed_point(threshold, weight, 0.6 * weight), out);
    if (dot(size, out, out) == 0) {
      const Index k = largest_entry(x);
      out[k] = std::copysign(1.0, x[k]);
    }
    project_one(out, out);
  }

 private:
  struct Chords {
    double p_scale, q_scale, difference, sum;
    bool antipodal() const { return sum <= 16 * kEpsilon; }
    double angle() const { return 2 * std::atan2(difference, sum); }
  };

  // Exactly 1 for a vector that is a unit vector to rounding, so that such points stay put.
  double unit_scale(In x) const {
    const double norm = length(size, x);
    return std::abs(norm - 1) <= 2 * kEpsilon ? 1 : 1 / norm;
  }

  Chords measure(In p, In q) const {
    const double p_scale = unit_scale(p), q_scale = unit_scale(q);
    if (std::equal(p, p + size, q)) return {p_scale, q_scale, 0, 2};
    Lane difference{}, sum{};
    for_lanes(size, [&](auto read, Index, Index) RPROX_INLINE {
      const Lane a = p_scale * read(p), b = q_scale * read(q);
      difference += (a - b) * (a - b);
      sum += (a + b) * (a + b);
    });
    return {p_scale, q_scale, std::sqrt(total(difference)), std::sqrt(total(sum))};
  }

  // A unit tangent vector that is the same at p and at -p: toward an axis well away from both.
  // No round coordinate is near the threshold, so rounding cannot tell the two ends apart.
  void chosen_direction(In p, double* out) const {
    zero(size, out);
    out[std::abs(p[0]) < 0.7314 ? 0 : 1] = 1;
    to_tangent_one(p, out, out);
    project_one(out, out);
  }

  Index largest_entry(In x) const {
    const auto by_magnitude = [](double a, double b) { return std::abs(a) < std::abs(b); };
    return std::max_element(x, x + size, by_magnitude) - x;
  }
};

const ManifoldRegistration kSphere{"sphere", [](ManifoldSettings& settings) -> ManifoldPointer {
                                     return make_sphere(settings.integer("n"));
                                   }};

}  // namespace

ManifoldPointer make_sphere(Index n) { return std::make_shared<Sphere>(n); }

}  // namespace rprox
