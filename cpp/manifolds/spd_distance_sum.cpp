// One eigendecomposition per matrix gives the value, the gradient and, with the eigenvectors
// kept, Hessian products that need only matrix multiplications.

#include "manifolds/distance_sum.hpp"
#include "manifolds/spd_kernels.hpp"

namespace rprox {
namespace {

// Data whose eigenvectors would take more than this contribute a sample to the Hessian,
// though never fewer matrices than it takes to be of use.
constexpr Index kHessianBytes = Index(8) << 20;
constexpr Index kLeastSample = 64;

template <class T, class Sizes>
class PositiveDefiniteDistanceSum final : public DistanceSum {
 public:
  PositiveDefiniteDistanceSum(const Manifold& manifold, const MatrixLayout<Sizes>& layout,
                              const WeightedPoints& points)
      : DistanceSum(manifold, points), layout_(layout), n(layout.n), area(layout.area) {
    accuracy = 1e-10;  // the usual default would send most large matrices down the slow path
  }

  bool keep_hessian() override {
    const Index packs = divide_up(data.count, kWidth<T>);
    const Index room = std::max<Index>(kHessianBytes / (record_size() * Index(sizeof(T))),
                                       kLeastSample / kWidth<T>);
    // Systematic sampling, with a chance in proportion to the weight of a pack.
    record_of_ = Buffer<Index>(packs);
    chances_ = Vector(std::min(packs, room + 2));
    double due = 0.5;
    for (Index pack = 0; pack < packs; ++pack) {
      const Index first = pack * kWidth<T>, used = std::min<Index>(kWidth<T>, data.count - first);
      const double chance =
          packs <= room ? 1 : std::min(1.0, double(room) * total(weights<T>(first, used)));
      due += chance;
      record_of_[pack] = due >= 1 ? records_ : -1;
      if (due < 1) continue;
      due -= 1;
      chances_[records_++] = chance;
    }
    kept_ = Buffer<T>(records_ * record_size());
    return true;
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    const Whitener<double> base(n, layout_.template read<double>(x, 1));
    const Vector sum(area);
    const Chunks chunks(data.count, manifold_.cost, kWidth<T>, kMostChunks);
    const Evaluation evaluation =
        reduce(chunks, area, sum, [&](Index first, Index count, double* partial) {
          return pass(base, squared, first, count, partial);
        });
    scale(area, -1.0, sum.data(), sum.data());
    layout_.template write<double>(sum, 1, gradient, 0);
    squared_ = squared;
    factor_sum_ = evaluation.hessian_scale;
    prepared_ = false;
    return evaluation;
  }

  // In its eigenbasis, the Hessian of half a squared distance multiplies entry (i, j) by
  // delta coth(delta), delta = (l_i - l_j)/2. That of a distance lacks the radial direction.
  void hessian(const double* v, double* out) override {
    const Vector direction = layout_.template read<double>(v, 1), sum(area);
    const Chunks chunks(records_, 0.2 * kWidth<T> * manifold_.cost, 1, kMostChunks);
    const Evaluation sample =
        reduce(chunks, area, sum, [&](Index first, Index count, double* partial) {
          const Buffer<T> lanes(area, T{}), a(area), work(area);
          Evaluation evaluation;
          in_groups(first, count, 1, kWidth<T> * manifold_.cost, [&](Index index, Index) {
            const Record record = record_at(index);
            if (!prepared_) prepare(record);
            multiply(n, plain<double>(direction, n), transposed(record.vectors, n), work);
            multiply(n, plain(record.vectors, n), plain<T>(work, n), a, kLowerHalfOnly);
            apply_curvature_term(record, a);
            congruence<T, T>(n, transposed(record.vectors, n), a, work, a);
            add_lower(a, lanes);
            evaluation.hessian_scale += total(*record.factor);
          });
          add_slots(lanes, partial);
          return evaluation;
        });
    prepared_ = true;
    layout_.template write<double>(sum, 1, out, 0);
    const double coverage = sample.hessian_scale > 0 ? factor_sum_ / sample.hessian_scale : 0;
    combine(layout_.size, coverage, out, factor_sum_, v, out);
  }

 private:
  // What is kept of one pack of matrices.
  struct Record {
    T *vectors, *logs, *factor;
    T* excess;  // factor (delta coth(delta) - 1) below the diagonal, row by row
  };

  Index record_size() const { return area + n + 1 + n * (n - 1) / 2; }
  Record record_in(T* at) const { return {at, at + area, at + area + n, at + area + n + 1}; }
  Record record_at(Index index) const { return record_in(kept_ + index * record_size()); }

  void add_lower(const T* a, T* sum) const {
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) sum[i * n + j] += a[i * n + j];
    }
  }

  void add_slots(const T* lanes, double* sum) const {
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) sum[i * n + j] += total(lanes[i * n + j]);
    }
  }

  Evaluation pass(const Whitener<double>& base, bool squared, Index begin, Index count,
                  double* sum) const {
    DistanceAccumulator<T> accumulator(squared, 4 * double(n) * kEpsilon);
    const Buffer<T> lanes(area, T{}), work(area), values(n), unkept(record_size());
    in_groups(begin, count, kWidth<T>, manifold_.cost, [&](Index first, Index used) {
      const Index pack = first / kWidth<T>;
      const bool keep = records_ > 0 && record_of_[pack] >= 0;
      const Record record = keep ? record_at(record_of_[pack]) : record_in(unkept);
      const Buffer<T> y = layout_.template read<T>(data.points.from(first), used);
      const T weight = weights<T>(first, used);
      // The errors of different points are independent, so their weighted squares add.
      const T allowed = accuracy / root(weight + 1e-4);
      const T error =
          log_spectrum<double, T>(n, base, y, used, allowed, record.logs, record.vectors);
      const T distance = layout_.distance(record.logs);
      const T factor = accumulator.add(distance, weight, first);
      if (keep) *record.factor = factor / chances_[record_of_[pack]];
      // Close to x the error shrinks with the distance.
      const T gradient_error = factor * error * smaller(distance, splat<T>(1.0));
      accumulator.hessian_scale += factor;
      accumulator.value_error += gradient_error * distance;
      accumulator.gradient_variance += gradient_error * gradient_error;
      scale<T>(n, factor, record.logs, values);
      assemble<T>(n, record.vectors, values, work, y);
      add_lower(y, lanes);
    });
    add_slots(lanes, sum);
    return accumulator.result();
  }

  void prepare(const Record& record) const {
    const Buffer<T> values(n);
    T* excess = record.excess;
    for (Index i = 0; i < n; ++i) {
      values[i] = exponential(record.logs[i]);
      for (Index j = 0; j < i; ++j) {
        const T delta = 0.5 * (record.logs[i] - record.logs[j]);
        const T full = delta * (values[i] + values[j]) / (values[i] - values[j]) - 1.0;
        *excess++ = *record.factor * (magnitude(delta) > 1e-3 ? full : delta * delta * (1.0 / 3));
      }
    }
  }

  // Applies the Hessian less the identity to the lower half of a, and fills the upper half.
  void apply_curvature_term(const Record& record, T* a) const {
    T radial{};
    if (!squared_) {
      for (Index i = 0; i < n; ++i) radial -= record.logs[i] * a[i * n + i];
      radial *= *record.factor / (dot(n, record.logs, record.logs) + 1e-300);
    }
    const T* excess = record.excess;
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < i; ++j) a[j * n + i] = a[i * n + j] *= *excess++;
      a[i * n + i] = radial * record.logs[i];
    }
  }

  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
  const Index area;
  Buffer<T> kept_;
  Buffer<Index> record_of_;  // by pack; -1 outside the sample
  Vector chances_;
  Index records_ = 0;
  double factor_sum_ = 0;
  bool squared_ = true, prepared_ = false;
};

}  // namespace

template <class Sizes>
std::unique_ptr<DistanceSum> make_positive_definite_distance_sum(const Manifold& manifold,
                                                                 const MatrixLayout<Sizes>& layout,
                                                                 const WeightedPoints& points) {
  if (layout.use_lanes(points.count)) {
    return std::make_unique<PositiveDefiniteDistanceSum<Lane, Sizes>>(manifold, layout, points);
  }
  return std::make_unique<PositiveDefiniteDistanceSum<double, Sizes>>(manifold, layout, points);
}

template std::unique_ptr<DistanceSum> make_positive_definite_distance_sum(
    const Manifold&, const MatrixLayout<AnyMatrixSize>&, const WeightedPoints&);
template std::unique_ptr<DistanceSum> make_positive_definite_distance_sum(
    const Manifold&, const MatrixLayout<TensorSize>&, const WeightedPoints&);

}  // namespace rprox
