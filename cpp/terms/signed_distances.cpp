// Weights of both signs. The kernels and their error bounds are for positive weights, so the cost
// is the difference of two of their sums.

#include "linalg/level1.hpp"
#include "terms/point_sum.hpp"

namespace rprox {
namespace {

class SignedDistances final : public Term, private StartGuess {
 public:
  SignedDistances(const Manifold& manifold, SelectedPoints positive, SelectedPoints negative)
      : manifold_(manifold),
        positive_(std::move(positive)),
        negative_(std::move(negative)),
        pulls_(make_distances(manifold, positive_.points(), Center::mean)),
        pushes_(make_distances(manifold, negative_.points(), Center::mean)),
        push_(negative_.total / (positive_.total - negative_.total)),
        pull_(1 + push_) {
    offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Index size = manifold_.size;
    const Vector toward(size), away(size);
    Evaluation sum = pulls_->evaluate(x, toward);
    const Evaluation other = pushes_->evaluate(x, away);
    if (gradient) combine(size, pull_, toward, -push_, away, gradient);
    const auto error = [](const Evaluation& e) { return e.value_error + 4 * kEpsilon * e.value; };
    sum.value_error = pull_ * error(sum) + push_ * error(other);
    sum.value = pull_ * sum.value - push_ * other.value;
    sum.gradient_variance =
        pull_ * pull_ * sum.gradient_variance + push_ * push_ * other.gradient_variance;
    sum.hessian_scale = 1;
    return sum;
  }

  void set_accuracy(double accuracy) override {
    for (Term* part : {pulls_.get(), pushes_.get()}) part->set_accuracy(accuracy / (pull_ + push_));
  }
  Scales scales() const override {
    if (!manifold_.offers.has_units) return {0, 1, 1};
    const WeightedPoints a = positive_.points(), b = negative_.points();
    const double apart = manifold_.distance(a.points[a.heaviest], b.points[b.heaviest]),
                 length = std::max({pulls_->scales().length, pushes_->scales().length, apart});
    return {length, length > 0 ? length : 1, 1};
  }
  // In flat space the Hessian is the sum of the weights.
  bool is_convex() const override {
    return manifold_.is_hadamard() && manifold_.least_curvature == 0;
  }
  Coupling coupling() const override { return Coupling::within_sites; }
  bool start(double* out) override { return pulls_->offers.start->start(out), false; }

 private:
  const Manifold& manifold_;
  const SelectedPoints positive_, negative_;
  const TermPointer pulls_, pushes_;
  const double push_, pull_;  // the totals of both signs, if all weights sum to 1
};

}  // namespace

TermPointer make_signed_distances(const Manifold& manifold, SelectedPoints positive,
                                  SelectedPoints negative) {
  return std::make_unique<SignedDistances>(manifold, std::move(positive), std::move(negative));
}

}  // namespace rprox
