#include "manifolds/jacobi_fields.hpp"

#include "linalg/level1.hpp"

namespace rprox {
namespace {

class ConstantCurvatureFields final : public JacobiFields {
 public:
  ConstantCurvatureFields(const Manifold& manifold, Index items, Items l)
      : JacobiFields(manifold, items),
        curvature_(manifold.greatest_curvature),
        directions_(curvature_ == 0 ? 0 : count * size),
        sincs_(count),
        cosines_(count) {
    for (Index i = 0; i < count && directions_; ++i) {
      const double norm = length(size, l[i]);
      scale(size, norm > 1e-300 ? 1 / norm : 0.0, l[i], directions_ + i * size);
      const double s = norm * std::sqrt(std::abs(curvature_));
      sincs_[i] = s == 0 ? 1 : (curvature_ > 0 ? std::sin(s) : std::sinh(s)) / s;
      cosines_[i] = curvature_ > 0 ? std::cos(s) : std::cosh(s);
    }
  }

  void apply(Derivative derivative, Items v, double* out) const override {
    if (!directions_) return collect(count, size, v, out);
    for (Index i = 0; i < count; ++i, out += size) {
      const double *direction = directions_ + i * size, across = factor(derivative, i);
      combine(size, across, v[i], (1 - across) * dot(size, direction, v[i]), direction, out);
    }
  }

 private:
  double factor(Derivative derivative, Index i) const {
    if (derivative == Derivative::log_in_end) return 1 / sincs_[i];
    if (derivative == Derivative::exp_in_vector) return sincs_[i];
    return derivative == Derivative::exp_in_base ? cosines_[i] : cosines_[i] / sincs_[i];
  }

  const double curvature_;
  const Vector directions_, sincs_, cosines_;
};

class FactorFields final : public JacobiFields {
 public:
  FactorFields(const Manifold& whole, const std::vector<Factor>& factors, Index items, Items l)
      : JacobiFields(whole, items), factors_(factors) {
    for (const Factor& factor : factors_) {
      const Index width = factor.manifold->size;
      const Vector own(count * width);
      for (Index i = 0; i < count; ++i)
        scale(width, 1 / factor.scale, factor.of(l)[i], own + i * width);
      parts_.push_back(factor.manifold->jacobi_fields(count, {own, width}));
    }
  }

  void apply(Derivative derivative, Items v, double* out) const override {
    for (std::size_t k = 0; k < parts_.size(); ++k) {
      const Index width = factors_[k].manifold->size;
      const Vector own(count * width);
      parts_[k]->apply(derivative, factors_[k].of(v), own);
      for (Index i = 0; i < count; ++i)
        copy<double>(width, own + i * width, out + i * size + factors_[k].offset);
    }
  }

  void add_weighted(Derivative derivative, const double* v, const double* weights,
                    double* sum) const override {
    for (std::size_t k = 0; k < parts_.size(); ++k)
      parts_[k]->add_weighted(derivative, v + factors_[k].offset, weights,
                              sum + factors_[k].offset);
  }

 private:
  const std::vector<Factor> factors_;
  std::vector<std::unique_ptr<JacobiFields>> parts_;
};

}  // namespace

void JacobiFields::add_weighted(Derivative derivative, const double* v, const double* weights,
                                double* sum) const {
  const Vector results(count * size);
  apply(derivative, v, results);
  for (Index i = 0; i < count; ++i) add_scaled<double>(size, weights[i], results + i * size, sum);
}

void JacobiFields::pull_back_log(const double* p, Items q, Items v, double* out) const {
  const Vector moved(count * size);
  apply(Derivative::log_in_end, v, out);
  manifold_.transport(count, p, q, {out, size}, 1, moved);
  manifold_.gradient_from_frame(count, q, {moved, size}, out);
}

std::unique_ptr<JacobiFields> Manifold::jacobi_fields(Index count, Items l) const {
  if (!offers.derivatives)
    throw std::logic_error("this manifold has no derivatives of log and exp");
  return std::make_unique<ConstantCurvatureFields>(*this, count, l);
}

std::unique_ptr<JacobiFields> Manifold::log_with_jacobi_fields(Index count, const double* p,
                                                               Items q, double* out) const {
  log(count, p, q, out);
  return jacobi_fields(count, {out, size});
}

std::unique_ptr<JacobiFields> make_factor_jacobi_fields(const Manifold& whole,
                                                        const std::vector<Factor>& factors,
                                                        Index count, Items l) {
  return std::make_unique<FactorFields>(whole, factors, count, l);
}

}  // namespace rprox
