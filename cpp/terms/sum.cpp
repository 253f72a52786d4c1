#include "linalg/level1.hpp"
#include "runtime/buffer.hpp"
#include "terms/composite.hpp"
#include "terms/point_sum.hpp"
#include "terms/row_form.hpp"

namespace rprox {

namespace {

class Sum final : public Term,
                  private Prox,
                  private Composites,
                  private PointSum,
                  private RowSum,
                  private StartGuess {
 public:
  Sum(const Manifold& manifold, std::vector<ScaledTerm> parts)
      : manifold_(manifold), parts_(std::move(parts)) {
    if (all_offer(&Offers::prox)) offers.prox = this;
    if (all_offer(&Offers::composites)) offers.composites = this;
    if (parts_.size() == 1 && all_offer(&Offers::point_sum)) offers.point_sum = this;
    if (parts_.size() == 1 && first().rows) offers.rows = this;
    if (!parts_.empty() && first().start) offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Index size = manifold_.size;
    const Vector own(gradient ? size : 0);
    if (gradient) zero(size, gradient);
    Evaluation sum;
    for (const auto& [factor, term] : parts_) {
      if (factor == 0) continue;
      Evaluation part = term->evaluate(x, own);
      if (gradient) add_scaled(size, factor, own.data(), gradient);
      for (double* field : {&part.value, &part.value_error, &part.hessian_scale, &part.kink_weight,
                            &part.nearest_weight}) {
        *field *= factor;
      }
      part.gradient_variance *= factor * factor;
      part.value_error += kEpsilon * std::abs(part.value);  // the parts may cancel
      sum.merge(part);
    }
    return sum;
  }

  // Several parts act on different factors of a product.
  void prox(const double* x, double step, double* out) override {
    const Vector before(parts_.size() > 1 ? manifold_.size : 0);
    for (const auto& [factor, term] : parts_) {
      factor > 0 ? term->offers.prox->prox(x, factor * step, out) : copy(manifold_.size, x, out);
      if (before) copy<double>(manifold_.size, out, before), x = before;
    }
  }

  void add_hessian(Hessian& hessian, double outer) override {
    for (const auto& [factor, term] : parts_) {
      if (factor > 0) term->add_hessian(hessian, outer * factor);
    }
  }
  std::unique_ptr<Conjugate> conjugate(double outer, Index size) override {
    return first().prox->conjugate(outer * parts_[0].scale, size);
  }
  void list_composites(double outer, std::vector<Composite>& found) override {
    for (const auto& [factor, term] : parts_)
      term->offers.composites->list_composites(outer * factor, found);
  }

  Index pieces() const override {
    Index count = 0;
    for (const ScaledTerm& part : parts_) count += part.term->offers.prox->pieces();
    return count;
  }

  Index prox_pieces(Index first, Index most, const double* x, double step, double* out) override {
    auto part = parts_.begin();
    for (; first >= part->term->offers.prox->pieces(); ++part)
      first -= part->term->offers.prox->pieces();
    if (part->scale == 0) return copy(manifold_.size, x, out), 1;
    return part->term->offers.prox->prox_pieces(first, most, x, part->scale * step, out);
  }

  // A user's gradients are taken only where they are needed.
  bool gradient_is_free() const override {
    return parts_.size() != 1 || parts_[0].term->gradient_is_free();
  }
  void gradient(const double* x, double* out) override {
    if (parts_.size() != 1 || parts_[0].scale == 0) return Term::gradient(x, out);
    parts_[0].term->gradient(x, out);
    scale(manifold_.size, parts_[0].scale, out, out);
  }

  void set_accuracy(double accuracy) override {
    for (const auto& [factor, term] : parts_)
      term->set_accuracy(std::max(accuracy / std::max(factor, 1.0), 1e-14));
  }

  Scales scales() const override {
    Scales sum{0, 0, 0};
    for (const auto& [factor, term] : parts_) {
      if (factor == 0) continue;
      const Scales part = term->scales();
      sum = {std::max(sum.length, part.length), sum.slope + factor * part.slope,
             sum.factor + factor * part.factor};
    }
    return sum;
  }

  bool is_convex() const override {
    const auto is_convex = [](const ScaledTerm& part) {
      return part.scale == 0 || part.term->is_convex();
    };
    return std::all_of(parts_.begin(), parts_.end(), is_convex);
  }

  Coupling coupling() const override {
    Coupling widest = Coupling::none;
    for (const ScaledTerm& part : parts_) widest = std::max(widest, part.term->coupling());
    return widest;
  }

  RowForm row_form() const override {
    RowForm form = first().rows->row_form();
    form.weight *= parts_[0].scale;
    return form;
  }

  bool start(double* out) override { return first().start->start(out) && parts_.size() == 1; }
  Center center() const override { return first().point_sum->center(); }
  const WeightedPoints& points() const override { return first().point_sum->points(); }

 private:
  const Offers& first() const { return parts_[0].term->offers; }

  template <class Offer>
  bool all_offer(Offer* Offers::* offer) const {
    return std::all_of(parts_.begin(), parts_.end(),
                       [offer](const ScaledTerm& part) { return part.term->offers.*offer; });
  }

  const Manifold& manifold_;
  std::vector<ScaledTerm> parts_;
};

}  // namespace

TermPointer make_sum(const Manifold& manifold, std::vector<ScaledTerm> parts) {
  if (parts.size() == 1 && parts[0].scale == 1) return std::move(parts[0].term);
  return std::make_unique<Sum>(manifold, std::move(parts));
}

}  // namespace rprox
