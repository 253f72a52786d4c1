#include "manifolds/distance_sum.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

class Distances final : public Term {
 public:
  Distances(const Manifold& manifold, const WeightedPoints& points, bool squared)
      : manifold_(manifold), sum_(manifold.distance_sum(points)), squared_(squared) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector unused(gradient ? 0 : manifold_.size);
    const Evaluation evaluation = sum_->evaluate(x, squared_, gradient ? gradient : unused.data());
    nearest_ = evaluation.nearest;
    return evaluation;
  }

  void prox(const double* x, double step, double* out) override {
    if (pieces() != 1) return Term::prox(x, step, out);
    prox_piece(0, x, step, out);
  }

  Index pieces() const override { return sum_->data.count; }

  void prox_piece(Index piece, const double* x, double step, double* out) override {
    const double* point = sum_->data.points[piece];
    const double weighted_step = step * sum_->data.weight(piece);
    if (squared_ || weighted_step == 0)
      return manifold_.geodesic(x, point, weighted_step / (1 + weighted_step), out);
    manifold_.geodesic(x, point, std::min(1.0, weighted_step / manifold_.distance(x, point)), out);
  }

  void set_accuracy(double accuracy) override { sum_->accuracy = accuracy; }
  bool keep_hessian() override { return sum_->keep_hessian(); }
  void hessian(const double* v, double* out) override { sum_->hessian(v, out); }
  void start(double* out) override { sum_->start(squared_, out); }
  const double* nearest_kink() const override {
    return nearest_ < 0 ? nullptr : sum_->data.points[nearest_];
  }

 private:
  const Manifold& manifold_;
  std::unique_ptr<DistanceSum> sum_;
  bool squared_;
  Index nearest_ = -1;
};

}  // namespace

TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, bool squared) {
  return std::make_unique<Distances>(manifold, points, squared);
}

}  // namespace rprox
