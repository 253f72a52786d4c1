#include "manifolds/distance_sum.hpp"
#include "terms/distance_hessian.hpp"
#include "terms/hessian.hpp"
#include "terms/point_sum.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

class Distances final : public ProxTerm,
                        private PointSum,
                        private Preconditioner,
                        private StartGuess {
 public:
  Distances(const Manifold& manifold, SelectedPoints points, Center center)
      : selected_(std::move(points)),
        manifold_(manifold),
        sum_(manifold.distance_sum(selected_.points())),
        center_(center),
        squared_(center != Center::median) {
    offers.point_sum = this;
    offers.preconditioner = this;
    offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const Vector unused(gradient ? 0 : manifold_.size);
    return sum_->evaluate(x, squared_, gradient ? gradient : unused.data());
  }

  void prox(const double* x, double step, double* out) override {
    if (pieces() != 1) return Prox::prox(x, step, out);
    prox_piece(0, x, step, out);
  }

  Index pieces() const override { return sum_->data.count; }

  void prox_piece(Index piece, const double* x, double step, double* out) const {
    const double* point = sum_->data.points[piece];
    const double weighted_step = step * sum_->data.weight(piece);
    if (squared_ || weighted_step == 0)
      return manifold_.geodesic(x, point, weighted_step / (1 + weighted_step), out);
    manifold_.geodesic(x, point, std::min(1.0, weighted_step / manifold_.distance(x, point)), out);
  }

  Index prox_pieces(Index first, Index most, const double* x, double step, double* out) override {
    const Index count = std::min(most, pieces() - first);
    for (Index k = 0; k < count; ++k, x = std::exchange(out, out + manifold_.size)) {
      prox_piece(first + k, x, step, out);
    }
    return count;
  }

  void set_accuracy(double accuracy) override { sum_->accuracy = accuracy; }
  void add_hessian(Hessian& hessian, double factor) override {
    if (!manifold_.offers.derivatives) return Term::add_hessian(hessian, factor);
    WeightedPoints points = sum_->data;
    points.epsilon = kEpsilon;  // x has all its digits
    const auto exact = std::make_shared<DistanceHessian>(manifold_, points, hessian.x, squared_);
    hessian.add_riemannian(factor, [exact](const double* v, double* out) { exact->apply(v, out); });
  }
  HessianProduct* keep_hessian() override { return sum_->keep_hessian(squared_); }
  void precondition(double* v) const override { sum_->solve_model(v); }
  bool allow_rough(double error) override { return sum_->allow_rough(error); }
  bool proves_mean(const double* x) override { return squared_ && sum_->proves_mean(x); }
  Scales scales() const override {
    const double length = sum_->length_unit();
    return {length, squared_ && length > 0 ? length : 1, 1};
  }
  bool is_convex() const override { return manifold_.is_hadamard(); }
  Coupling coupling() const override { return squared_ ? Coupling::within_sites : Coupling::all; }
  bool start(double* out) override { return sum_->start(center_, out); }
  Center center() const override { return center_; }
  const WeightedPoints& points() const override { return sum_->data; }

 private:
  const SelectedPoints selected_;
  const Manifold& manifold_;
  std::unique_ptr<DistanceSum> sum_;
  Center center_;
  bool squared_;
};

// With an order, problem k of a last batch axis has the points order[bounds[k]:bounds[k + 1]].
// Those are groups, or the rows of a sparse matrix with these "entries". The weights then only tell
// which points are used.
TermPlan plan_distances(const Manifold& manifold, ProblemSettings& settings) {
  const Center center = settings.choice<Center>("center");
  const bool grouped = settings.given("order");
  ProblemSettings::PointOptions options;
  options.read_by_evaluation = settings.number("scale") > 0;
  BatchedArray* weights = settings.optional_numbers("weights", {-1});
  if (weights) options.weights = "weights";
  BatchedArray& points = settings.points("points", {-1}, options);
  const Index count = points.core[0];
  if (count == 0) throw std::invalid_argument("points is empty: at least one point is needed");
  if (weights && weights->core[0] != count) settings.numbers("weights", {count});  // raises
  IndexArray order, bounds;
  Index groups = 1;
  BatchedArray* entries = nullptr;
  if (grouped) {
    order = settings.indices("order");
    bounds = settings.indices("bounds");
    entries = settings.optional_numbers("entries", {order.count});
    if (entries) entries->batch.push_back(1);
    if (!entries && order.count != count) {
      throw std::invalid_argument("groups has " + std::to_string(order.count) + " labels for " +
                                  std::to_string(count) + " points");
    }
    groups = bounds.count - 1;
    settings.add_batch_axis(groups);
    points.batch.push_back(1);
    if (weights) weights->batch.push_back(1);
  }
  const auto build = [=, &manifold, &points](Index k) {
    const Index first = grouped ? bounds.data[k % groups] : 0,
                end = grouped ? bounds.data[k % groups + 1] : count;
    const Items own(points.at(k), manifold.size, grouped ? order.data + first : nullptr);
    const Items raw = entries ? Items(entries->at(k) + first, 1)
                              : Items(weights ? weights->at(k) : nullptr, 1, own.index);
    SelectedPoints positive(own, end - first, raw, points.epsilon, 1);
    if (positive.count < end - first) {
      SelectedPoints negative(own, end - first, raw, points.epsilon, -1);
      if (negative.count > 0)
        return ScaledTerm{
            1, make_signed_distances(manifold, std::move(positive), std::move(negative))};
    }
    return ScaledTerm{1, std::make_unique<Distances>(manifold, std::move(positive), center)};
  };
  return {build, manifold.cost * double(grouped ? order.count : count) /
                     double(std::max<Index>(groups, 1)) *
                     (manifold.distance_sum_checks_points ? 0.3 : 1)};
}
const TermRegistration kDistances{"distances", plan_distances};

TermPlan plan_distance(const Manifold& manifold, ProblemSettings& settings) {
  const BatchedArray &point = settings.point("point"), &weight = settings.numbers("weight");
  return {[&](Index k) {
    return ScaledTerm{
        *weight.at(k),
        make_distances(manifold, {point.at(k), 1, nullptr, point.epsilon}, Center::median)};
  }};
}
const TermRegistration kDistance{"distance", plan_distance};

}  // namespace

TermPointer make_distances(const Manifold& manifold, const WeightedPoints& points, Center center) {
  return std::make_unique<Distances>(
      manifold, SelectedPoints(points.points, points.count, points.raw, points.epsilon, 1), center);
}

SelectedPoints::SelectedPoints(Items points, Index all, Items weights, double epsilon, double sign)
    : count(weights.data ? 0 : all), points_(points), weights_(weights), epsilon_(epsilon) {
  if (!weights.data) return;
  double largest = 0;
  for (Index i = 0; i < all; ++i)
    count += sign * *weights[i] > 0, largest = std::max(largest, std::abs(*weights[i]));
  if (count == 0 || (count == all && sign > 0)) return;
  places_ = Buffer<Index>(count), magnitudes_ = Vector(count);
  for (Index i = 0, k = 0; i < all; ++i) {
    if (!(sign * *weights[i] > 0)) continue;
    places_[k] = points.index ? points.index[i] : i;
    total += (magnitudes_[k++] = sign * *weights[i]) / largest;
  }
  points_.index = places_, weights_ = {magnitudes_, 1};
}

WeightedPoints SelectedPoints::points() const { return {points_, count, weights_, epsilon_}; }

}  // namespace rprox
