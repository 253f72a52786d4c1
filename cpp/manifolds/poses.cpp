// Rigid motions [R t; 0 1], with the geometry of the product of the rotations and the positions.
// Frame coordinates are those of that product, and then zeros.

#include "manifolds/distance_sum.hpp"
#include "manifolds/jacobi_fields.hpp"

namespace rprox {
namespace {

// Between matrices and the points or ambient vectors of the product.
struct PoseLayout {
  void pack(const double* x, double* out) const {
    for (Index i = 0; i < n; ++i, x += n + 1) {
      for (Index j = 0; j < n; ++j) out[i * n + j] = x[j];
      out[n * n + i] = x[n];
    }
  }
  void unpack(const double* parts, double corner, double* out) const {
    for (Index i = 0; i < n; ++i, out += n + 1) {
      for (Index j = 0; j < n; ++j) out[j] = parts[i * n + j];
      out[n] = parts[n * n + i];
    }
    zero(n, out), out[n] = corner;
  }

  Index n, packed = n * n + n;
};

// Some items, in the layout of the product.
class PackedPoses {
 public:
  PackedPoses(const PoseLayout& layout, Index count, Items x)
      : stride_(x.stride ? layout.packed : 0), parts_(layout.packed * (stride_ ? count : 1)) {
    for (Index i = 0; i < (stride_ ? count : std::min<Index>(count, 1)); ++i)
      layout.pack(x[i], parts_ + i * stride_);
  }
  operator Items() const { return {parts_, stride_}; }
  const double* data() const { return parts_; }

 private:
  const Index stride_;
  const Vector parts_;
};

class PoseDistanceSum final : public DistanceSum {
 public:
  PoseDistanceSum(const Manifold& poses, const Repacked& repacked, PoseLayout layout,
                  const WeightedPoints& points)
      : DistanceSum(poses, points),
        layout_(layout),
        inner_(repacked.product().distance_sum(repacked.pack(points, parts_))) {}

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    inner_->accuracy = accuracy;
    Evaluation found = inner_->evaluate(PackedPoses(layout_, 1, x).data(), squared, gradient);
    zero(layout_.n + 1, gradient + layout_.packed);
    if (found.nearest_kink)
      found.nearest_kink = data.points[(found.nearest_kink - parts_.data()) / layout_.packed];
    return found;
  }

  bool start(Center center, double* out) const override {
    const Vector parts(layout_.packed);
    const bool is_global = inner_->start(center, parts);
    return layout_.unpack(parts, 1, out), is_global;
  }

 private:
  const PoseLayout layout_;
  Vector parts_;
  const std::unique_ptr<DistanceSum> inner_;
};

class PoseFields final : public JacobiFields {
 public:
  PoseFields(const Manifold& poses, const Manifold& product, Index items, Items l)
      : JacobiFields(poses, items), packed(product.size), inner_(product.jacobi_fields(count, l)) {}

  void apply(Derivative derivative, Items v, double* out) const override {
    const Vector parts(count * packed);
    inner_->apply(derivative, v, parts);
    zero(count * size, out);
    for (Index i = 0; i < count; ++i) copy<double>(packed, parts + i * packed, out + i * size);
  }

 private:
  const Index packed;
  const std::unique_ptr<JacobiFields> inner_;
};

class Poses final : public Manifold, public Repacked {
 public:
  Poses(ManifoldPointer product, Index dimensions)
      : product_(std::move(product)),
        turns_(product_->factors()[0]),
        layout_{dimensions},
        n(dimensions),
        packed(layout_.packed) {
    size = (n + 1) * (n + 1);
    offers = product_->offers;
    least_curvature = product_->least_curvature, greatest_curvature = product_->greatest_curvature;
    injectivity_radius = product_->injectivity_radius;
    cost = product_->cost + 20, check_cost = product_->check_cost + 10, group = product_->group;
    for (Index i = 1; i <= n; ++i) flat_entries.push_back(i * (n + 1) - 1);
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    to_matrices(&Manifold::exp, count, p, v, 1, out);
  }
  void retract(Index count, Items p, Items v, double* out) const override {
    to_matrices(&Manifold::retract, count, p, v, 1, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    to_matrices(&Manifold::from_frame, count, p, v, 0, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    to_matrices(&Manifold::gradient_from_frame, count, p, v, 0, out);
  }
  void to_tangent(Index count, Items p, Items v, double* out) const override {
    to_matrices(&Manifold::to_tangent, count, p, parts(count, v), 0, out);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    to_frames(&Manifold::log, count, p, q, out);
  }
  void to_frame(Index count, Items p, Items v, double* out) const override {
    to_frames(&Manifold::to_frame, count, p, v, out);
  }
  void gradient_to_frame(Index count, Items p, Items v, double* out) const override {
    to_frames(&Manifold::gradient_to_frame, count, p, v, out);
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    product_->dist(count, parts(count, p), parts(count, q), out);
  }
  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    const Vector given(count * vectors * packed), moved(count * vectors * packed);
    for (Index i = 0; i < count; ++i)
      collect(vectors, packed, {v[i], size}, given + i * vectors * packed);
    product_->transport(count, parts(count, p), parts(count, q), {given, vectors * packed}, vectors,
                        moved);
    pad(count * vectors, moved, out);
  }
  std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const override {
    return std::make_unique<PoseFields>(*this, *product_, count, l);
  }

  bool weingarten_matrix(const double* p, const double* gradient, double* out) const override {
    const Index own = turns_.manifold->compressed_size(), all = own + n;
    const Vector block(own * own);
    if (!turns_.manifold->weingarten_matrix(parts(1, p).data(), parts(1, gradient).data(), block))
      return false;
    zero(all * all, out);
    for (Index i = 0; i < own; ++i)
      scale<double>(own, 1 / turns_.scale / turns_.scale, block + i * own, out + i * all);
    return true;
  }

  Index compressed_size() const override { return product_->compressed_size(); }
  void compress(Index count, const double* v, double* out) const override {
    for (Index i = 0; i < count; ++i)
      product_->compress(1, v + i * size, out + i * compressed_size());
  }
  void expand(Index count, const double* compressed, double* out) const override {
    const Vector frames(count * packed);
    product_->expand(count, compressed, frames);
    pad(count, frames, out);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    product_->check(count, parts(count, x), epsilon, out);
    for (Index i = 0; i < count; ++i) {
      const double* last = x[i] + packed;
      const double error = length(n, last) + std::abs(last[n] - 1);
      if (!(error <= equation_tolerance(epsilon)) && out[i] == Defect::none)
        out[i] = all_finite(n + 1, last) ? Defect::outside : Defect::non_finite;
    }
  }
  void project(Index count, Items x, double* out) const override {
    const Vector results(count * packed);
    product_->project(count, parts(count, x), results);
    for (Index i = 0; i < count; ++i) layout_.unpack(results + i * packed, 1, out + i * size);
  }
  double resolution(const double* x) const override {
    return product_->resolution(parts(1, x).data());
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<PoseDistanceSum>(*this, *this, layout_, points);
  }

  const Manifold& product() const override { return *product_; }
  WeightedPoints pack(const WeightedPoints& points, Vector& room) const override {
    room = Vector(points.count * (packed + 1));
    double* weights = room + points.count * packed;
    for (Index i = 0; i < points.count; ++i)
      layout_.pack(points.points[i], room + i * packed), weights[i] = points.weight(i);
    return {{room, packed}, points.count, points.is_weighted() ? weights : nullptr, points.epsilon};
  }
  void unpack(const double* point, double* out) const override { layout_.unpack(point, 1, out); }

 private:
  using Operation = void (Manifold::*)(Index, Items, Items, double*) const;

  PackedPoses parts(Index count, Items x) const { return {layout_, count, x}; }
  void pad(Index count, const double* frames, double* out) const {
    zero(count * size, out);
    for (Index i = 0; i < count; ++i) copy(packed, frames + i * packed, out + i * size);
  }
  void to_matrices(Operation operation, Index count, Items p, Items v, double corner,
                   double* out) const {
    const Vector results(count * packed);
    (*product_.*operation)(count, parts(count, p), v, results);
    for (Index i = 0; i < count; ++i) layout_.unpack(results + i * packed, corner, out + i * size);
  }
  void to_frames(Operation operation, Index count, Items p, Items x, double* out) const {
    const Vector results(count * packed);
    (*product_.*operation)(count, parts(count, p), parts(count, x), results);
    pad(count, results, out);
  }

  const ManifoldPointer product_;
  const Factor turns_;
  const PoseLayout layout_;
  const Index n, packed;
};

const ManifoldRegistration kPoses{"poses", [](ManifoldSettings& settings) -> ManifoldPointer {
                                    return std::make_shared<Poses>(settings.manifold("product"),
                                                                   settings.integer("n"));
                                  }};

}  // namespace
}  // namespace rprox
