// Angles of any period. Any real number is a point, and results lie within half a period of 0. A
// difference is wrapped to within epsilon times the larger angle.

#include "manifolds/distance_sum.hpp"
#include "manifolds/pointwise.hpp"
#include "runtime/call.hpp"

namespace rprox {
namespace {

struct Turns {
  template <class T>
  [[gnu::always_inline]] T wrap(T angle) const {
    if (any(magnitude(angle) >= 2.8 * half)) {
      for (int i = 0; i < kWidth<T>; ++i) set_slot(angle, i, reduce_far_angle(slot(angle, i)));
    }
    return turn_where(angle, angle >= half, angle < -half);
  }

  // Opposite angles are joined through the arc that holds 0, which is the same from both ends.
  template <class T>
  [[gnu::always_inline]] T arc(T from, T to) const {
    const T difference = wrap(to) - wrap(from);
    return turn_where(difference, difference > half, difference < -half);
  }

  template <class T>
  [[gnu::always_inline]] T turn_where(T angle, decltype(T{} < T{}) down,
                                      decltype(T{} < T{}) up) const {
    return angle - (down ? splat<T>(2 * half) : T{}) + (up ? splat<T>(2 * half) : T{});
  }

  // Only sin and cos know all the digits of pi.
  double reduce_far_angle(double angle) const {
    if (std::abs(angle) < 2.8 * half) return angle;
    return half == kPi ? std::atan2(std::sin(angle), std::cos(angle))
                       : std::remainder(angle, 2 * half);
  }

  double half;  // of the period
};

// By Lanes, which also spares the branches that noisy phases take at random.
template <class Operation>
void map_pairs(Index count, Items a, Items b, double* out, const Operation& operation) {
  Index i = 0;
  const auto lane = [&](Items x) RPROX_INLINE {
    return x.index ? gather([&](int k) { return x.data[x.stride * x.index[i + k]]; })
                   : gather([&](int k) { return x.data[x.stride * (i + k)]; });
  };
  for (; i + kLanes <= count; i += kLanes) store(out + i, operation(lane(a), lane(b)));
  for (; i < count; ++i) out[i] = operation(*a[i], *b[i]);
}

// The cost has a local minimum between many pairs of antipodes. Sorting finds the global one.
class CircleDistanceSum final : public DistanceSum, Turns {
 public:
  CircleDistanceSum(const Manifold& circle, const WeightedPoints& points)
      : DistanceSum(circle, points), Turns{circle.injectivity_radius} {}

  bool start(Center center, double* out) const override {
    std::vector<WeightedAngle> angles;
    for (Index i = 0; i < data.count; ++i) {
      if (data.weight(i) > 0) angles.push_back({wrap(*data.points[i]), data.weight(i)});
    }
    // Millions of angles take seconds to sort, so the comparison looks for Ctrl-C.
    std::size_t comparisons = 0;
    std::sort(angles.begin(), angles.end(), [&](const WeightedAngle& a, const WeightedAngle& b) {
      if (++comparisons % (1 << 20) == 0) checkpoint();
      return a < b;
    });
    const bool all_equal = angles.front().first == angles.back().first;
    *out = all_equal                  ? angles[0].first
           : center == Center::mean   ? global_mean(angles)
           : center == Center::median ? global_median(angles)
                                      : middle_of_least_arc(angles);
    return true;
  }

 private:
  using WeightedAngle = std::pair<double, double>;

  // The plain mean after cutting the circle at the gap that leaves the least variance.
  double global_mean(const std::vector<WeightedAngle>& angles) const {
    double mean = 0;
    for (const auto& [angle, weight] : angles) mean += weight * angle;
    double lifted = 0, moment = 0, least = 0, best = 0;
    for (std::size_t k = 0; k + 1 < angles.size(); ++k) {
      lifted += angles[k].second;
      moment += angles[k].second * (angles[k].first - mean);
      const double change = moment + half * lifted * (1 - lifted);  // of the variance, over 4 pi
      if (change < least) least = change, best = lifted;
    }
    return wrap(mean + 2 * half * best);
  }

  // That arc leaves out the widest gap.
  double middle_of_least_arc(const std::vector<WeightedAngle>& angles) const {
    const double first = angles.front().first, last = angles.back().first;
    double widest = first + 2 * half - last, middle = 0.5 * (first + last);
    for (std::size_t k = 1; k < angles.size(); ++k) {
      const double from = angles[k - 1].first, to = angles[k].first;
      if (to - from > widest) widest = to - from, middle = 0.5 * (from + to) + half;
    }
    return wrap(middle);
  }

  // The best data point. The window holds the points up to half a turn ahead of it.
  double global_median(const std::vector<WeightedAngle>& angles) const {
    const std::size_t count = angles.size();
    const auto unrolled = [&](std::size_t k) {
      return k < count
                 ? angles[k]
                 : WeightedAngle{angles[k - count].first + 2 * half, angles[k - count].second};
    };
    double moment = 0, window_weight = 0, window_moment = 0, least = kInfinity, best = 0;
    for (const auto& [angle, weight] : angles) moment += weight * angle;
    for (std::size_t k = 0, end = 0; k < count; ++k) {
      const auto [x, weight] = angles[k];
      for (; end < k + count && unrolled(end).first <= x + half; ++end) {
        window_weight += unrolled(end).second;
        window_moment += unrolled(end).second * unrolled(end).first;
      }
      const double cost = window_moment - x * window_weight + (x + 2 * half) * (1 - window_weight) -
                          (moment - window_moment);
      if (cost < least) least = cost, best = x;
      window_weight -= weight;
      window_moment -= weight * x;
      moment += 2 * half * weight;
    }
    return best;
  }
};

class Circle final : public PointwiseManifold, Turns {
 public:
  explicit Circle(double period) : Turns{period / 2} {
    offers.has_units = half != kPi;
    offers.global_frames = offers.derivatives = offers.open = true;
    size = 1;
    injectivity_radius = half;
    cost = 10;
    check_cost = 0.3;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    map_pairs(count, p, v, out,
              [this](auto x, auto move) RPROX_INLINE { return wrap(wrap(x) + move); });
  }
  void log(Index count, Items p, Items q, double* out) const override {
    map_pairs(count, p, q, out, [this](auto x, auto y) RPROX_INLINE { return arc(x, y); });
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    map_pairs(count, p, q, out,
              [this](auto x, auto y) RPROX_INLINE { return magnitude(arc(x, y)); });
  }
  void transport(Index count, Items, Items, Items v, Index vectors, double* out) const override {
    collect(count, vectors, v, out);
  }
  void transport_ambient(Index count, Items, Items, Items v, double* out) const override {
    collect(count, 1, v, out);
  }
  void to_frame(Index count, Items, Items v, double* out) const override {
    collect(count, 1, v, out);
  }
  void from_frame(Index count, Items, Items v, double* out) const override {
    collect(count, 1, v, out);
  }
  void check(Index count, Items x, double, Defect* out) const override {
    const Index finite = first_non_finite(count, 1, x);
    std::fill_n(out, finite, Defect::none);
    for (Index i = finite; i < count; ++i)
      out[i] = std::isfinite(*x[i]) ? Defect::none : Defect::non_finite;
  }
  void exp_one(In p, In v, double* out) const override { exp(1, p, v, out); }
  void log_one(In p, In q, double* out) const override { log(1, p, q, out); }
  void transport_one(In, In, In v, Index vectors, double* out) const override {
    copy(vectors, v, out);
  }
  Defect check_one(In, double) const override { return Defect::none; }
  void project_one(In x, double* out) const override { *out = wrap(*x); }
  bool weingarten_matrix(In, In, double* out) const override { return *out = 0, true; }
  double resolution(In) const override { return 2 * kEpsilon * (half / kPi); }

  std::vector<Angle> angles() const override { return {{0, 0, 2 * half, 1}}; }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<CircleDistanceSum>(*this, points);
  }
};

const ManifoldRegistration kCircle{"circle", [](ManifoldSettings& settings) -> ManifoldPointer {
                                     return std::make_shared<Circle>(settings.number("period"));
                                   }};

}  // namespace
}  // namespace rprox
