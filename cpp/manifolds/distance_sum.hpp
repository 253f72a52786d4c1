#pragma once

// The pass over the data points that means and medians spend their time in. With weights w and
// distances d, the gradient is -sum f log_x(q): f = w for the mean, and w / d for the median.
// The Evaluation carries its rounding error.

#include "linalg/vectors.hpp"
#include "manifolds/evaluation.hpp"
#include "manifolds/hessian_product.hpp"
#include "manifolds/weighted_points.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {

// Turns distances into the value, and into the factor of each point's log in minus the gradient.
template <class T>
class DistanceAccumulator {
 public:
  DistanceAccumulator(Items points, bool squared, double coincident)
      : points_(points), squared_(squared), coincident_(coincident) {}

  T add(T distance, T weight, Index first) {
    farthest_ = larger(farthest_, weight > 0.0 ? distance : T{});
    if (squared_) {
      value_ += 0.5 * weight * distance * distance;
      return weight;
    }
    value_ += weight * distance;
    const auto apart = distance > coincident_;
    kink_weight_ += apart ? T{} : weight;
    weight = apart ? weight : T{};
    const T candidate = weight > 0.0 ? distance : splat<T>(kInfinity);
    if (any(candidate <= nearest_.nearest_distance)) {
      for (Index i = 0; i < kWidth<T>; ++i) {
        if (!(slot(weight, i) > 0)) continue;
        Evaluation point;
        point.nearest_distance = slot(candidate, i);
        point.nearest_weight = slot(weight, i);
        point.nearest_kink = points_[first + i];
        nearest_.merge(point);
      }
    }
    return weight / (apart ? distance : splat<T>(1.0));
  }

  // For a log with a known error, which close to x shrinks with the distance.
  void add_error(T factor, T distance, T error) {
    const T gradient_error = factor * error * smaller(distance, splat<T>(1.0));
    hessian_scale += factor;
    value_error += gradient_error * distance;
    gradient_variance += gradient_error * gradient_error;
  }

  Evaluation result() const {
    Evaluation evaluation = nearest_;
    evaluation.value = total(value_);
    evaluation.kink_weight = total(kink_weight_);
    evaluation.value_error = total(value_error);
    evaluation.gradient_variance = total(gradient_variance);
    evaluation.hessian_scale = total(hessian_scale);
    for (Index i = 0; i < kWidth<T>; ++i)
      evaluation.farthest = larger(evaluation.farthest, slot(farthest_, i));
    return evaluation;
  }

  T value_error{}, gradient_variance{}, hessian_scale{};

 private:
  T value_{}, kink_weight_{}, farthest_{};
  Evaluation nearest_;
  Items points_;
  bool squared_;
  double coincident_;
};

class DistanceSum {
 public:
  DistanceSum(const Manifold& manifold, const WeightedPoints& points)
      : data(points), manifold_(manifold) {}
  virtual ~DistanceSum() = default;

  // Half the weighted sum of squared distances from x, or the sum of plain ones, and its
  // gradient.
  virtual Evaluation evaluate(const double* x, bool squared, double* gradient);

  // Asks later passes to keep what a Hessian or `solve_model` needs. Returns the Hessian at the
  // point of the latest pass, or null if there is none.
  virtual HessianProduct* keep_hessian(bool /*squared*/) { return nullptr; }

  // Where there is no Hessian: v <- a cheap model of its inverse, in units of 1 / hessian_scale.
  virtual void solve_model(double*) const {}

  // Lets later passes work in single precision, with about this error in the gradient; 0 ends
  // that. False if it would be no quicker.
  virtual bool allow_rough(double) { return false; }

  // A cheap point near that centre. True if it is known to be the global one.
  virtual bool start(Center center, double* out) const { return guess(center, out), false; }

  // Whether a stationary mean x is the global one, by a proof that is special to this geometry.
  virtual bool proves_mean(const double* /*x*/) { return false; }

  // Where distances have units: the size of the data, or 0 if they have none.
  virtual double length_unit() const {
    if (!manifold_.offers.has_units) return 0;
    if (manifold_.offers.linear || manifold_.injectivity_radius < kInfinity)
      return manifold_.ridge_unit();
    return manifold_.length_of(length(manifold_.size, data.points[data.heaviest]));
  }

  const WeightedPoints data;
  double accuracy = 1e-13;  // the gradient error above which a slower formula takes over

 protected:
  // Enough for load balance, few enough to add up serially.
  static constexpr Index kMostChunks = 64;

  // Points closer to x than this count as x. Where rounding is coarse against the curvature,
  // distances between stored points are still exact, so the resolution alone would be too much.
  double coincidence(double resolution) const {
    const double curvature = std::abs(manifold_.least_curvature);
    return std::min(2 * resolution, curvature < kInfinity ? 1e-10 / std::sqrt(curvature) : 1e-10);
  }

  // The errors of different points are independent, so their weighted squares add.
  template <class T>
  T allowed_error(T weight) const {
    return accuracy * inverse_root(weight + 1e-4);
  }

  virtual void take_logs(const double* x, Index first, Index count, double* out) const {
    manifold_.log(count, x, data.points.from(first), out);
  }

  // False if the data have no usable centroid.
  virtual bool centroid(double* out) const;

  // Slots past `used` get weight zero.
  template <class T>
  T weights(Index first, Index used) const {
    if (used == kWidth<T> && !data.is_weighted()) return splat<T>(data.share);
    if constexpr (kWidth<T> == 1) {
      return data.weight(first);
    } else {
      return gather([&](int i) { return i < used ? data.weight(first + i) : 0.0; });
    }
  }

  // Adds up the `width` doubles and the Evaluation that body(first, count, zeroed sums) gives.
  template <class Body>
  Evaluation reduce(const Chunks& chunks, Index width, double* sum, const Body& body) const {
    const Index stride = divide_up(width, 8) * 8;
    const Vector partial(chunks.count * stride);
    const Buffer<Evaluation> parts(chunks.count);
    chunks.run([&](Index chunk, Index first, Index count) {
      zero(stride, partial + chunk * stride);
      new (parts + chunk) Evaluation(body(first, count, partial + chunk * stride));
    });
    Chunks(width, 0.4 * double(chunks.count - 1), 512).run([&](Index, Index first, Index count) {
      copy(count, partial + first, sum + first);
      for (Index chunk = 1; chunk < chunks.count; ++chunk)
        add_scaled(count, 1.0, partial + chunk * stride + first, sum + first);
    });
    for (Index chunk = 1; chunk < chunks.count; ++chunk) parts[0].merge(parts[chunk]);
    return parts[0];
  }

  // Calls body(first, used) on groups of at most `width` items, staying interruptible.
  template <class Body>
  static void in_groups(Index first, Index count, Index width, double item_cost, const Body& body) {
    double spent = 0;
    for (const Index end = first + count; first < end; first += width) {
      body(first, std::min(width, end - first));
      if ((spent += item_cost * double(width)) > 1e6) {
        checkpoint();
        spent = 0;
      }
    }
  }

  const Manifold& manifold_;

 private:
  void guess(Center center, double* out) const;
};

}  // namespace rprox
