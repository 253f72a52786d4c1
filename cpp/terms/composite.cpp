#include "terms/composite.hpp"

#include "linalg/level1.hpp"
#include "terms/hessian.hpp"

namespace rprox {
namespace {

constexpr double kOuterProbe = 1e-7;  // of the values of a map, for an h that takes differences

class Composed final : public Term, private Composites {
 public:
  Composed(const Manifold& manifold, const Manifold& range, std::unique_ptr<Map> map, TermPointer h,
           Index offset, Index inputs)
      : manifold_(manifold),
        range_(range),
        map_(std::move(map)),
        h_(std::move(h)),
        own_{*map_, *h_, 1, offset, inputs, range.size} {
    offers.composites = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector image(own_.outputs), slopes(gradient ? own_.outputs : 0);
    map_->value(x + own_.offset, image);
    if (!all_finite(own_.outputs, image)) return {kNaN};
    const Evaluation outer = h_->evaluate(image, slopes);
    if (gradient) {
      const Vector ambient(manifold_.size, 0.0);
      map_->vjp(x + own_.offset, slopes, ambient + own_.offset);
      manifold_.gradient_to_frame(1, x, ambient.data(), gradient);
    }
    return {outer.value};
  }

  // J^T (the Hessian of h) J, plus the Hessian of <the gradient of h, F>.
  void add_hessian(Hessian& hessian, double factor) override {
    if (!map_->is_linear && !map_->has_hessian_product) return Term::add_hessian(hessian, factor);
    const double* x = hessian.x + own_.offset;
    const Index count = own_.outputs;
    const auto image = std::make_shared<Vector>(count), slopes = std::make_shared<Vector>(count);
    const Vector gradient(manifold_.size, 0.0);
    map_->value(x, *image);
    h_->evaluate(*image, *slopes);
    map_->vjp(x, *slopes, gradient + own_.offset);
    const auto outer =
        std::make_shared<Hessian>(range_, *image, kOuterProbe * (length(count, *image) + 1e-100));
    h_->add_hessian(*outer, 1);
    hessian.add_euclidean(factor, gradient,
                          [this, x, count, image, slopes, outer](const double* v, double* out) {
                            const Vector change(count), bent(count), own(own_.inputs);
                            zero(manifold_.size, out);
                            map_->jvp(x, v + own_.offset, change);
                            outer->apply(change, bent);
                            map_->vjp(x, bent, out + own_.offset);
                            if (map_->is_linear) return;
                            map_->hessian_product(x, *slopes, v + own_.offset, own);
                            add_scaled<double>(own_.inputs, 1, own, out + own_.offset);
                          });
  }

  bool is_convex() const override {
    return manifold_.offers.linear && map_->is_linear && h_->is_convex();
  }
  void list_composites(double factor, std::vector<Composite>& found) override {
    found.emplace_back(own_).factor = factor;
  }

 private:
  const Manifold &manifold_, &range_;
  const std::unique_ptr<Map> map_;
  const TermPointer h_;
  const Composite own_;
};

class IdentityMap final : public Map {
 public:
  explicit IdentityMap(Index entries) : size(entries) { is_identity = has_jacobian = true; }

  void value(const double* x, double* out) override { copy(size, x, out); }
  void vjp(const double*, const double* y, double* out) override { copy(size, y, out); }
  void jvp(const double*, const double* v, double* out) override { copy(size, v, out); }
  void jacobian(const double*, SparseMatrix& out) override {
    out.clear();
    for (Index i = 0; i < size; ++i) out.add(i, 1), out.end_row();
  }
  Operator gram(const double* weights, double* diagonal) override {
    add_scaled(size, 1.0, weights, diagonal);
    return [weights, n = size](const double* v, double* out) {
      for (Index i = 0; i < n; ++i) out[i] += weights[i] * v[i];
    };
  }

 private:
  const Index size;
};

// The value of a smooth term.
class TermMap final : public Map {
 public:
  TermMap(const Manifold& domain, TermPointer term) : domain_(domain), term_(std::move(term)) {
    is_linear = has_jvp = false;
  }

  void value(const double* x, double* out) override { *out = term_->evaluate(x, nullptr).value; }
  void vjp(const double* x, const double* y, double* out) override {
    const Vector gradient(domain_.size);
    term_->evaluate(x, gradient);
    domain_.gradient_from_frame(1, x, gradient.data(), out);
    scale(domain_.size, *y, out, out);
  }

 private:
  const Manifold& domain_;
  const TermPointer term_;
};

TermPlan plan_composed_identity(const Manifold& manifold, ProblemSettings& settings) {
  const Index size = settings.manifold("range")->size;
  return plan_composed(
      manifold, settings, size, [size](Index) { return std::make_unique<IdentityMap>(size); }, 0);
}
const TermRegistration kComposedIdentity{"composed_identity", plan_composed_identity};

TermPlan plan_composed_term(const Manifold& manifold, ProblemSettings& settings) {
  const ManifoldPointer domain = settings.manifold("domain");
  const TermPlan inner = settings.terms("term", "domain");
  const auto map = [domain, inner](Index k) {
    return std::make_unique<TermMap>(*domain, inner.build(k).term);
  };
  return plan_composed(manifold, settings, domain->size, map, inner.cost);
}
const TermRegistration kComposedTerm{"composed_term", plan_composed_term};

}  // namespace

TermPlan plan_composed(const Manifold& manifold, ProblemSettings& settings, Index inputs,
                       std::function<std::unique_ptr<Map>(Index problem)> map, double cost) {
  const ManifoldPointer range = settings.manifold("range");
  const Index offset = settings.integer("offset");
  if (offset < 0 || offset + inputs > manifold.size)
    throw std::invalid_argument("the domain of a map does not fit the manifold");
  const TermPlan h = settings.terms("h", "range");
  const auto build = [=, &manifold](Index k) {
    return ScaledTerm{
        1, std::make_unique<Composed>(manifold, *range, map(k), h.build(k).term, offset, inputs)};
  };
  return {build, manifold.cost + h.cost + cost, h.calls_python};
}

}  // namespace rprox
