// The closed forms of hyperbolic space, a Lane of points at a time. With t = cosh(r), they err by
// about epsilon t_x t_y of their result, so they serve near the origin. The rest is left to
// HyperboloidPoint.

#include "linalg/elementary.hpp"
#include "manifolds/hyperbolic/hyperbolic.hpp"
#include "manifolds/row_pack.hpp"

namespace rprox {
namespace {

constexpr double kWidestPair = 400, kWidestStep = 64;  // products of two hyperbolic cosines
constexpr double kLeastSquare = 1e-200;

// Of the stored coordinates x and y: |x|^2, |y|^2, |y - x|^2 and |y|^2 - |x|^2.
constexpr auto kPairProducts = [](auto x, auto y) RPROX_INLINE {
  return std::array<decltype(x), 4>{x * x, y * y, (y - x) * (y - x), (y - x) * (y + x)};
};
constexpr auto kGramProducts = [](Lane x, Lane v) RPROX_INLINE {
  return std::array<Lane, 3>{x * x, x * v, v * v};
};

// Two points of the unit hyperboloid, whose spatial parts differ by y_factor (y - x) + growth x.
template <class T>
struct PointPair {
  [[gnu::always_inline]] PointPair(const Hyperbolic& space, const std::array<T, 4>& sums) {
    const double unit = space.inverse_radius, area = unit * unit;
    x_time = space.lift_squares(sums[0], x_factor);
    y_time = space.lift_squares(sums[1], y_factor);
    if (space.ball) {
      rise = 0.5 * x_factor * y_factor * sums[3];
      versine = 0.5 * x_factor * y_factor * sums[2];
    } else {
      rise = area * sums[3] / (x_time + y_time);
      versine = 0.5 * (area * sums[2] - rise * rise);
    }
    growth = space.ball ? unit * rise : T{};
  }

  auto is_near() const { return (x_time * y_time < kWidestPair) & (versine > kLeastSquare); }

  T x_time, y_time, x_factor, y_factor, growth;
  T rise, versine;  // y_time - x_time, and cosh(d) - 1
};

// For the point s + stretch s + more, whose time is greater by `rise`. Returns the factor that
// takes `more` to stored coordinates, and turns `stretch` into that of the stored x.
template <class T>
[[gnu::always_inline]] inline T lower_move(const Hyperbolic& space, T time, T rise, T& stretch) {
  if (!space.ball) return splat<T>(space.radius);
  const T shrink = 1.0 / (1.0 + time + rise);
  stretch = ((1.0 + time) * stretch - rise) * shrink;
  return space.radius * shrink;
}

}  // namespace

void Hyperbolic::dist(Index count, Items p, Items q, double* out) const {
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), y(q.from(first), used, n, space);
    const PointPair<Lane> pair(*this, row_sums(x, y, kPairProducts));
    store_first(out + first, radius * HyperbolicArc(pair.versine).length, used);
    return pair.is_near();
  };
  quick_or_careful(count, quick, [&](Index i) { out[i] = dist_one(p[i], q[i]); });
}

// In the frame at x, log(y) = d / sinh(d) (s_y - s_x - s_x (rise + versine) / (1 + t_x)).
void Hyperbolic::log(Index count, Items p, Items q, double* out) const {
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), y(q.from(first), used, n, space);
    const PointPair<Lane> pair(*this, row_sums(x, y, kPairProducts));
    const HyperbolicArc arc(pair.versine);
    const Lane ratio = radius * arc.length / arc.sinh, toward = ratio * pair.y_factor;
    const Lane along =
        ratio * (pair.growth - pair.x_factor * (pair.rise + pair.versine) / (1.0 + pair.x_time));
    for (Index i = first; i < first + used; ++i) out[i * size + size - 1] = 0;
    write_rows(x, y, out + first * size, size,
               [&](Index i, Lane a, Lane b) { return toward[i] * (b - a) + along[i] * a; });
    return pair.is_near();
  };
  quick_or_careful(count, quick, [&](Index i) { log_one(p[i], q[i], out + i * size); });
}

// exp(v) = cosh(d) s + sinh(d) / d (v + s <s, v> / (1 + t)).
void Hyperbolic::exp(Index count, Items p, Items v, double* out) const {
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), step(v.from(first), used, n);
    const auto [squares, product, step_squares] = row_sums(x, step, kGramProducts);
    Lane factor;
    const Lane time = lift_squares(squares, factor);
    const Lane square = inverse_radius * inverse_radius * step_squares;
    const ArcFunctions arc(square);
    const Lane amount = arc.sinc * inverse_radius, outward = amount * factor * product;
    Lane stretch = arc.cosine_excess + outward / (1.0 + time);
    const Lane toward =
        amount * lower_move(*this, time, arc.cosine_excess * time + outward, stretch);
    write_rows(x, step, out + first * size + space, size,
               [&](Index i, Lane a, Lane b) { return a + (stretch[i] * a + toward[i] * b); });
    for (Index i = first; i < first + used; ++i) set_time(out + i * size);
    return (square < arc.kLargest) & (time * (1.0 + arc.cosine_excess) < kWidestStep);
  };
  quick_or_careful(count, quick, [&](Index i) { exp_one(p[i], v[i], out + i * size); });
}

// The point is cosh(t d) x + b (y - cosh(d) x), with b = sinh(t d) / sinh(d).
void Hyperbolic::geodesic_from_near_end(In p, In q, double t, double* out) const {
  const double *x = p + space, *y = q + space;
  std::array<double, 4> sums{};
  if (n <= 4) {
    for (Index i = 0; i < n; ++i) {
      const auto terms = kPairProducts(x[i], y[i]);
      for (int k = 0; k < 4; ++k) sums[k] += terms[k];
    }
  } else {
    const auto lanes = row_sums({x, 1, n}, {y, 1, n}, kPairProducts);
    for (int k = 0; k < 4; ++k) sums[k] = lanes[k][0];
  }
  const PointPair<double> pair(*this, sums);
  const HyperbolicArc whole(pair.versine);
  const double length = t * whole.length;
  const ArcFunctions part(length * length);
  if (!(pair.is_near() && length * length < part.kLargest &&
        pair.x_time * (1 + part.cosine_excess) < kWidestStep)) {
    return Manifold::geodesic_from_near_end(p, q, t, out);
  }
  const double share = length * (1 / whole.sinh) * part.sinc;
  double stretch = part.cosine_excess - share * pair.versine;
  const double amount =
      share * lower_move(*this, pair.x_time, share * pair.rise + stretch * pair.x_time, stretch);
  const double toward = amount * pair.y_factor, along = stretch + amount * pair.growth;
  for (Index i = 0; i < n; ++i) out[space + i] = x[i] + (along * x[i] + toward * (y[i] - x[i]));
  set_time(out);
}

// The ambient formula V + <y, V> (x + y) / (1 + cosh(d)), between the two frames.
void Hyperbolic::transport(Index count, Items p, Items q, Items v, Index vectors,
                           double* out) const {
  const Index stride = vectors * size;
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), y(q.from(first), used, n, space);
    const PointPair<Lane> pair(*this, row_sums(x, y, kPairProducts));
    const Lane x_lift = 1.0 / (1.0 + pair.x_time), y_lift = 1.0 / (1.0 + pair.y_time);
    const Lane closeness = 1.0 / (2.0 + pair.versine);
    for (Index k = 0; k < vectors; ++k) {
      const RowPack w(v.from(first), used, n, k * size);
      const Lane a = pair.x_factor * row_dots(x, w), b = pair.y_factor * row_dots(y, w);
      const Lane m = (b - a * (1.0 + pair.y_time + pair.versine) * x_lift) * closeness;
      const Lane of_x = (a * x_lift + m) * pair.x_factor,
                 of_y = (m * (1.0 - pair.x_time) - a) * y_lift * pair.y_factor;
      double* result = out + first * stride + k * size;
      for (Index i = 0; i < used; ++i, result += stride) {
        result[size - 1] = 0;
        for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
          const Lane turn = of_x[i] * read(x.rows[i]) + of_y[i] * read(y.rows[i]);
          store_first(result + at, read(w.rows[i]) + turn, slots);
        });
      }
    }
    return pair.is_near();
  };
  quick_or_careful(count, quick,
                   [&](Index i) { transport_one(p[i], q[i], v[i], vectors, out + i * stride); });
}

// On the hyperboloid, the frame's radial vector is t times as long as a unit vector.
void Hyperbolic::to_frame(Index count, Items p, Items ambient, double* out) const {
  if (ball) return PointwiseManifold::to_frame(count, p, ambient, out);
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), v(ambient.from(first), used, n, space);
    const auto sums = row_sums(x, v, kGramProducts);
    Lane factor;
    const Lane time = lift_squares(sums[0], factor);
    const Lane along = factor * factor * sums[1] / (time * (1.0 + time));
    write_rows(x, v, out + first * size, size,
               [&](Index i, Lane a, Lane b) { return b - along[i] * a; });
    for (Index i = first; i < first + used; ++i) out[i * size + n] = 0;
    return time * time < kWidestPair;
  };
  quick_or_careful(count, quick, [&](Index i) { to_frame_one(p[i], ambient[i], out + i * size); });
}

void Hyperbolic::from_frame(Index count, Items p, Items v, double* out) const {
  if (ball) return PointwiseManifold::from_frame(count, p, v, out);
  const auto quick = [&](Index first, Index used) {
    const RowPack x(p.from(first), used, n, space), w(v.from(first), used, n);
    const auto sums = row_sums(x, w, kGramProducts);
    Lane factor;
    const Lane cosh_r = lift_squares(sums[0], factor), outward = factor * sums[1];
    const Lane along = factor * outward / (1.0 + cosh_r);
    write_rows(x, w, out + first * size + space, size,
               [&](Index i, Lane a, Lane b) { return b + along[i] * a; });
    for (Index i = 0; i < used; ++i) out[(first + i) * size + time] = outward[i];
    return cosh_r * cosh_r < kWidestPair;
  };
  quick_or_careful(count, quick, [&](Index i) { from_frame_one(p[i], v[i], out + i * size); });
}

}  // namespace rprox
