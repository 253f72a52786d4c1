#include "linalg/vectors.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

// Shortens each group to the weight.
class NormsConjugate final : public Conjugate {
 public:
  NormsConjugate(Index entries, Index width, double weight)
      : size(entries), width_(width), weight_(weight) {}

  double prox(const double* f, const double* y, double sigma, const double* shares,
              double* out) override {
    combine(size, 1, y, sigma *= *shares, f, out);
    double excess = 0;
    if (width_ == 1) {
      Lane sum{};
      for_lanes(size, [&](auto read, Index at, Index slots) RPROX_INLINE {
        const Lane u = read(out), bound = splat<Lane>(weight_),
                   clipped = smaller(larger(u, -bound), bound);
        sum += magnitude(u - clipped);
        store_first(out + at, clipped, slots);
      });
      excess = total(sum);
    }
    for (Index at = 0; at < size && width_ > 1; at += width_) {
      const double norm = length(width_, out + at);
      if (norm > weight_)
        scale(width_, weight_ / norm, out + at, out + at), excess += norm - weight_;
    }
    return weight_ * (excess / sigma);
  }

  Operator derivative(const double* f, const double* y, double sigma, const double* shares,
                      double* diagonal) override {
    const auto directions = std::make_shared<Vector>(size);
    double* u = *directions;
    combine(size, 1, y, sigma * *shares, f, u);
    for (Index i = 0; i < size && width_ == 1; ++i) diagonal[i] = std::abs(u[i]) < weight_;
    if (width_ == 1) return {};
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, u + at);
      std::fill_n(diagonal + at, width_, norm > weight_ ? weight_ / norm : weight_ > 0);
      scale(width_, norm > weight_ ? 1 / norm : 0, u + at, u + at);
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
  const double weight_;
};

// The sum of the norms of consecutive groups of coordinates. Its prox is that of flat space.
class GroupNorms final : public ProxTerm {
 public:
  GroupNorms(const Manifold& manifold, Index width)
      : manifold_(manifold), size(manifold.size), width_(width) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector directions(gradient ? size : 0);
    double sum = 0;
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at);
      sum += norm;
      for (Index i = at; gradient && i < at + width_; ++i)
        directions[i] = norm > 0 ? x[i] / norm : 0;
    }
    if (gradient) manifold_.gradient_to_frame(1, x, directions.data(), gradient);
    return {sum};
  }

  void prox(const double* x, double step, double* out) override {
    for (Index at = 0; at < size; at += width_) {
      const double norm = length(width_, x + at);
      norm > step ? scale(width_, 1 - step / norm, x + at, out + at) : zero(width_, out + at);
    }
  }

  Scales scales() const override { return {0, 1, 1}; }
  bool is_convex() const override { return manifold_.offers.linear; }

  std::unique_ptr<Conjugate> conjugate(double factor, Index) override {
    return make_norms_conjugate(size, width_, factor);
  }

 private:
  const Manifold& manifold_;
  const Index size, width_;
};

TermPlan plan_group_norms(const Manifold& manifold, ProblemSettings& settings) {
  return {[&manifold, &weight = settings.numbers("weight"),
           width = settings.integer("width")](Index k) {
    return ScaledTerm{*weight.at(k), std::make_unique<GroupNorms>(manifold, width)};
  }};
}
const TermRegistration kGroupNorms{"group_norms", plan_group_norms};

}  // namespace

std::unique_ptr<Conjugate> make_norms_conjugate(Index size, Index width, double weight) {
  return std::make_unique<NormsConjugate>(size, width, weight);
}

}  // namespace rprox
