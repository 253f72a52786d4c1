#include "manifolds/factors.hpp"

#include "manifolds/distance_sum.hpp"

namespace rprox {
namespace {

class FactorBasis final : public TangentBasis {
 public:
  FactorBasis(const Manifold& whole, std::vector<Factor> factors, const double* p)
      : size(whole.size), factors_(std::move(factors)) {
    for (const Factor& factor : factors_) {
      parts_.push_back(factor.manifold->basis_at(p + factor.offset));
      dimension += parts_.back()->dimension;
    }
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    for (std::size_t k = 0; k < parts_.size(); out += parts_[k++]->dimension) {
      const Index width = factors_[k].manifold->size, own = parts_[k]->dimension;
      const Vector given(count * width), changed(count * own);
      collect(count, width, factors_[k].of({v, size}), given);
      parts_[k]->to_coordinates(count, given, changed);
      for (Index i = 0; i < count; ++i) copy<double>(own, changed + i * own, out + i * dimension);
    }
  }

  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    for (std::size_t k = 0; k < parts_.size(); coordinates += parts_[k++]->dimension) {
      const Index width = factors_[k].manifold->size, own = parts_[k]->dimension;
      const Vector given(count * own), changed(count * width);
      collect(count, own, {coordinates, dimension}, given);
      parts_[k]->from_coordinates(count, given, changed);
      for (Index i = 0; i < count; ++i)
        copy<double>(width, changed + i * width, out + i * size + factors_[k].offset);
    }
  }

 private:
  const Index size;
  const std::vector<Factor> factors_;
  std::vector<std::unique_ptr<TangentBasis>> parts_;
};

class FactorDistanceSum final : public DistanceSum {
 public:
  FactorDistanceSum(const Manifold& whole, std::vector<Factor> factors,
                    const WeightedPoints& points)
      : DistanceSum(whole, points), factors_(std::move(factors)) {
    for (const Factor& factor : factors_) {
      WeightedPoints part = points;
      part.points = factor.of(points.points);
      parts_.push_back(factor.manifold->distance_sum(part));
    }
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    if (!squared) return DistanceSum::evaluate(x, squared, gradient);
    Evaluation sum;
    for (std::size_t k = 0; k < parts_.size(); ++k) {
      const auto& [manifold, offset, factor] = factors_[k];
      parts_[k]->accuracy = accuracy;
      Evaluation part = parts_[k]->evaluate(x + offset, true, gradient + offset);
      if (factor != 1) scale(manifold->size, factor, gradient + offset, gradient + offset);
      for (double* field : {&part.value, &part.value_error, &part.gradient_variance})
        *field *= factor * factor;
      // A convex factor has no other minimum, however far its points are.
      part.farthest *= manifold->is_hadamard() ? 0 : factor;
      sum.merge(part);
    }
    sum.hessian_scale /= double(parts_.size());
    return sum;
  }

  void solve_model(double* v) const override {
    for (std::size_t k = 0; k < parts_.size(); ++k) parts_[k]->solve_model(v + factors_[k].offset);
  }

  bool start(Center center, double* out) const override {
    if (center != Center::mean && manifold_.offers.coordinate_mean)
      return DistanceSum::start(center, out);
    if (center == Center::median && (data.count <= 2 || data.weight(data.heaviest) > 0.5))
      return DistanceSum::start(center, out);
    bool is_global = center == Center::mean;
    for (std::size_t k = 0; k < parts_.size(); ++k)
      is_global &= parts_[k]->start(center, out + factors_[k].offset);
    return is_global;
  }

 private:
  const std::vector<Factor> factors_;
  std::vector<std::unique_ptr<DistanceSum>> parts_;
};

}  // namespace

std::unique_ptr<TangentBasis> make_factor_basis(const Manifold& whole, std::vector<Factor> factors,
                                                const double* p) {
  return std::make_unique<FactorBasis>(whole, std::move(factors), p);
}

std::unique_ptr<DistanceSum> make_factor_distance_sum(const Manifold& whole,
                                                      std::vector<Factor> factors,
                                                      const WeightedPoints& points) {
  return std::make_unique<FactorDistanceSum>(whole, std::move(factors), points);
}

Operator factor_weingarten(const std::vector<Factor>& factors, const double* p,
                           const double* gradient) {
  std::vector<std::pair<Index, Operator>> parts;
  for (const auto& [manifold, offset, _] : factors) {
    if (!parts.emplace_back(offset, manifold->weingarten(p + offset, gradient + offset)).second)
      return {};
  }
  return [parts = std::move(parts)](const double* u, double* out) {
    for (const auto& [offset, part] : parts) part(u + offset, out + offset);
  };
}

}  // namespace rprox
