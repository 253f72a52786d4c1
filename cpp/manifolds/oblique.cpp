#include "manifolds/pointwise.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

// A power of spheres, stored transposed. Frame coordinates keep each column contiguous.
class Oblique final : public PointwiseManifold {
 public:
  Oblique(Index n, Index columns)
      : spheres_(make_power(make_sphere(n), columns)), n_(n), columns_(columns) {
    size = spheres_->size;
    offers.coordinate_mean = true;
    least_curvature = spheres_->least_curvature;
    greatest_curvature = spheres_->greatest_curvature;
    injectivity_radius = kPi;
    cost = 2 * spheres_->cost;
    check_cost = 2 * spheres_->check_cost;
  }

  void exp_one(In p, In v, double* out) const override {
    write(out, [&](double* y) { spheres_->exp(1, read(p).data(), v, y); });
  }
  void log_one(In p, In q, double* out) const override {
    spheres_->log(1, read(p).data(), read(q).data(), out);
  }
  double dist_one(In p, In q) const override { return spheres_->distance(read(p), read(q)); }
  void transport_one(In p, In q, In v, Index vectors, double* out) const override {
    spheres_->transport(1, read(p).data(), read(q).data(), v, vectors, out);
  }
  void require_unique_geodesic(In p, In q) const override {
    spheres_->require_unique_geodesic(read(p), read(q));
  }
  void retract_one(In p, In v, double* out) const override {
    write(out, [&](double* y) { spheres_->retract(1, read(p).data(), v, y); });
  }
  void to_tangent_one(In p, In ambient, double* out) const override {
    write(out, [&](double* y) { to_frame_one(p, ambient, y); });
  }
  void to_frame_one(In p, In ambient, double* out) const override {
    spheres_->to_tangent(1, read(p).data(), read(ambient).data(), out);
  }
  void from_frame_one(In, In v, double* out) const override { transpose(columns_, n_, v, out); }
  void gradient_to_frame_one(In p, In euclidean, double* out) const override {
    to_frame_one(p, euclidean, out);
  }
  void gradient_from_frame_one(In p, In v, double* out) const override {
    from_frame_one(p, v, out);
  }
  void drop_normal_parts(Index count, Items p, double* v) const override {
    for (Index i = 0; i < count; ++i)
      spheres_->drop_normal_parts(1, read(p[i]).data(), v + i * size);
  }
  std::unique_ptr<TangentBasis> basis_at(In p) const override {
    return spheres_->basis_at(read(p));
  }
  Defect check_one(In x, double epsilon) const override {
    Defect defect;
    spheres_->check(1, read(x).data(), epsilon, &defect);
    return defect;
  }
  void project_one(In x, double* out) const override {
    write(out, [&](double* y) { spheres_->project(1, read(x).data(), y); });
  }
  // A sphere's resolution is the same everywhere, so the layout does not matter.
  double resolution(In x) const override { return spheres_->resolution(x); }
  void l1_prox(In x, double weight, double* out) const override {
    write(out, [&](double* y) { spheres_->l1_prox(read(x), weight, y); });
  }

 private:
  Vector read(In x) const {
    Vector by_column(size);
    transpose(n_, columns_, x, by_column);
    return by_column;
  }

  template <class Fill>
  void write(double* out, const Fill& fill) const {
    const Vector by_column(size);
    fill(by_column.data());
    transpose(columns_, n_, by_column, out);
  }

  ManifoldPointer spheres_;
  Index n_, columns_;
};

const ManifoldRegistration kOblique{"oblique", [](ManifoldSettings& settings) -> ManifoldPointer {
                                      return std::make_shared<Oblique>(settings.integer("n"),
                                                                       settings.integer("columns"));
                                    }};

}  // namespace
}  // namespace rprox
