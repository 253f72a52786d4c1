#include "manifolds/distance_sum.hpp"
#include "manifolds/jacobi_fields.hpp"

namespace rprox {
namespace {

Items copy_of(Items x, Index offset) { return {x.data + offset, x.stride, x.index}; }

// Copies of one manifold, stored one after the other.
class Power final : public Manifold {
 public:
  Power(ManifoldPointer base, Index copies) : base_(std::move(base)), copies_(copies) {
    size = base_->size * copies;
    // A product has flat planes.
    least_curvature = copies > 1 ? std::min(base_->least_curvature, 0.0) : base_->least_curvature;
    greatest_curvature =
        copies > 1 ? std::max(base_->greatest_curvature, 0.0) : base_->greatest_curvature;
    injectivity_radius = base_->injectivity_radius;
    cost = base_->cost * double(copies);
    check_cost = base_->check_cost * double(copies);
    group = copies < kFewCopies ? base_->group : 1;
    offers = base_->offers;
    limits = base_->limits;
  }

  double length_of(double coordinates) const override { return base_->length_of(coordinates); }

  void exp(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::exp, count, p, v, out);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    each(&Manifold::log, count, p, q, out);
  }
  void retract(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::retract, count, p, v, out);
  }
  void inverse_retract(Index count, Items p, Items q, double* out) const override {
    each(&Manifold::inverse_retract, count, p, q, out);
  }
  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    each(&Manifold::to_frame, count, p, ambient, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::from_frame, count, p, v, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    each(&Manifold::gradient_to_frame, count, p, euclidean, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    each(&Manifold::gradient_from_frame, count, p, v, out);
  }
  void to_tangent(Index count, Items p, Items ambient, double* out) const override {
    each(&Manifold::to_tangent, count, p, ambient, out);
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    if (is_across_items(count)) {
      const Vector distances(copies_ * count), by_item(count * copies_);
      for (Index k = 0; k < copies_; ++k) {
        base_->dist(count, copy_of(p, k * base_->size), copy_of(q, k * base_->size),
                    distances + k * count);
      }
      transpose(copies_, count, distances, by_item);
      for (Index i = 0; i < count; ++i) out[i] = length(copies_, by_item + i * copies_);
      return;
    }
    const Vector parts(copies_);
    for (Index i = 0; i < count; ++i) {
      over_copies([&](Index first, Index used) {
        base_->dist(used, part(p[i], first), part(q[i], first), parts + first);
      });
      out[i] = length(copies_, parts);
    }
  }

  void inner(Index count, Items p, Items u, Items v, double* out) const override {
    if (offers.frames) return Manifold::inner(count, p, u, v, out);
    for (Index i = 0; i < count; ++i) {
      out[i] = 0;
      for (Index at = 0; at < size; at += base_->size) {
        out[i] += base_->inner_at(p[i] + at, u[i] + at, v[i] + at);
      }
    }
  }

  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    if (vectors == 1 && is_across_items(count) && p.is_packed(size) && q.is_packed(size) &&
        v.is_packed(size))
      return base_->transport(count * copies_, part(p[0], 0), part(q[0], 0), part(v[0], 0), 1, out);
    const Index width = base_->size;
    for (Index i = 0; i < count; ++i, out += vectors * size) {
      over_copies([&](Index first, Index used) {
        if (vectors == 1)
          return base_->transport(used, part(p[i], first), part(q[i], first), part(v[i], first), 1,
                                  out + first * width);
        // Each copy gets all its vectors at once, so that it finds its geodesic only once.
        const Vector given(used * vectors * width), arrived(used * vectors * width);
        for (Index k = 0; k < vectors; ++k) {
          for (Index c = 0; c < used; ++c)
            copy<double>(width, v[i] + k * size + (first + c) * width,
                         given + (c * vectors + k) * width);
        }
        base_->transport(used, part(p[i], first), part(q[i], first), {given, vectors * width},
                         vectors, arrived);
        for (Index k = 0; k < vectors; ++k) {
          for (Index c = 0; c < used; ++c)
            copy<double>(width, arrived + (c * vectors + k) * width,
                         out + k * size + (first + c) * width);
        }
      });
    }
  }

  std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const override {
    return make_factor_jacobi_fields(*this, factors(), count, l);
  }

  Operator weingarten(const double* p, const double* gradient) const override {
    return factor_weingarten(factors(), p, gradient);
  }

  Index compressed_size() const override { return copies_ * base_->compressed_size(); }
  void compress(Index count, const double* v, double* out) const override {
    base_->compress(count * copies_, v, out);
  }
  void expand(Index count, const double* compressed, double* out) const override {
    base_->expand(count * copies_, compressed, out);
  }
  void drop_normal_parts(Index count, Items p, double* v) const override {
    for (Index i = 0; i < count; ++i)
      base_->drop_normal_parts(copies_, part(p[i], 0), v + i * compressed_size());
  }
  std::vector<Angle> angles() const override {
    std::vector<Angle> all;
    for (const auto& [entry, coordinate, period, scale] : base_->angles()) {
      for (Index k = 0; k < copies_; ++k)
        all.push_back(
            {k * base_->size + entry, k * base_->compressed_size() + coordinate, period, scale});
    }
    return all;
  }

  void require_unique_geodesic(const double* p, const double* q) const override {
    for (Index at = 0; at < size; at += base_->size) base_->require_unique_geodesic(p + at, q + at);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    const Buffer<Defect> parts(copies_);
    for (Index i = 0; i < count; ++i) {
      over_copies([&](Index first, Index used) {
        base_->check(used, part(x[i], first), epsilon, parts + first);
      });
      out[i] = Defect::none;
      for (Index k = 0; k < copies_ && out[i] == Defect::none; ++k) out[i] = parts[k];
    }
  }

  void project(Index count, Items x, double* out) const override {
    for (Index i = 0; i < count; ++i, out += size) {
      over_copies([&](Index first, Index used) {
        base_->project(used, part(x[i], first), out + first * base_->size);
      });
    }
  }

  double resolution(const double* x) const override {
    return combined([&](Index at) { return base_->resolution(x + at); });
  }

  double normal_part(const double* p, const double* ambient) const override {
    return combined([&](Index at) { return base_->normal_part(p + at, ambient + at); });
  }

  double l1_norm(const double* x, double* subgradient) const override {
    double sum = 0;
    for (Index at = 0; at < size; at += base_->size) {
      sum += base_->l1_norm(x + at, subgradient ? subgradient + at : nullptr);
    }
    return sum;
  }

  void l1_prox(const double* x, double weight, double* out) const override {
    over_copies([&](Index first, Index used) {
      for (Index at = first * base_->size; used-- > 0; at += base_->size) {
        base_->l1_prox(x + at, weight, out + at);
      }
    });
  }

  std::unique_ptr<TangentBasis> basis_at(const double* p) const override {
    return make_factor_basis(*this, factors(), p);
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    const bool by_copy = offers.frames && (points.count >= copies_ || !offers.coordinate_mean);
    return by_copy ? make_factor_distance_sum(*this, factors(), points)
                   : Manifold::distance_sum(points);
  }

  std::vector<Factor> factors() const override {
    std::vector<Factor> all;
    for (Index at = 0; at < size; at += base_->size) all.push_back({base_.get(), at, 1});
    return all;
  }

 private:
  static constexpr Index kFewCopies = 16;

  // Whether the Lanes are better filled with one copy of many items.
  bool is_across_items(Index count) const { return copies_ < kFewCopies && count > copies_; }

  Items part(const double* x, Index first) const { return {x + first * base_->size, base_->size}; }

  template <class Body>
  void over_copies(const Body& body) const {
    Chunks(copies_, base_->cost, base_->group).run([&](Index, Index first, Index used) {
      body(first, used);
    });
  }

  template <class Part>
  double combined(const Part& of_copy) const {
    const Vector parts(copies_);
    over_copies([&](Index first, Index used) {
      for (Index k = first; k < first + used; ++k) parts[k] = of_copy(k * base_->size);
    });
    return length(copies_, parts);
  }

  void each(void (Manifold::*operation)(Index, Items, Items, double*) const, Index count, Items a,
            Items b, double* out) const {
    if (is_across_items(count)) {
      const Index width = base_->size;
      const Vector results(count * width);
      for (Index at = 0; at < size; at += width) {
        ((*base_).*operation)(count, copy_of(a, at), copy_of(b, at), results);
        for (Index i = 0; i < count; ++i)
          copy<double>(width, results + i * width, out + i * size + at);
      }
      return;
    }
    for (Index i = 0; i < count; ++i, out += size) {
      over_copies([&](Index first, Index used) {
        ((*base_).*operation)(used, part(a[i], first), part(b[i], first),
                              out + first * base_->size);
      });
    }
  }

  ManifoldPointer base_;
  Index copies_;
};

const ManifoldRegistration kPower{"power", [](ManifoldSettings& settings) -> ManifoldPointer {
                                    return make_power(settings.manifold("base"),
                                                      product(settings.shape("grid")));
                                  }};

}  // namespace

ManifoldPointer make_power(ManifoldPointer base, Index copies) {
  if (base->offers.linear) return make_euclidean(product({base->size, copies}));
  return std::make_shared<Power>(std::move(base), copies);
}

}  // namespace rprox
