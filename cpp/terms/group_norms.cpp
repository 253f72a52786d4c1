#include "linalg/vectors.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

// Shortens each group to its weight.
class NormsConjugate final : public Conjugate {
 public:
  NormsConjugate(Index entries, RowForm form) : size(entries), width_(form.width), form_(form) {}

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    combine(size, 1, y, sigma *= *shares, f, out);
    double excess = 0;
    if (width_ == 1) {
      Lane sum{};
      for_lanes(size, [&](auto read, Index at, Index slots) RPROX_INLINE {
        const Lane u = read(out),
                   bound = form_.weight * (form_.factors ? read(form_.factors) : splat<Lane>(1.0)),
                   clipped = smaller(larger(u, -bound), bound);
        sum += bound * (magnitude(u - clipped) / sigma);
        store_first(out + at, clipped, slots);
      });
      excess = total(sum);
    }
    for (Index at = 0; at < size && width_ > 1; at += width_) {
      const double norm = length(width_, out + at), weight = form_.weight_of(at / width_);
      if (norm > weight)
        scale(width_, weight / norm, out + at, out + at),
            excess += weight * ((norm - weight) / sigma);
    }
    return excess;
  }

  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* diagonal) override {
    const auto directions = std::make_shared<Vector>(size);
    double* u = *directions;
    combine(size, 1, y, sigma * *shares, f, u);
    for (Index i = 0; i < size && width_ == 1; ++i)
      diagonal[i] = std::abs(u[i]) < form_.weight_of(i);
    if (width_ == 1) return {};
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, u + at), weight = form_.weight_of(at / width_);
      std::fill_n(diagonal + at, width_, norm > weight ? weight / norm : weight > 0);
      scale(width_, norm > weight ? 1 / norm : 0, u + at, u + at);
    }
    return [this, directions, kept = shared_copy(size, diagonal)](const double* v, double* out) {
      for (Index at = 0; at < size; at += width_) {
        const double *along = *directions + at, share = (*kept)[at];
        combine(width_, share, v + at, -share * dot(width_, along, v + at), along, out + at);
      }
    };
  }

 private:
  const Index size, width_;
  const RowForm form_;
};

// The sum of the norms of consecutive groups of coordinates. Its prox is that of flat space.
class GroupNorms final : public RowTerm {
 public:
  GroupNorms(const Manifold& manifold, Index width, const double* factors)
      : manifold_(manifold),
        size(manifold.size),
        width_(width),
        form_{RowKind::norms, width, 1, factors} {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector directions(gradient ? size : 0);
    double sum = 0;
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at), weight = form_.weight_of(at / width_);
      sum += weight * norm;
      for (Index i = at; gradient && i < at + width_; ++i)
        directions[i] = norm > 0 ? weight * (x[i] / norm) : 0;
    }
    if (gradient) manifold_.gradient_to_frame(1, x, directions.data(), gradient);
    return {sum};
  }

  void prox(const double* x, double step, double* out) override {
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at), own = step * form_.weight_of(at / width_);
      norm > own ? scale(width_, 1 - own / norm, x + at, out + at) : zero(width_, out + at);
    }
  }

  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.linear; }

  std::unique_ptr<Conjugate> conjugate(double factor, Index) override {
    return make_norms_conjugate(size, {RowKind::norms, width_, factor, form_.factors});
  }
  RowForm row_form() const override { return form_; }

 private:
  const Manifold& manifold_;
  const Index size, width_;
  const RowForm form_;
};

TermPlan plan_group_norms(const Manifold& manifold, ProblemSettings& settings) {
  const Index width = settings.integer("width");
  return {[&manifold, width, &weight = settings.numbers("weight"),
           factors = settings.optional_numbers("factors", {manifold.size / width})](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<GroupNorms>(
                                         manifold, width, factors ? factors->at(k) : nullptr)};
  }};
}
const TermRegistration kGroupNorms{"group_norms", plan_group_norms};

}  // namespace

std::unique_ptr<Conjugate> make_norms_conjugate(Index size, RowForm form) {
  return std::make_unique<NormsConjugate>(size, form);
}

}  // namespace rprox
