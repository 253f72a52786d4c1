// A term on one factor of a product, whose frame coordinates there are `stretch` times its own.

#include "terms/hessian.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

class OnFactor final : public Term, private Prox {
 public:
  OnFactor(const Manifold& whole, const Manifold& factor, Index offset, double stretch,
           TermPointer term)
      : size(whole.size),
        factor_(factor),
        offset_(offset),
        stretch_(stretch),
        term_(std::move(term)) {
    if (term_->offers.prox) offers.prox = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Evaluation own = term_->evaluate(x + offset_, gradient ? gradient + offset_ : nullptr);
    if (gradient) widen(gradient);
    return {own.value, own.value_error, own.gradient_variance / stretch_ / stretch_};
  }
  bool gradient_is_free() const override { return term_->gradient_is_free(); }
  void gradient(const double* x, double* out) override {
    term_->gradient(x + offset_, out + offset_);
    widen(out);
  }

  void prox(const double* x, double step, double* out) override {
    copy(size, x, out);
    term_->offers.prox->prox(x + offset_, step / stretch_ / stretch_, out + offset_);
  }
  Index pieces() const override { return term_->offers.prox->pieces(); }
  Index prox_pieces(Index first, Index, const double* x, double step, double* out) override {
    copy(size, x, out);
    return term_->offers.prox->prox_pieces(first, 1, x + offset_, step / stretch_ / stretch_,
                                           out + offset_);
  }

  void add_hessian(Hessian& hessian, double factor) override {
    const auto own =
        std::make_shared<Hessian>(factor_, hessian.x + offset_, hessian.probe / stretch_);
    term_->add_hessian(*own, 1);
    hessian.add_riemannian(factor / stretch_, [this, own](const double* v, double* out) {
      own->apply(v + offset_, out + offset_);
      widen(out);
    });
  }

  void set_accuracy(double accuracy) override { term_->set_accuracy(accuracy); }
  bool is_convex() const override { return term_->is_convex(); }
  Coupling coupling() const override { return term_->coupling(); }

 private:
  void widen(double* gradient) const {
    zero(offset_, gradient);
    scale(factor_.size, 1 / stretch_, gradient + offset_, gradient + offset_);
    zero(size - offset_ - factor_.size, gradient + offset_ + factor_.size);
  }

  const Index size;
  const Manifold& factor_;
  const Index offset_;
  const double stretch_;
  const TermPointer term_;
};

TermPlan plan_on_factor(const Manifold& manifold, ProblemSettings& settings) {
  const TermPlan inner = settings.terms("term", "factor");
  const auto build = [&manifold, inner, factor = settings.manifold("factor"),
                      offset = settings.integer("offset"),
                      stretch = settings.number("stretch")](Index k) {
    return ScaledTerm{
        1, std::make_unique<OnFactor>(manifold, *factor, offset, stretch, inner.build(k).term)};
  };
  return {build, inner.cost, inner.calls_python};
}
const TermRegistration kOnFactor{"on_factor", plan_on_factor};

}  // namespace
}  // namespace rprox
