#include "terms/composite.hpp"

#include "linalg/level1.hpp"

namespace rprox {
namespace {

class Composed final : public Term, private Composites {
 public:
  Composed(const Manifold& manifold, std::unique_ptr<Map> map, TermPointer h, Index offset,
           Index inputs, Index outputs)
      : manifold_(manifold), map_(std::move(map)), h_(std::move(h)), own_{*map_,  *h_,    1,
                                                                          offset, inputs, outputs} {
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

  bool is_convex() const override {
    return manifold_.offers.linear && map_->is_linear && h_->is_convex();
  }
  void list_composites(double factor, std::vector<Composite>& found) override {
    found.emplace_back(own_).factor = factor;
  }

 private:
  const Manifold& manifold_;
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
  const Index outputs = settings.manifold("range")->size, offset = settings.integer("offset");
  if (offset < 0 || offset + inputs > manifold.size)
    throw std::invalid_argument("the domain of a map does not fit the manifold");
  const TermPlan h = settings.terms("h", "range");
  const auto build = [=, &manifold](Index k) {
    return ScaledTerm{
        1, std::make_unique<Composed>(manifold, map(k), h.build(k).term, offset, inputs, outputs)};
  };
  return {build, manifold.cost + h.cost + cost, h.calls_python};
}

}  // namespace rprox
