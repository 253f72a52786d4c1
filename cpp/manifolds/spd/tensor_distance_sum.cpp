// The pass over 3 x 3 matrices. At this size an eigendecomposition is as quick as any logarithm,
// and with the eigenvectors kept, Newton's method needs half the passes. Errors are those of
// RelativeLog.

#include "manifolds/distance_sum.hpp"
#include "manifolds/spd/relative_log.hpp"

namespace rprox {
namespace {

// Data whose eigenvectors would take more than this contribute a sample to the Hessian.
constexpr Index kHessianBytes = Index(8) << 20;

class TensorDistanceSum final : public DistanceSum, private HessianProduct {
 public:
  using T = Lane;

  TensorDistanceSum(const Manifold& manifold, const WeightedPoints& points)
      : DistanceSum(manifold, points) {
    accuracy = 1e-10;  // the usual default would send flat tensors down the slow path
  }

  HessianProduct* keep_hessian(bool) override {
    const Index packs = divide_up(data.count, kWidth<T>);
    const Index room = kHessianBytes / (record_size() * Index(sizeof(T)));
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
    return this;
  }

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    const Whitener<double> base(n, layout_.read<double>(x, 1));
    const Vector sum(area);
    const Chunks chunks(data.count, manifold_.cost, kWidth<T>, kMostChunks);
    const Evaluation evaluation =
        reduce(chunks, area, sum, [&](Index first, Index count, double* partial) {
          return pass(base, squared, first, count, partial);
        });
    scale(area, -1.0, sum.data(), sum.data());
    layout_.write<double>(sum, 1, gradient, 0);
    squared_ = squared;
    factor_sum_ = evaluation.hessian_scale;
    prepared_ = false;
    return evaluation;
  }

  // In its eigenbasis, the Hessian of half a squared distance multiplies entry (i, j) by
  // delta coth(delta), delta = (l_i - l_j)/2. That of a distance lacks the radial direction.
  void apply(const double* v, double* out) override {
    const Vector direction = layout_.read<double>(v, 1), sum(area);
    const Chunks chunks(records_, 0.2 * kWidth<T> * manifold_.cost, 1, kMostChunks);
    const Evaluation sample =
        reduce(chunks, area, sum, [&](Index first, Index count, double* partial) {
          const Buffer<T> lanes(area, T{}), a(area), work(area);
          Evaluation evaluation;
          in_groups(first, count, 1, kWidth<T> * manifold_.cost, [&](Index index, Index) {
            const Record record = record_at(index);
            if (!prepared_) prepare(record);
            multiply(n, plain<double>(direction, n), adjoint(record.vectors, n), work.data());
            multiply(n, plain(record.vectors, n), plain<T>(work, n), a.data(), kLowerHalfOnly);
            apply_curvature_term(record, a);
            congruence<T, T>(n, adjoint(record.vectors, n), a, work, a);
            add_lower(a, lanes);
            evaluation.hessian_scale += total(*record.factor);
          });
          add_slots(lanes, partial);
          return evaluation;
        });
    prepared_ = true;
    layout_.write<double>(sum, 1, out, 0);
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
    DistanceAccumulator<T> accumulator(data.points, squared, 4 * double(n) * kEpsilon);
    const Buffer<T> lanes(area, T{}), work(area), values(n), unkept(record_size());
    in_groups(begin, count, kWidth<T>, manifold_.cost, [&](Index first, Index used) {
      const Index pack = first / kWidth<T>;
      const bool keep = records_ > 0 && record_of_[pack] >= 0;
      const Record record = keep ? record_at(record_of_[pack]) : record_in(unkept);
      const T weight = weights<T>(first, used);
      RelativeLog<TensorSize, double, T> y(layout_, base, data.points.from(first), used);
      const T error = y.take_spectrum([&](const auto&) { return allowed_error(weight); },
                                      record.logs, record.vectors);
      const T distance = y.log.norm;
      const T factor = accumulator.add(distance, weight, first);
      if (keep) *record.factor = factor / chances_[record_of_[pack]];
      accumulator.add_error(factor, distance, error);
      scale<T>(n, factor, record.logs, values);
      assemble<T>(n, record.vectors, values, work, y.log.matrix);
      add_lower(y.log.matrix, lanes);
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

  static constexpr MatrixLayout<TensorSize> layout_{};
  static constexpr Three n{};
  static constexpr Index area = 9;
  Buffer<T> kept_;
  Buffer<Index> record_of_;  // by pack; -1 outside the sample
  Vector chances_;
  Index records_ = 0;
  double factor_sum_ = 0;
  bool squared_ = true, prepared_ = false;
};

}  // namespace

std::unique_ptr<DistanceSum> make_matrix_distance_sum(const Manifold& manifold,
                                                      const MatrixLayout<TensorSize>&,
                                                      const WeightedPoints& points) {
  return std::make_unique<TensorDistanceSum>(manifold, points);
}

}  // namespace rprox
