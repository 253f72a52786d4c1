#include "manifolds/jacobi_fields.hpp"
#include "manifolds/pointwise.hpp"
#include "manifolds/spherical_pairs.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

// A power of spheres, stored transposed. What gradient methods need runs along the rows as they
// lie.
class Oblique final : public PointwiseManifold {
 public:
  Oblique(Index n, Index columns)
      : sphere_(make_sphere(n)),
        spheres_(make_power(sphere_, columns)),
        n_(n),
        columns_(columns),
        width_(columns * (n * columns < 64 ? 1 : divide_up(32, columns))) {
    size = spheres_->size;
    offers.coordinate_mean = offers.embedded = offers.derivatives = true;
    least_curvature = spheres_->least_curvature;
    greatest_curvature = spheres_->greatest_curvature;
    injectivity_radius = kPi;
    cost = 2 * spheres_->cost;
    check_cost = 2 * spheres_->check_cost;
    group = size < 1000 ? 8 : 1;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    write(count, out, [&](double* y) {
      sphere_->exp(count * columns_, by_column(read(count, p)), by_column(read(count, v)), y);
    });
  }
  void log(Index count, Items p, Items q, double* out) const override {
    write(count, out, [&](double* y) {
      sphere_->log(count * columns_, by_column(read(count, p)), by_column(read(count, q)), y);
    });
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    const Vector angles(count * columns_);
    if (columns_ < kManyColumns) {
      sphere_->dist(count * columns_, by_column(read(count, p)), by_column(read(count, q)), angles);
    } else {
      for (Index i = 0; i < count; ++i) angles_along_rows(p[i], q[i], angles + i * columns_);
    }
    for (Index i = 0; i < count; ++i) out[i] = length(columns_, angles + i * columns_);
  }
  // Reflects each column in the hyperplane normal to p + q, unless some are nearly opposite.
  void transport_one(In p, In q, In v, Index vectors, double* out) const override {
    const Vector p_scale = inverse_lengths(p), q_scale = inverse_lengths(q), middle(size);
    for_entries([&, a = p_scale.data(), b = q_scale.data(), m = middle.data()](Index i, Index k) {
      m[i] = a[k] * p[i] + b[k] * q[i];
    });
    const double* m = middle;
    const Vector squares = column_dots(m, m);
    if (!(*std::min_element(squares.data(), squares + columns_) > 1e-2)) {
      return write(vectors, out, [&](double* y) {
        spheres_->transport(1, read(p).data(), read(q).data(), read(vectors, {v, size}).data(),
                            vectors, y);
      });
    }
    for (In end = v + vectors * size; v < end; v += size, out += size) {
      const Vector along = column_dots(m, v);
      for (Index k = 0; k < width_; ++k) along[k] *= 2 / squares[k];
      for_entries(
          [&, amount = along.data()](Index i, Index k) { out[i] = v[i] - amount[k] * m[i]; });
    }
  }
  void inverse_retract(Index count, Items p, Items q, double* out) const override {
    log(count, p, q, out);
  }
  std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const override {
    return std::make_unique<Fields>(*this, count, l);
  }
  void require_unique_geodesic(In p, In q) const override {
    const Vector cosines = column_dots(p, q);
    if (*std::min_element(cosines.data(), cosines + columns_) < -0.99)
      spheres_->require_unique_geodesic(read(p), read(q));
  }

  void retract_one(In p, In v, double* out) const override {
    const Vector squares = column_sums([&](Index i) { return (p[i] + v[i]) * (p[i] + v[i]); });
    if (!(*std::max_element(squares.data(), squares + columns_) < 1e200 &&
          *std::min_element(squares.data(), squares + columns_) > 1e-200)) {
      combine(size, 1, p, 1, v, out);
      return project_one(out, out);
    }
    for (Index k = 0; k < width_; ++k) squares[k] = 1 / std::sqrt(squares[k]);
    for_entries([&](Index i, Index k) { out[i] = (p[i] + v[i]) * squares[k]; });
  }
  void to_tangent_one(In p, In ambient, double* out) const override {
    const Vector along = column_dots(p, ambient), squares = column_dots(p, p);
    for (Index k = 0; k < width_; ++k) along[k] /= squares[k];
    for_entries(
        [&, amount = along.data()](Index i, Index k) { out[i] = ambient[i] - amount[k] * p[i]; });
  }
  void drop_normal_parts(Index count, Items p, double* v) const override {
    for (Index i = 0; i < count; ++i, v += size) to_tangent_one(p[i], v, v);
  }
  std::unique_ptr<TangentBasis> basis_at(In p) const override {
    return std::make_unique<Basis>(*this, spheres_->basis_at(read(p)));
  }
  Operator weingarten(In p, In gradient) const override {
    const auto normals = std::make_shared<Vector>(column_dots(p, gradient));
    return [this, normals](In u, double* out) {
      for_entries([&, normal = normals->data()](Index i, Index k) { out[i] -= normal[k] * u[i]; });
    };
  }
  double normal_part(In p, In ambient) const override {
    return length(columns_, column_dots(p, ambient));
  }
  Defect check_one(In x, double epsilon) const override {
    const Vector squares = column_dots(x, x);
    const auto is_unit = [&](double square) {
      return std::abs(std::sqrt(square) - 1) <= equation_tolerance(epsilon);
    };
    return std::all_of(squares.data(), squares + columns_, is_unit) ? Defect::none
                                                                    : Defect::outside;
  }
  void project_one(In x, double* out) const override {
    write(1, out, [&](double* y) { spheres_->project(1, read(x).data(), y); });
  }
  // A sphere's resolution is the same everywhere, so the layout does not matter.
  double resolution(In x) const override { return spheres_->resolution(x); }
  void l1_prox(In x, double weight, double* out) const override {
    write(1, out, [&](double* y) { spheres_->l1_prox(read(x), weight, y); });
  }

 private:
  static constexpr Index kManyColumns = 32;

  struct Basis final : TangentBasis {
    Basis(const Oblique& whole, std::unique_ptr<TangentBasis> by_column)
        : space(whole), columns(std::move(by_column)) {
      dimension = columns->dimension;
    }
    void to_coordinates(Index count, In v, double* out) const override {
      for (Index i = 0; i < count; ++i)
        columns->to_coordinates(1, space.read(v + i * space.size), out + i * dimension);
    }
    void from_coordinates(Index count, In coordinates, double* out) const override {
      for (Index i = 0; i < count; ++i) {
        space.write(1, out + i * space.size, [&](double* y) {
          columns->from_coordinates(1, coordinates + i * dimension, y);
        });
      }
    }

    const Oblique& space;
    const std::unique_ptr<TangentBasis> columns;
  };

  struct Fields final : JacobiFields {
    Fields(const Oblique& whole, Index items, Items l)
        : JacobiFields(whole, items),
          space(whole),
          columns(whole.spheres_->jacobi_fields(count, {whole.read(count, l), size})) {}

    void apply(Derivative derivative, Items v, double* out) const override {
      const Vector results(count * size);
      columns->apply(derivative, {space.read(count, v), size}, results);
      for (Index at = 0; at < count * size; at += size)
        transpose(space.columns_, space.n_, results + at, out + at);
    }

    const Oblique& space;
    const std::unique_ptr<JacobiFields> columns;
  };

  void angles_along_rows(In p, In q, double* out) const {
    const Index groups = divide_up(columns_, kLanes);
    const Buffer<Lane> sums(3 * groups, Lane{});
    for (Index at = 0; at < size; at += columns_) {
      for_lanes(columns_, [&, sum = sums.data()](auto get, Index k, Index) RPROX_INLINE {
        const auto terms = SphericalPairs::terms(get(p + at), get(q + at));
        for (int i = 0; i < 3; ++i) sum[k / kLanes * 3 + i] += terms[i];
      });
    }
    const Vector x(n_), y(n_);
    for (Index k = 0; k < columns_; k += kLanes) {
      const Lane* sum = sums + k / kLanes * 3;
      const SphericalPairs pairs({sum[0], sum[1], sum[2]});
      const Index used = std::min<Index>(kLanes, columns_ - k);
      store_first(out + k, pairs.angle(), used);
      for (Index j = k; j < k + used; ++j) {
        if (pairs.is_clear[j - k]) continue;
        for (Index i = 0; i < n_; ++i) x[i] = p[i * columns_ + j], y[i] = q[i * columns_ + j];
        sphere_->dist(1, x.data(), y.data(), out + j);
      }
    }
  }

  // body(entry, its place within `width_`)
  template <class Body>
  void for_entries(const Body& body) const {
    for (Index at = 0; at < size; at += width_) {
      const Index used = std::min(width_, size - at);
      for (Index k = 0; k < used; ++k) body(at + k, k);
    }
  }

  // Repeated up to `width_`.
  template <class Entry>
  Vector column_sums(const Entry& entry) const {
    Vector sums(width_, 0.0);
    for_entries([&, sum = sums.data()](Index i, Index k) { sum[k] += entry(i); });
    for (Index k = width_ - 1; k >= columns_; --k) sums[k - columns_] += sums[k];
    for (Index k = columns_; k < width_; ++k) sums[k] = sums[k - columns_];
    return sums;
  }

  Vector column_dots(In a, In b) const {
    return column_sums([=](Index i) { return a[i] * b[i]; });
  }

  Vector inverse_lengths(In x) const {
    Vector sums = column_dots(x, x);
    for (Index k = 0; k < width_; ++k) sums[k] = 1 / std::sqrt(sums[k]);
    return sums;
  }

  Vector read(Index count, Items x) const {
    Vector all(count * size);
    for (Index i = 0; i < count; ++i) transpose(n_, columns_, x[i], all + i * size);
    return all;
  }
  Vector read(In x) const { return read(1, x); }
  Items by_column(const Vector& columns) const { return {columns, n_}; }

  template <class Fill>
  void write(Index count, double* out, const Fill& fill) const {
    const Vector all(count * size);
    fill(all.data());
    for (Index at = 0; at < count * size; at += size) transpose(columns_, n_, all + at, out + at);
  }

  ManifoldPointer sphere_, spheres_;
  const Index n_, columns_;
  const Index width_;  // of a few whole rows, which fill the Lanes
};

const ManifoldRegistration kOblique{"oblique", [](ManifoldSettings& settings) -> ManifoldPointer {
                                      return std::make_shared<Oblique>(settings.integer("n"),
                                                                       settings.integer("columns"));
                                    }};

}  // namespace
}  // namespace rprox
