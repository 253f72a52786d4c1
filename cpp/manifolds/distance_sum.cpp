#include "manifolds/distance_sum.hpp"

namespace rprox {

WeightedPoints::WeightedPoints(Items items, Index item_count, Items weights, double format_epsilon)
    : points(items), count(item_count), raw(weights), epsilon(format_epsilon) {
  double sum = double(count);
  if (is_weighted()) {
    for (Index i = 1; i < count; ++i) {
      if (*raw[i] > *raw[heaviest]) heaviest = i;
    }
    largest = *raw[heaviest];
    sum = 0;
    for (Index i = 0; i < count; ++i) sum += weight(i);
  }
  share = 1 / sum;
}

Evaluation DistanceSum::evaluate(const double* x, bool squared, double* gradient) {
  const Index size = manifold_.size, group = manifold_.group;
  const double resolution = manifold_.resolution(x);
  const Chunks chunks(data.count, manifold_.cost, group, kMostChunks);
  return reduce(chunks, size, gradient, [&](Index begin, Index count, double* sum) {
    DistanceAccumulator<double> accumulator(data.points, squared, coincidence(resolution));
    const Vector logs(group * size);
    in_groups(begin, count, group, manifold_.cost, [&](Index first, Index used) {
      take_logs(x, first, used, logs);
      for (Index i = first; i < first + used; ++i) {
        const double* log = logs + (i - first) * size;
        const double distance = manifold_.norm_at(x, log),
                     factor = accumulator.add(distance, data.weight(i), i);
        add_scaled(size, -factor, log, sum);
        accumulator.hessian_scale += factor;
        accumulator.value_error += factor * distance * resolution;
      }
    });
    return accumulator.result();
  });
}

bool DistanceSum::centroid(double* out) const {
  if (!manifold_.offers.coordinate_mean) return false;
  const Index size = manifold_.size;
  const Vector average(size);
  const double cost = 2 + 0.4 * double(size);
  reduce(Chunks(data.count, cost, 1, kMostChunks), size, average,
         [&](Index begin, Index count, double* sum) {
           in_groups(begin, count, 1, cost, [&](Index i, Index) {
             add_scaled(size, data.weight(i), data.points[i], sum);
           });
           return Evaluation{};
         });
  manifold_.project(1, average.data(), out);
  return all_finite(size, out);
}

void DistanceSum::guess(Center center, double* out) const {
  const bool squared = center != Center::median;
  const double* heaviest = data.points[data.heaviest];
  bool all_equal = true;
  for (Index i = 0; i < data.count && all_equal; ++i) {
    all_equal =
        data.weight(i) == 0 || std::equal(heaviest, heaviest + manifold_.size, data.points[i]);
  }
  const bool dominant = !squared && data.weight(data.heaviest) > 0.5;
  // Written first, so that a failure below leaves a point.
  manifold_.project(1, heaviest, out);
  if (all_equal || dominant) return;
  if (data.count == 2)
    return manifold_.geodesic(data.points[0], data.points[1], data.weight(1), out);
  if (!centroid(out)) return manifold_.project(1, heaviest, out);
  if (squared) return;
  // A median that is a data point is that very point, and not its image after some rounding.
  const double rounding = 4 * kEpsilon * length(manifold_.size, out);
  const auto close = [&](double a, double b) { return std::abs(a - b) <= rounding; };
  for (Index i = 0; i < data.count; ++i) {
    if (!std::equal(out, out + manifold_.size, data.points[i], close) || data.weight(i) == 0)
      continue;
    return manifold_.project(1, data.points[i], out);
  }
}

std::unique_ptr<DistanceSum> Manifold::distance_sum(const WeightedPoints& points) const {
  return std::make_unique<DistanceSum>(*this, points);
}

}  // namespace rprox
