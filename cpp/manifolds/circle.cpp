// Angles in radians. Any real number is a point, and results lie in [-pi, pi). A difference is
// wrapped to within epsilon times the larger angle.

#include "manifolds/distance_sum.hpp"
#include "manifolds/pointwise.hpp"

namespace rprox {
namespace {

double reduce_far_angle(double angle) {
  return std::abs(angle) < 9 ? angle : std::atan2(std::sin(angle), std::cos(angle));
}

template <class T>
[[gnu::always_inline]] inline T turn_where(T angle, decltype(T{} < T{}) down,
                                           decltype(T{} < T{}) up) {
  return angle - (down ? splat<T>(2 * kPi) : T{}) + (up ? splat<T>(2 * kPi) : T{});
}

template <class T>
[[gnu::always_inline]] inline T wrap(T angle) {
  if (any(magnitude(angle) >= 9.0)) {
    for (int i = 0; i < kWidth<T>; ++i) set_slot(angle, i, reduce_far_angle(slot(angle, i)));
  }
  return turn_where(angle, angle >= kPi, angle < -kPi);
}

// Opposite angles are joined through the arc that holds 0, which is the same from both ends.
template <class T>
[[gnu::always_inline]] inline T arc(T from, T to) {
  const T difference = wrap(to) - wrap(from);
  return turn_where(difference, difference > kPi, difference < -kPi);
}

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
class CircleDistanceSum final : public DistanceSum {
 public:
  using DistanceSum::DistanceSum;

  bool start(Center center, double* out) const override {
    std::vector<Angle> angles;
    for (Index i = 0; i < data.count; ++i) {
      if (data.weight(i) > 0) angles.push_back({wrap(*data.points[i]), data.weight(i)});
    }
    std::sort(angles.begin(), angles.end());
    const bool all_equal = angles.front().first == angles.back().first;
    *out = all_equal                  ? angles[0].first
           : center == Center::mean   ? global_mean(angles)
           : center == Center::median ? global_median(angles)
                                      : middle_of_least_arc(angles);
    return true;
  }

 private:
  using Angle = std::pair<double, double>;  // and its weight

  // The plain mean after cutting the circle at the gap that leaves the least variance.
  static double global_mean(const std::vector<Angle>& angles) {
    double mean = 0;
    for (const auto& [angle, weight] : angles) mean += weight * angle;
    double lifted = 0, moment = 0, least = 0, best = 0;
    for (std::size_t k = 0; k + 1 < angles.size(); ++k) {
      lifted += angles[k].second;
      moment += angles[k].second * (angles[k].first - mean);
      const double change = moment + kPi * lifted * (1 - lifted);  // of the variance, over 4 pi
      if (change < least) least = change, best = lifted;
    }
    return wrap(mean + 2 * kPi * best);
  }

  // That arc leaves out the widest gap.
  static double middle_of_least_arc(const std::vector<Angle>& angles) {
    const double first = angles.front().first, last = angles.back().first;
    double widest = first + 2 * kPi - last, middle = 0.5 * (first + last);
    for (std::size_t k = 1; k < angles.size(); ++k) {
      const double from = angles[k - 1].first, to = angles[k].first;
      if (to - from > widest) widest = to - from, middle = 0.5 * (from + to) + kPi;
    }
    return wrap(middle);
  }

  // The best data point. The window holds the points up to half a turn ahead of it.
  static double global_median(const std::vector<Angle>& angles) {
    const std::size_t count = angles.size();
    const auto unrolled = [&](std::size_t k) {
      return k < count ? angles[k]
                       : Angle{angles[k - count].first + 2 * kPi, angles[k - count].second};
    };
    double moment = 0, window_weight = 0, window_moment = 0, least = kInfinity, best = 0;
    for (const auto& [angle, weight] : angles) moment += weight * angle;
    for (std::size_t k = 0, end = 0; k < count; ++k) {
      const auto [x, weight] = angles[k];
      for (; end < k + count && unrolled(end).first <= x + kPi; ++end) {
        window_weight += unrolled(end).second;
        window_moment += unrolled(end).second * unrolled(end).first;
      }
      const double cost = window_moment - x * window_weight + (x + 2 * kPi) * (1 - window_weight) -
                          (moment - window_moment);
      if (cost < least) least = cost, best = x;
      window_weight -= weight;
      window_moment -= weight * x;
      moment += 2 * kPi * weight;
    }
    return best;
  }
};

class Circle final : public PointwiseManifold {
 public:
  Circle() {
    size = 1;
    injectivity_radius = kPi;
    cost = 10;
    check_cost = 2;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    map_pairs(count, p, v, out,
              [](auto x, auto move) RPROX_INLINE { return wrap(wrap(x) + move); });
  }
  void log(Index count, Items p, Items q, double* out) const override {
    map_pairs(count, p, q, out, [](auto x, auto y) RPROX_INLINE { return arc(x, y); });
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    map_pairs(count, p, q, out, [](auto x, auto y) RPROX_INLINE { return magnitude(arc(x, y)); });
  }
  void exp_one(In p, In v, double* out) const override { exp(1, p, v, out); }
  void log_one(In p, In q, double* out) const override { log(1, p, q, out); }
  void transport_one(In, In, In v, Index vectors, double* out) const override {
    copy(vectors, v, out);
  }
  Defect check_one(In, double) const override { return Defect::none; }
  void project_one(In x, double* out) const override { *out = wrap(*x); }
  double resolution(In) const override { return 2 * kEpsilon; }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<CircleDistanceSum>(*this, points);
  }
};

const ManifoldRegistration kCircle{
    "circle", [](ManifoldSettings&) -> ManifoldPointer { return std::make_shared<Circle>(); }};

}  // namespace
}  // namespace rprox
