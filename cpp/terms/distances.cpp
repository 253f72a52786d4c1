#include "manifolds/cloud.hpp"
#include "terms/term.hpp"

namespace rprox {
namespace {

class Distances final : public Term {
 public:
  Distances(const Manifold& manifold, const WeightedPoints& points, bool squared)
      : manifold_(manifold), cloud_(manifold.cloud(points)), squared_(squared) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector unused(gradient ? 0 : manifold_.size);
    const Pull pull = cloud_->evaluate(x, squared_, gradient ? gradient : unused.data());
    nearest_ = pull.nearest;
    return pull;
  }

  void prox(const double* x, double step, double* out) override {
    if (pieces() != 1) return Term::prox(x, step, out);
    prox_piece(0, x, step, out);
  }

  Index pieces() const override { return cloud_->data.count; }

  void prox_piece(Index piece, const double* x, double step, double* out) override {
    const double* point = cloud_->data.points[piece];
    const double reach = step * cloud_->data.weight(piece);
    if (squared_ || reach == 0) return manifold_.geodesic(x, point, reach / (1 + reach), out);
    manifold_.geodesic(x, point, std::min(1.0, reach / manifold_.distance(x, point)), out);
  }

  void set_accuracy(double accuracy) override { cloud_->accuracy = accuracy; }
  bool keep_curvature() override { return cloud_->keep_curvature(); }
  void hessian(const double* v, double* out) override { cloud_->hessian(v, out); }
  void start(double* out) override { cloud_->start(squared_, out); }
  const double* nearest_kink() const override {
    return nearest_ < 0 ? nullptr : cloud_->data.points[nearest_];
  }

 private:
  const Manifold& manifold_;
  std::unique_ptr<Cloud> cloud_;
  bool squared_;
  Index nearest_ = -1;
};

}  // namespace

TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, bool squared) {
  return std::make_unique<Distances>(manifold, points, squared);
}

}  // namespace rprox
