// Flat space in the units of the data. Each coordinate is rounded on its own, so a huge one costs
// the others no digits.

#include "linalg/soft_threshold.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/flat.hpp"
#include "manifolds/row_pack.hpp"

namespace rprox {
namespace {

// The gradient is minus the sum of factor (q - x), within a few epsilon of its largest terms.
class EuclideanDistanceSum final : public DistanceSum {
 public:
  EuclideanDistanceSum(const Manifold& manifold, const WeightedPoints& points)
      : DistanceSum(manifold, points),
        size(manifold.size),
        chunks_(points.count, manifold.cost, 1, kMostChunks),
        average_(size) {
    // From one of the points, so that a constant coordinate stays exact.
    const double* anchor = data.points[data.heaviest];
    const double spread = sum_offsets(anchor, average_, [&](auto& sums, Index i, const double* v) {
                            sums.add(length(size, v), data.weight(i), i);
                            return data.weight(i);
                          }).value;
    combine(size, 1, anchor, -1, average_, average_);
    length_unit_ = std::max(spread, 1e-4 * length(size, anchor));
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    const double near = 2 * manifold_.resolution(x);
    Evaluation evaluation = sum_offsets(
        x, gradient,
        [&](DistanceAccumulator<double>& sums, Index i, const double* offset) {
          double distance = length(size, offset);
          if (!squared && distance <= near && manifold_.beyond_rounding(x, offset, 2) == 0) {
            distance = 0;
          }
          const double factor = sums.add(distance, data.weight(i), i);
          sums.hessian_scale += factor;
          return factor;
        },
        squared);
    for (Index k = 0; k < size; ++k) {
      evaluation.value_error += kEpsilon * std::abs(x[k] * gradient[k]);
    }
    evaluation.value_error += kEpsilon * std::sqrt(double(chunks_.length)) * evaluation.value;
    return evaluation;
  }

  double length_unit() const override { return length_unit_; }

 private:
  // sum = minus the offsets q - x, each times the factor that visit(sums, index, offset) returns.
  template <class Visit>
  Evaluation sum_offsets(const double* x, double* sum, const Visit& visit,
                         bool squared = false) const {
    return reduce(chunks_, size, sum, [&](Index begin, Index count, double* partial) {
      DistanceAccumulator<double> sums(data.points, squared, 1e-300);
      const Vector offset(size);
      in_groups(begin, count, 1, manifold_.cost, [&](Index i, Index) {
        if (data.weight(i) == 0) return;
        combine(size, 1, data.points[i], -1, x, offset);
        add_scaled(size, -visit(sums, i, offset.data()), offset.data(), partial);
      });
      return sums.result();
    });
  }

  bool centroid(double* out) const override {
    copy(size, average_.data(), out);
    return all_finite(size, out);
  }

  const Index size;
  const Chunks chunks_;
  const Vector average_;
  double length_unit_;
};

class Euclidean final : public Flat {
 public:
  explicit Euclidean(Index n) : Flat(n, 0.5) {
    offers.has_units = offers.linear = offers.convex_l1 = offers.embedded = true;
  }

  Operator weingarten(In, In) const override {
    return [](In, double*) {};
  }

  void exp_one(In p, In v, double* out) const override { combine(size, 1, p, 1, v, out); }
  void log_one(In p, In q, double* out) const override { combine(size, 1, q, -1, p, out); }
  void exp(Index count, Items p, Items v, double* out) const override { add(count, p, 1, v, out); }
  void log(Index count, Items p, Items q, double* out) const override { add(count, q, -1, p, out); }
  void to_frame(Index count, Items, Items v, double* out) const override {
    collect(count, size, v, out);
  }
  void from_frame(Index count, Items, Items v, double* out) const override {
    collect(count, size, v, out);
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    const auto quick = [&](Index first, Index used) {
      const Lane squares =
          row_sums({p.from(first), used, size}, {q.from(first), used, size},
                   [](Lane a, Lane b) { return std::array<Lane, 1>{(a - b) * (a - b)}; })[0];
      store_first(out + first, root(squares), used);
      return (squares > 1e-280) & (squares < 1e280);
    };
    quick_or_careful(count, quick, [&](Index i) { out[i] = dist_one(p[i], q[i]); });
  }
  void check(Index count, Items x, double epsilon, Defect* out) const override {
    if (first_non_finite(count, size, x) < count) return Flat::check(count, x, epsilon, out);
    std::fill_n(out, count, Defect::none);
  }
  void project(Index count, Items x, double* out) const override { collect(count, size, x, out); }
  double normal_part(In, In) const override { return 0; }
  Defect check_one(In, double) const override { return Defect::none; }
  void project_one(In x, double* out) const override { copy(size, x, out); }
  double resolution(In x) const override { return kEpsilon * length(size, x); }

  double beyond_rounding(In x, In move, double roundings) const override {
    const Vector rest(size);
    for (Index i = 0; i < size; ++i) {
      rest[i] = std::max(std::abs(move[i]) - roundings * kEpsilon * std::abs(x[i]), 0.0);
    }
    return length(size, rest);
  }

  void l1_prox(In x, double weight, double* out) const override {
    soft_threshold(size, x, weight, out);
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<EuclideanDistanceSum>(*this, points);
  }

 private:
  void add(Index count, Items a, double sign, Items b, double* out) const {
    if (a.is_packed(size) && b.is_packed(size))
      return combine(count * size, 1, a[0], sign, b[0], out);
    if (size == 1) {
      for (Index i = 0; i < count; ++i) out[i] = *a[i] + sign * *b[i];
      return;
    }
    for (Index i = 0; i < count; ++i) combine(size, 1, a[i], sign, b[i], out + i * size);
  }
};

const ManifoldRegistration kEuclidean{"euclidean", [](ManifoldSettings& settings) {
                                        return make_euclidean(product(settings.shape("shape")));
                                      }};

}  // namespace

ManifoldPointer make_euclidean(Index n) { return std::make_shared<Euclidean>(n); }

}  // namespace rprox
