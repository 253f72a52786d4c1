// The pass over positive definite matrices: the weighted sum of the logarithms of the whitened
// matrices. Rounding errors are independent between points, while truncation errors may add up.

#include <optional>

#include "manifolds/distance_sum.hpp"
#include "manifolds/spd/hessian_model.hpp"
#include "manifolds/spd/moment_hessian.hpp"
#include "manifolds/spd/relative_log.hpp"

namespace rprox {
namespace {

template <class Sizes, class T>
class MatrixDistanceSum final : public DistanceSum {
 public:
  MatrixDistanceSum(const Manifold& manifold, const MatrixLayout<Sizes>& layout,
                    const WeightedPoints& points)
      : DistanceSum(manifold, points),
        layout_(layout),
        n(layout.n),
        half_(n * (n + 1) / 2 * kParts<Z>),
        model_(n),
        moment_hessian_(n) {
    accuracy = 1e-10;  // the usual default would send most large matrices down the slow path
  }

  bool allow_rough(double error) override {
    // A step from the moments gains two digits, where others gain one.
    rough_ = data.count > std::max(2, kWidth<T>) ? error * (moments_pay_ ? 0.05 : 1) : 0;
    return rough_ > 0;
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    const Whitener<Base> base(n, layout_.template read<double>(x, 1));
    // Floats whiten with a noise of a few epsilon times the conditioning. Up to 8 n, that is of the
    // order of the logarithm's own.
    std::optional<RoughWhitener<Base>> rough_base;
    if (kWidth<T> == 1 && n >= 48 && rough_ > 0 &&
        base.conditioning < std::max(8 * double(n), rough_ / (30 * kFloatEpsilon))) {
      rough_base.emplace(n, base);
    }
    const bool learn = moments_pay_ && !moments_are_final_;
    const Index dim = moment_hessian_.dim, all = width() + (learn ? dim * dim : 0);
    // The lower half row by row, the truncation error, and what the models of the Hessian need.
    const Vector sum(all);
    const Chunks chunks(data.count, manifold_.cost * (rough_ > 0 ? 0.6 : 1), step(),
                        learn ? std::min(data.count / dim, kMostChunks) : kMostChunks);
    Evaluation evaluation =
        reduce(chunks, all, sum, [&](Index first, Index count, double* partial) {
          return pass(base, rough_base ? &*rough_base : nullptr, squared, first, count, partial,
                      learn ? partial + width() : nullptr);
        });
    const double error = std::sqrt(evaluation.gradient_variance) + sum[half_];
    evaluation.gradient_variance = error * error;
    model_.fit(sum + half_ + 1, evaluation.hessian_scale);
    Base* matrix = reinterpret_cast<Base*>(gradient);
    const double* row = sum;
    for (Index i = 0; i < n; row += ++i * kParts<Z>) {
      scale((i + 1) * kParts<Z>, -1.0, row, parts(matrix + i * n));
    }
    mirror_lower(n, matrix);
    if (learn) {
      moment_hessian_.fit(sum + width());
      moments_are_final_ = length(layout_.size, gradient) < 0.25;
    }
    return evaluation;
  }

  HessianProduct* keep_hessian(bool squared) override {
    model_.ask_for_directions();
    moments_pay_ = squared && std::is_same_v<Z, Lane> && n > 1 && moment_hessian_.pays(data.count);
    return nullptr;
  }
  void solve_model(double* v) const override {
    if (moment_hessian_.is_fitted()) return moment_hessian_.solve(v);
    model_.solve(reinterpret_cast<Base*>(v));
  }

 private:
  using Z = Number<T, Sizes::complex>;
  using Base = Number<double, Sizes::complex>;
  using Log = RelativeLog<Sizes, Base, T>;

  Index width() const { return half_ + 1 + model_.sum_count(); }
  // A register holds twice as many floats.
  Index step() const { return kWidth<T> * (rough_ > 0 && kWidth<T> > 1 ? 2 : 1); }

  Evaluation pass(const Whitener<Base>& base, const RoughWhitener<Base>* rough_base, bool squared,
                  Index begin, Index count, double* partial, double* moments) const {
    DistanceAccumulator<T> accumulator(data.points, squared, 4 * double(n) * kEpsilon);
    const Buffer<T> lanes(kWidth<T> > 1 ? width() : 0, T{});
    T* sum = kWidth<T> > 1 ? lanes.data() : reinterpret_cast<T*>(partial);
    const double root_n = std::sqrt(double(n));
    const Index stride = divide_up(count, kLanes) * kLanes;
    const Vector columns(moments ? moment_hessian_.dim * stride : 0);
    const auto add = [&](const MatrixLog<Z>& log, T error, T weight, Index first) {
      const T factor = accumulator.add(log.norm, weight, first);
      accumulator.add_error(factor, log.norm, error);
      // The approximation is exact at 1, and its error leaves zero with a slope below 20 times it.
      const T truncation = factor * log.truncation * smaller(20.0 * log.norm, splat<T>(root_n));
      accumulator.value_error += truncation * log.norm;
      T* row = sum;
      for (Index i = 0; i < n; row += ++i * kParts<Z>) {
        add_scaled((i + 1) * kParts<Z>, factor, parts(log.matrix + i * n), row);
      }
      *row += truncation;
      if constexpr (std::is_same_v<Z, Lane>) {
        if (moments) moment_hessian_.store_columns(log, factor, columns + (first - begin), stride);
      }
      model_.add(log, factor, squared, row + 1);
    };
    const auto add_precise = [&](Log& y, Index first, Index used) {
      const T weight = weights<T>(first, used);
      // A start that is only rough needs no slow path unless the fast one fails altogether.
      const auto allowed = [&](const auto&) { return allowed_error(weight) + 1e-2 * rough_; };
      const T error = y.take(allowed, rough_ / root_n, false);
      add(y.log, error, weight, first);
    };
    in_groups(begin, count, step(), manifold_.cost, [&](Index first, Index length) {
      const Index used = std::min<Index>(length, kWidth<T>), rest = length - used;
      Log y(layout_, base, data.points.from(first), used, rough_base);
      if (rough_ == 0) return add_precise(y, first, used);
      std::optional<Log> z;
      if (rest > 0) z.emplace(layout_, base, data.points.from(first + used), rest);
      MatrixLog<Z> logs[2] = {y.log, z ? z->log : y.log};
      const bool taken = rough_matrix_log(n, logs, z ? 2 : 1, rough_ / root_n);
      for (Index h = 0; h < (z ? 2 : 1); ++h) {
        Log& each = h ? *z : y;
        const Index start = first + h * used, slots = h ? rest : used;
        if (!taken) {
          std::optional<Log> again;
          if (each.is_rough) again.emplace(layout_, base, data.points.from(start), slots);
          add_precise(again ? *again : each, start, slots);
          continue;
        }
        each.log = logs[h];
        const T error = each.rounding_error(0.25 * kFloatEpsilon) +
                        kFloatEpsilon * (double(n) + each.is_rough * root_n * each.log.greatest);
        add(each.log, error, weights<T>(start, slots), start);
      }
    });
    for (Index k = 0; kWidth<T> > 1 && k < width(); ++k) partial[k] = total(sum[k]);
    if (moments) moment_hessian_.moments(columns, count, stride, moments);
    return accumulator.result();
  }

  const MatrixLayout<Sizes> layout_;
  const Index n, half_;
  HessianModel<Z> model_;
  MomentHessian moment_hessian_;
  bool moments_pay_ = false, moments_are_final_ = false;
  double rough_ = 0;
};

}  // namespace

template <bool IsComplex>
std::unique_ptr<DistanceSum> make_matrix_distance_sum(
    const Manifold& manifold, const MatrixLayout<AnyMatrixSize<IsComplex>>& layout,
    const WeightedPoints& points) {
  using Sizes = AnyMatrixSize<IsComplex>;
  if (layout.use_lanes(points.count)) {
    return std::make_unique<MatrixDistanceSum<Sizes, Lane>>(manifold, layout, points);
  }
  return std::make_unique<MatrixDistanceSum<Sizes, double>>(manifold, layout, points);
}

template std::unique_ptr<DistanceSum> make_matrix_distance_sum(
    const Manifold&, const MatrixLayout<AnyMatrixSize<false>>&, const WeightedPoints&);
template std::unique_ptr<DistanceSum> make_matrix_distance_sum(
    const Manifold&, const MatrixLayout<AnyMatrixSize<true>>&, const WeightedPoints&);

}  // namespace rprox
