// Symmetric and Hermitian positive definite matrices with the affine-invariant metric. With p = l
// l^T, exp_p(v) = l expm(v) l^T and log_p(q) = logm(l^-1 q l^-T) in the frame. A log errs by at
// most kAccuracy, or by what careful_pencil leaves.

#include "manifolds/distance_sum.hpp"
#include "manifolds/spd_kernels.hpp"

namespace rprox {
namespace {

constexpr double kAccuracy = 1e-9;          // estimated error of a log that is still acceptable
constexpr double kWidestScale = 1e150;      // so that the ratio of two entries is finite
constexpr double kProjectionFloor = 1e-10;  // relative to the largest eigenvalue

// Between the frames at p and q, transport is conjugation by the orthogonal matrix
// l_q^-1 l_p (l_p^-1 q l_p^-T)^(1/2).
template <class Sizes>
class FrameRotations final : public ParallelTransport {
 public:
  FrameRotations(const MatrixLayout<Sizes>& layout, Index count)
      : layout_(layout),
        n(layout.n),
        count_(count),
        matrices_((layout.use_lanes(count) ? divide_up(count, kLanes) * kLanes : count) * n * n) {}

  // From the lower half of q and the spectrum of the whitened q.
  template <class T>
  void set(Index first, const Whitener<T>& base, const T* q, const T* logs, const T* z) {
    const Buffer<T> space(2 * n * n + n);
    T *work = space, *inverse = work + n * n, *roots = inverse + n * n, *rotation = at<T>(first);
    cholesky_with_inverse(n, q, work, inverse);
    for (Index k = 0; k < n; ++k) roots[k] = exponential(0.5 * logs[k]);
    assemble(n, z, roots, work, rotation);
    mirror_lower(n, rotation);
    multiply(n, plain(base.l, n), plain(rotation, n), work, kLeftIsLower);
    multiply(n, plain(inverse, n), plain(work, n), rotation, kLeftIsLower);
  }

  void apply(Items v, Index vectors, double* out) const override {
    const Index size = layout_.size;
    layout_.in_packs(count_, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      const Buffer<T> work(n * n);
      for (Index k = 0; k < vectors; ++k) {
        const Buffer<T> w =
            layout_.template read<T>(Items(v.data + k * size, v.stride, v.index).from(first), used);
        congruence<T, T>(n, plain(at<T>(first), n), w, work, w);
        layout_.template write<T>(w, used, out + (first * vectors + k) * size, vectors * size);
      }
    });
  }

 private:
  template <class T>
  T* at(Index first) const {
    return reinterpret_cast<T*>(matrices_ + first * n * n);
  }

  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
  const Index count_;
  Vector matrices_;
};

template <class Sizes>
class PositiveDefinite final : public Manifold {
 public:
  explicit PositiveDefinite(Sizes sizes) : layout_{sizes}, n(layout_.n) {
    size = layout_.size;
    offers.coordinate_mean = true;
    least_curvature = layout_.rows > 1 ? -0.5 : 0;
    const double side = double(n);
    cost = 40 + side * side * (8 + 0.4 * side);
    check_cost = cost / 6;
    group = layout_.use_lanes(kLanes) ? kLanes : 1;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    exp_into(count, p, v, out, nullptr);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    log_into(count, p, q, out, nullptr);
  }

  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    log_with_transport(count, p, q, nullptr)->apply(v, vectors, out);
  }
  std::unique_ptr<ParallelTransport> log_with_transport(Index count, Items p, Items q,
                                                        double* out) const override {
    auto transport_map = std::make_unique<FrameRotations<Sizes>>(layout_, count);
    log_into(count, p, q, out, transport_map.get());
    return transport_map;
  }
  std::unique_ptr<ParallelTransport> exp_with_transport(Index count, Items p, Items v,
                                                        double* out) const override {
    auto transport_map = std::make_unique<FrameRotations<Sizes>>(layout_, count);
    exp_into(count, p, v, out, transport_map.get());
    return transport_map;
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    const auto measure = [&](auto lane, const auto& base, Index first, Index used) {
      using T = decltype(lane);
      const Buffer<T> y = layout_.template read<T>(q.from(first), used), logs(n);
      log_spectrum(n, base, y.data(), used, splat<T>(kAccuracy), logs.data(), (T*)nullptr);
      const T distance = layout_.template distance<T>(logs);
      for (Index i = 0; i < used; ++i) out[first + i] = slot(distance, i);
    };
    if (p.stride == 0) {
      const Whitener<double> base(n, layout_.template read<double>(p, 1));
      return layout_.in_packs(
          count, [&](auto lane, Index first, Index used) { measure(lane, base, first, used); });
    }
    at_base(count, p, [&](const auto& base, Index first, Index used) {
      measure(base.conditioning, base, first, used);
    });
  }

  void retract(Index count, Items p, Items v, double* out) const override {
    const Vector steps(count * size);
    from_frame(count, p, v, steps);
    for (Index i = 0; i < count; ++i) add_scaled(size, 1.0, p[i], steps + i * size);
    to_tangent(count, p, Items(steps, size), out);
  }

  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    conjugate(count, p, ambient, true, false, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    conjugate(count, p, v, false, false, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    conjugate(count, p, euclidean, false, true, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    conjugate(count, p, v, true, true, out);
  }

  void to_tangent(Index count, Items, Items ambient, double* out) const override {
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      write(layout_.template read<decltype(lane)>(ambient.from(first), used), first, used, out);
    });
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    // Rounding leaves the null directions of a rank-deficient matrix below this.
    const double rank_tolerance = std::max(64 * kEpsilon, 2 * epsilon);
    const double tolerance = std::max(1e-10, 100 * epsilon);
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      Buffer<T> a(n * n);
      layout_.template read_raw<T>(x.from(first), used, a);
      T nan_probe{}, asymmetry{}, least = a[0], greatest = a[0];
      for (Index i = 0; i < n; ++i) {
        const T diagonal = a[i * n + i], allowed = (tolerance * tolerance) * diagonal;
        nan_probe += 0.0 * diagonal;
        least = smaller(least, diagonal);
        greatest = larger(greatest, diagonal);
        for (Index j = 0; j < i; ++j) {
          const T gap = a[i * n + j] - a[j * n + i];
          nan_probe += 0.0 * gap;
          asymmetry = gap * gap > magnitude(allowed * a[j * n + j]) ? splat<T>(1.0) : asymmetry;
        }
      }
      layout_.template symmetrise<T>(a);
      const T conditioning = Whitener<T>(n, std::move(a)).conditioning;
      for (Index i = 0; i < used; ++i) {
        Defect& defect = out[first + i];
        if (slot(nan_probe, i) != 0) {
          defect = Defect::non_finite;
        } else if (slot(asymmetry, i) != 0) {
          defect = Defect::asymmetric;
        } else if (slot(least, i) <= 0) {
          defect = slot(least, i) == 0 ? Defect::singular : Defect::indefinite;
        } else if (slot(least, i) < 1 / kWidestScale || slot(greatest, i) > kWidestScale) {
          defect = Defect::too_far;
        } else if (slot(conditioning, i) * double(n) * rank_tolerance < 1) {
          defect = Defect::none;
        } else {
          defect = check_rank(x[first + i], rank_tolerance);
        }
      }
    });
  }

  void project(Index count, Items x, double* out) const override {
    to_tangent(count, x, x, out);
    const Buffer<Defect> defects(count);
    check(count, Items(out, size), kEpsilon, defects);
    for (Index i = 0; i < count; ++i) {
      if (defects[i] == Defect::indefinite || defects[i] == Defect::singular) {
        floor_eigenvalues(out + i * size);
      }
    }
  }

  double resolution(const double* x) const override {
    return kEpsilon * Whitener<double>(n, layout_.template read<double>(x, 1)).conditioning;
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return make_positive_definite_distance_sum(*this, layout_, points);
  }

 private:
  void exp_into(Index count, Items p, Items v, double* out,
                FrameRotations<Sizes>* rotations) const {
    at_base(count, p, [&](const auto& base, Index first, Index used) {
      using T = decltype(base.conditioning);
      Buffer<T> w = layout_.template read<T>(v.from(first), used);
      const Buffer<T> space(3 * n * n + 2 * n);
      T *z = space, *rows = z + n * n, *work = rows + n * n, *logs = work + n * n,
        *values = logs + n;
      symmetric_eigen<T>(n, w, logs, z);
      // A short step is added to x, which keeps the digits of both.
      const T shift = dot(n, logs, logs) < 0.25 ? splat<T>(1.0) : T{};
      for (Index k = 0; k < n; ++k) values[k] = exponential(logs[k]) - shift;
      multiply(n, plain(z, n), transposed(base.l, n), rows);
      assemble<T>(n, rows, values, work, w);
      for (Index i = 0; i < n; ++i) add_scaled(i + 1, shift, base.x + i * n, w + i * n);
      if (rotations) rotations->template set<T>(first, base, w, logs, z);
      write(w, first, used, out);
    });
  }

  // `out` may be null.
  void log_into(Index count, Items p, Items q, double* out,
                FrameRotations<Sizes>* rotations) const {
    at_base(count, p, [&](const auto& base, Index first, Index used) {
      using T = decltype(base.conditioning);
      const Buffer<T> y = layout_.template read<T>(q.from(first), used), space(2 * n * n + n);
      T *z = space, *work = z + n * n, *logs = work + n * n;
      log_spectrum<T, T>(n, base, y, used, splat<T>(kAccuracy), logs, z);
      if (rotations) rotations->template set<T>(first, base, y, logs, z);
      if (!out) return;
      assemble<T>(n, z, logs, work, y);
      write(y, first, used, out);
    });
  }

  template <class Body>
  void at_base(Index count, Items p, const Body& body) const {
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      body(Whitener<T>(n, layout_.template read<T>(p.from(first), used)), first, used);
    });
  }

  template <class T>
  void write(const Buffer<T>& lower_half, Index first, Index used, double* out) const {
    layout_.template write<T>(lower_half, used, out + first * size, size);
  }

  // a v a^T, where a is l or its inverse, transposed or not.
  void conjugate(Index count, Items p, Items v, bool invert, bool transpose, double* out) const {
    at_base(count, p, [&](const auto& base, Index first, Index used) {
      using T = decltype(base.conditioning);
      const Buffer<T> w = layout_.template read<T>(v.from(first), used), work(n * n);
      const T* a = invert ? base.inverse : base.l;
      congruence<T, T>(n, transpose ? transposed(a, n) : plain(a, n), w, work, w,
                       transpose ? kGeneral : kLeftIsLower);
      write(w, first, used, out);
    });
  }

  // Judged on the matrix scaled to a unit diagonal, so the units of the channels do not matter.
  Defect check_rank(const double* x, double tolerance) const {
    const Vector a = layout_.template read<double>(x, 1), values(n);
    for (Index i = 0; i < n; ++i) values[i] = 1 / std::sqrt(a[i * n + i]);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) a[i * n + j] *= values[i] * values[j];
    }
    symmetric_eigen<double>(n, a, values, nullptr);
    const auto [least, greatest] = std::minmax_element(values.data(), values + n);
    if (*least > tolerance * *greatest) return Defect::none;
    return *least > -1e3 * tolerance * *greatest ? Defect::singular : Defect::indefinite;
  }

  void floor_eigenvalues(double* x) const {
    const Vector a = layout_.template read<double>(x, 1), values(n), z(n * n), work(n * n);
    symmetric_eigen<double>(n, a, values, z);
    const auto [least, greatest] = std::minmax_element(values.data(), values + n);
    const double norm = std::max(-*least, *greatest),
                 floor = norm > 0 ? kProjectionFloor * norm : 1;
    for (Index k = 0; k < n; ++k) values[k] = std::max(values[k], floor);
    assemble<double>(n, z, values, work, a);
    write(a, 0, 1, x);
  }

  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
};

const ManifoldRegistration kPositiveDefinite{
    "positive_definite", [](ManifoldSettings& settings) -> ManifoldPointer {
      const Index n = settings.integer("n");
      const bool complex = settings.flag("complex");
      if (n == 3 && !complex) return std::make_shared<PositiveDefinite<TensorSize>>(TensorSize{});
      return std::make_shared<PositiveDefinite<AnyMatrixSize>>(AnyMatrixSize(n, complex));
    }};

}  // namespace
}  // namespace rprox
