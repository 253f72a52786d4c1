// Different manifolds, stored one after the other. Squared distances add, each times the square of
// its factor's scale.

#include "linalg/level1.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/jacobi_fields.hpp"

namespace rprox {
namespace {

class Product final : public Manifold {
 public:
  Product(std::vector<ManifoldPointer> manifolds, const std::vector<double>& scales)
      : owned_(std::move(manifolds)) {
    cost = check_cost = 0;
    offers.global_frames = offers.derivatives = true;
    offers.convex_l1 = offers.coordinate_mean = offers.embedded = offers.frames_turn_slowly = true;
    for (std::size_t k = 0; k < owned_.size(); ++k) {
      const Manifold& own = *owned_[k];
      const double scale = scales[k];
      factors_.push_back({&own, size, scale});
      size += own.size;
      cost += own.cost;
      check_cost += own.check_cost;
      group = std::min(group, own.group);
      least_curvature = std::min(least_curvature, own.least_curvature / scale / scale);
      greatest_curvature = std::max(greatest_curvature, own.greatest_curvature / scale / scale);
      injectivity_radius = std::min(injectivity_radius, scale * own.injectivity_radius);
      for (const auto offer : {&Offers::exp, &Offers::log, &Offers::frames, &Offers::threads,
                               &Offers::continuous_frames, &Offers::convex_l1, &Offers::derivatives,
                               &Offers::embedded, &Offers::global_frames}) {
        offers.*offer &= own.offers.*offer;
      }
      offers.coordinate_mean &= own.offers.coordinate_mean || own.offers.linear;
      offers.frames_turn_slowly &= own.offers.frames_turn_slowly;
      offers.cone |= own.offers.cone;
      if (*own.limits) limits = own.limits;
      offers.embedded &= scale == 1;
    }
    for (const Factor& factor : factors_) compressed_size_ += stored_size(factor);
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::exp, count, p, v, -1, 0, out);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    each(&Manifold::log, count, p, q, 0, 1, out);
  }
  void retract(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::retract, count, p, v, -1, 0, out);
  }
  void inverse_retract(Index count, Items p, Items q, double* out) const override {
    each(&Manifold::inverse_retract, count, p, q, 0, 1, out);
  }
  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    each(&Manifold::to_frame, count, p, ambient, 0, 1, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::from_frame, count, p, v, 0, -1, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    each(&Manifold::gradient_to_frame, count, p, euclidean, 0, -1, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::gradient_from_frame, count, p, v, 0, 1, out);
  }
  void to_tangent(Index count, Items p, Items ambient, double* out) const override {
    each(&Manifold::to_tangent, count, p, ambient, 0, 0, out);
  }

  // A factor without them does not cost the others theirs, which their proxes rely on.
  void move(const double* p, const double* v, double* out) const override {
    for (const auto& [own, offset, factor] : factors_) {
      const Vector step(own->size);
      scale<double>(own->size, 1 / factor, v + offset, step);
      own->move(p + offset, step, out + offset);
    }
  }
  void displacement(const double* p, const double* q, double* out) const override {
    for (const auto& [own, offset, factor] : factors_) {
      own->displacement(p + offset, q + offset, out + offset);
      scale(own->size, factor, out + offset, out + offset);
    }
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    const Vector own(count);
    zero(count, out);
    for (const Factor& factor : factors_) {
      factor.manifold->dist(count, factor.of(p), factor.of(q), own);
      for (Index i = 0; i < count; ++i) out[i] = std::hypot(out[i], factor.scale * own[i]);
    }
  }

  void inner(Index count, Items p, Items u, Items v, double* out) const override {
    if (offers.frames) return Manifold::inner(count, p, u, v, out);
    const Vector own(count);
    zero(count, out);
    for (const Factor& factor : factors_) {
      factor.manifold->inner(count, factor.of(p), factor.of(u), factor.of(v), own);
      add_scaled<double>(count, 1, own, out);
    }
  }

  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    for (const Factor& factor : factors_) {
      const Index width = factor.manifold->size;
      const Vector given(count * vectors * width), moved(count * vectors * width);
      for (Index i = 0; i < count; ++i)
        collect(vectors, width, factor.of({v[i], size}), given + i * vectors * width);
      factor.manifold->transport(count, factor.of(p), factor.of(q), {given, vectors * width},
                                 vectors, moved);
      spread(count * vectors, factor, 1, moved, out);
    }
  }

  std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const override {
    return make_factor_jacobi_fields(*this, factors_, count, l);
  }

  Operator weingarten(const double* p, const double* gradient) const override {
    return factor_weingarten(factors_, p, gradient);
  }

  Index compressed_size() const override { return compressed_size_; }
  void compress(Index count, const double* v, double* out) const override {
    if (!offers.frames) return Manifold::compress(count, v, out);
    for (Index i = 0; i < count; ++i) {
      for (const Factor& factor : factors_) {
        factor.manifold->compress(1, v + i * size + factor.offset, out);
        out += stored_size(factor);
      }
    }
  }
  void expand(Index count, const double* compressed, double* out) const override {
    if (!offers.frames) return Manifold::expand(count, compressed, out);
    for (Index i = 0; i < count; ++i) {
      for (const Factor& factor : factors_) {
        factor.manifold->expand(1, compressed, out + i * size + factor.offset);
        compressed += stored_size(factor);
      }
    }
  }
  void drop_normal_parts(Index count, Items p, double* v) const override {
    const Vector packed(offers.frames ? 0 : size);
    for (Index i = 0; i < count; ++i) {
      for (const Factor& factor : factors_) {
        if (packed) factor.manifold->compress(1, v, packed);
        factor.manifold->drop_normal_parts(1, p[i] + factor.offset, packed ? packed.data() : v);
        if (packed) factor.manifold->expand(1, packed, v);
        v += stored_size(factor);
      }
    }
  }
  std::vector<Factor> factors() const override { return factors_; }
  std::vector<Angle> angles() const override {
    std::vector<Angle> all;
    Index stored = 0;
    for (const Factor& factor : factors_) {
      for (const auto& [entry, coordinate, period, scale] : factor.manifold->angles())
        all.push_back({factor.offset + entry, stored + coordinate, period, factor.scale * scale});
      stored += stored_size(factor);
    }
    return all;
  }

  void require_unique_geodesic(const double* p, const double* q) const override {
    for (const auto& [own, offset, _] : factors_)
      own->require_unique_geodesic(p + offset, q + offset);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    const Buffer<Defect> own(count);
    std::fill_n(out, count, Defect::none);
    for (const Factor& factor : factors_) {
      factor.manifold->check(count, factor.of(x), epsilon, own);
      for (Index i = 0; i < count; ++i) out[i] = out[i] == Defect::none ? own[i] : out[i];
    }
  }

  void project(Index count, Items x, double* out) const override {
    for (const Factor& factor : factors_) {
      const Vector own(count * factor.manifold->size);
      factor.manifold->project(count, factor.of(x), own);
      spread(count, factor, 1, own, out);
    }
  }

  double resolution(const double* x) const override {
    double sum = 0;
    for (const auto& [own, offset, scale] : factors_)
      sum = std::hypot(sum, scale * own->resolution(x + offset));
    return sum;
  }

  double normal_part(const double* p, const double* ambient) const override {
    double sum = 0;
    for (const auto& [own, offset, _] : factors_)
      sum = std::hypot(sum, own->normal_part(p + offset, ambient + offset));
    return sum;
  }

  double l1_norm(const double* x, double* subgradient) const override {
    double sum = 0;
    for (const auto& [own, offset, factor] : factors_) {
      double* part = subgradient ? subgradient + offset : nullptr;
      sum += own->l1_norm(x + offset, part);
      if (part) scale(own->size, 1 / factor, part, part);
    }
    return sum;
  }

  void l1_prox(const double* x, double weight, double* out) const override {
    for (const auto& [own, offset, scale] : factors_)
      own->l1_prox(x + offset, weight / scale / scale, out + offset);
  }

  std::unique_ptr<TangentBasis> basis_at(const double* p) const override {
    return make_factor_basis(*this, factors_, p);
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return make_factor_distance_sum(*this, factors_, points);
  }

 private:
  // Without frames, nothing is compressed.
  Index stored_size(const Factor& factor) const {
    return offers.frames ? factor.manifold->compressed_size() : factor.manifold->size;
  }

  void spread(Index count, const Factor& factor, double times, const double* parts,
              double* out) const {
    const Index width = factor.manifold->size;
    for (Index i = 0; i < count; ++i)
      scale(width, times, parts + i * width, out + i * size + factor.offset);
  }

  // The second argument and the result are multiplied by these powers of the scale.
  void each(void (Manifold::*operation)(Index, Items, Items, double*) const, Index count, Items a,
            Items b, int before, int after, double* out) const {
    for (const Factor& factor : factors_) {
      const auto power = [s = factor.scale](int k) { return k > 0 ? s : k < 0 ? 1 / s : 1; };
      const Index width = factor.manifold->size;
      const Vector scaled(power(before) == 1 ? 0 : count * width), results(count * width);
      for (Index i = 0; scaled && i < count; ++i)
        scale(width, power(before), factor.of(b)[i], scaled + i * width);
      (factor.manifold->*operation)(count, factor.of(a),
                                    scaled ? Items(scaled, width) : factor.of(b), results);
      spread(count, factor, power(after), results, out);
    }
  }

  const std::vector<ManifoldPointer> owned_;
  std::vector<Factor> factors_;
  Index compressed_size_ = 0;
};

ManifoldPointer make_product(ManifoldSettings& settings) {
  std::vector<ManifoldPointer> manifolds;
  std::vector<double> scales;
  Index size = 0;
  bool is_euclidean = true;
  for (auto& [manifold, scale] : settings.scaled_manifolds("factors")) {
    is_euclidean &= manifold->offers.linear && scale == 1;
    size += manifold->size;
    manifolds.push_back(std::move(manifold));
    scales.push_back(scale);
  }
  if (is_euclidean) return make_euclidean(size);
  return std::make_shared<Product>(std::move(manifolds), scales);
}
const ManifoldRegistration kProduct{"product", make_product};

}  // namespace
}  // namespace rprox
