// Symmetric and Hermitian positive definite matrices with the affine-invariant metric. With
// p = l l^H, exp_p(v) = l expm(v) l^H and log_p(q) = logm(l^-1 q l^-H) in the frame. A log is
// within 1e-9 times the larger of its norm and 1, or as close as careful_pencil comes.

#include <optional>

#include "linalg/matrix_exp.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/spd/change_of_frame.hpp"
#include "manifolds/spd/jacobi_fields.hpp"

namespace rprox {
namespace {

// The estimated error of a log that is still acceptable.
constexpr auto kAllowed = [](const auto& log) {
  return 1e-9 * larger(log.norm, splat<decltype(log.norm)>(1.0));
};
constexpr Index kLargeOrder = 32;  // beyond it, the products of one matrix outweigh all else
constexpr double kRootTwo = 1.4142135623730951;
constexpr double kWidestScale = 1e150;      // so that the ratio of two entries is finite
constexpr double kProjectionFloor = 1e-10;  // relative to the largest eigenvalue

// The two halves of exp_p(w) = b b^H, for a tangent vector w in the frame: b = l expm(w / 2).
template <class Z>
struct HalfStep {
  using T = RealOf<Z>;

  // w is a full matrix, and is destroyed.
  template <class Size, class Base>
  HalfStep(Size n, const Whitener<Base>& base, Z* w, bool rough = false)
      : space(2 * n * n), b(space), change(b + n * n) {
    const Index count = n * n * kParts<Z>;
    is_short = dot(count, parts(w), parts(w)) < 0.25 ? splat<T>(1.0) : T{};
    // The trace of a long step is taken apart, so that adding the identity cancels nothing.
    T mean{};
    for (Index i = 0; i < n; ++i) mean += real(w[i * n + i]);
    mean *= (1.0 - is_short) / double(n);
    for (Index i = 0; i < n; ++i) real(w[i * n + i]) -= mean;
    scale(count, splat<T>(0.5), parts(w), parts(w));
    exponential_less_identity(n, w, b, rough);
    multiply(n, plain(base.l, n), plain<Z>(b, n), change, kLeftIsLower);
    const T factor = any(is_short == 0.0) ? exponential(0.5 * mean) : splat<T>(1.0);
    for (Index k = 0; k < count; ++k) parts(b)[k] = factor * (parts(base.l)[k] + parts(change)[k]);
  }

  Buffer<Z> space;
  Z *b, *change;  // where the step is short, b = l + change
  T is_short;     // 1 or 0
};

template <class Sizes>
class PositiveDefinite final : public Manifold {
 public:
  template <class T>
  using Entry = Number<T, Sizes::complex>;

  explicit PositiveDefinite(Sizes sizes) : layout_{sizes}, n(layout_.n) {
    size = layout_.size;
    offers.coordinate_mean = offers.cone = true;
    offers.frames_turn_slowly = offers.global_frames = offers.derivatives = true;
    least_curvature = n > 1 ? -0.5 : 0;
    const double side = double(n);
    cost = 60 + side * double(size) * (n > 3 ? 0.12 + 4 / side : 2.5) * kParts<Entry<double>>;
    check_cost = cost / 4;
    group = layout_.use_lanes(kLanes) ? kLanes : 1;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    exp_into(count, p, v, out, nullptr);
  }
  void move_roughly(const double* p, const double* v, double* out) const override {
    exp_into(1, p, v, out, nullptr, n > kLargeOrder);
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

  std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const override {
    return Sizes::complex ? make_hermitian_fields(*this, n, count, l)
                          : make_symmetric_fields(*this, n, count, l);
  }
  std::unique_ptr<JacobiFields> log_with_jacobi_fields(Index count, const double* p, Items q,
                                                       double* out) const override {
    return Sizes::complex ? Manifold::log_with_jacobi_fields(count, p, q, out)
                          : make_symmetric_fields(*this, n, count, q, p, out);
  }

  void dist(Index count, Items p, Items q, double* out) const override {
    at_base(count, p, [&](auto lane, const auto& base, Index first, Index used) {
      auto y = relative_log(lane, base, q.from(first), used);
      y.take(kAllowed, 0, true);
      for (Index i = 0; i < used; ++i) out[first + i] = slot(y.log.norm, i);
    });
  }

  void retract(Index count, Items p, Items v, double* out) const override {
    const Vector steps(count * size);
    from_frame(count, p, v, steps);
    for (Index i = 0; i < count; ++i) add_scaled(size, 1.0, p[i], steps + i * size);
    to_tangent(count, p, Items(steps, size), out);
  }

  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    conjugate_by(count, p, ambient, true, false, out);
  }
  void from_frame(Index count, Items p, Items v, double* out) const override {
    conjugate_by(count, p, v, false, false, out);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    conjugate_by(count, p, euclidean, false, true, out);
  }
  void gradient_from_frame(Index count, Items p, Items v, double* out) const override {
    conjugate_by(count, p, v, true, true, out);
  }

  void to_tangent(Index count, Items, Items ambient, double* out) const override {
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      write(layout_.template read<decltype(lane)>(ambient.from(first), used).data(), first, used,
            out);
    });
  }

  // The upper triangle, row by row, with the entries off the diagonal times sqrt(2).
  Index compressed_size() const override { return Sizes::complex ? n * n : n * (n + 1) / 2; }
  void compress(Index count, const double* v, double* out) const override {
    constexpr Index kPart = Sizes::complex ? 2 : 1;
    for (const double* end = v + count * size; v < end; v += layout_.size) {
      for (Index i = 0; i < n; ++i) {
        *out++ = v[i * (n + 1) * kPart];
        for (Index k = (i * (n + 1) + 1) * kPart; k < (i + 1) * n * kPart; ++k)
          *out++ = kRootTwo * v[k];
      }
    }
  }
  void expand(Index count, const double* compressed, double* out) const override {
    using Z = Entry<double>;
    for (Z *a = reinterpret_cast<Z*>(out), *end = a + count * n * n; a < end; a += n * n) {
      for (Index i = 0; i < n; ++i) {
        a[i * n + i] = from_real<Z>(*compressed++);
        for (Index j = i + 1; j < n; ++j, compressed += kParts<Z>) {
          a[i * n + j] = 0.5 * kRootTwo * *reinterpret_cast<const Z*>(compressed);
          a[j * n + i] = conjugate(a[i * n + j]);
        }
      }
    }
  }

  std::unique_ptr<TangentBasis> basis_at(const double* p) const override {
    return std::make_unique<SymmetricBasis<Sizes>>(*this, layout_, p);
  }

  std::unique_ptr<TangentBasis> any_basis_at(const double* p) const override {
    return Manifold::basis_at(p);
  }

  // u goes to gradient u p^-1.
  Operator weingarten(const double* p, const double* gradient) const override {
    using Z = Entry<double>;
    const Whitener<Z> base(n, layout_.template read<double>(p, 1));
    const auto inverse = std::make_shared<Buffer<Z>>(n * n);
    const auto pull = std::make_shared<Buffer<Z>>(layout_.template read<double>(gradient, 1));
    multiply(n, adjoint<Z>(base.inverse, n), plain<Z>(base.inverse, n), inverse->data());
    return [this, inverse, pull](const double* u, double* out) {
      const Buffer<Z> left(n * n), whole(n * n);
      multiply(n, plain<Z>(*pull, n), plain(reinterpret_cast<const Z*>(u), n), left.data());
      multiply(n, plain<Z>(left, n), plain<Z>(*inverse, n), whole.data());
      add_scaled<double>(size, 1, parts(whole.data()), out);
    };
  }

  void shear(const double* p, const double* v, double* out) const override {
    using Z = Entry<double>;
    const Whitener<Z> base(n, layout_.template read<double>(p, 1));
    const Buffer<Z> w = layout_.template read<double>(v, 1), factor(n * n);
    for (Index j = 0; j < n; ++j) {
      const double stretch = std::sqrt(1 + real(w[j * n + j]));
      for (Index i = 0; i < n; ++i)
        w[i * n + j] = i > j ? stretch * w[i * n + j] : from_real<Z>(i == j ? stretch : 0);
    }
    multiply(n, plain<Z>(base.l, n), plain<Z>(w, n), factor.data());
    multiply(n, plain<Z>(factor, n), adjoint<Z>(factor, n), w.data());
    write(w.data(), 0, 1, out);
  }

  double log_determinant(const double* x) const override {
    const Whitener<Entry<double>> base(n, layout_.template read<double>(x, 1));
    double sum = 0;
    for (Index i = 0; i < n; ++i) sum += 2 * std::log(real(base.l[i * n + i]));
    return sum;
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    // Rounding leaves the null directions of a rank-deficient matrix below this.
    const double rank_tolerance = std::max(64 * kEpsilon, 2 * epsilon);
    const double tolerance = std::max(1e-10, 100 * epsilon);
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      Buffer<Entry<T>> a(n * n);
      layout_.template read_raw<T>(x.from(first), used, a);
      const Buffer<T> diagonal(n);
      T nan_probe{}, asymmetry{}, least = real(a[0]), greatest = least;
      for (Index i = 0; i < n; ++i) {
        diagonal[i] = real(a[i * n + i]);
        const T allowed = (tolerance * tolerance) * diagonal[i];
        nan_probe += 0.0 * diagonal[i];
        least = smaller(least, diagonal[i]);
        greatest = larger(greatest, diagonal[i]);
        for (Index j = 0; j < i + Sizes::complex; ++j) {
          const Entry<T> gap = a[i * n + j] - conjugate(a[j * n + i]);
          const T square = real_product(gap, gap);
          if (kWidth<T> == 1 && !any((square == 0.0) == 0)) continue;
          nan_probe += real_product(gap, Entry<T>{});
          asymmetry = square > magnitude(allowed * diagonal[j]) ? splat<T>(1.0) : asymmetry;
        }
      }
      symmetrise(n, a.data());
      const T conditioning = Whitener<Entry<T>>(n, std::move(a)).conditioning;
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
    return kEpsilon * Whitener<Entry<double>>(n, layout_.template read<double>(x, 1)).conditioning;
  }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return make_matrix_distance_sum(*this, layout_, points);
  }

 private:
  void exp_into(Index count, Items p, Items v, double* out, FrameRotations<Sizes>* rotations,
                bool rough = false) const {
    if (count == 1 && !rotations && n > kLargeOrder && dot(size, v[0], v[0]) < 4)
      return take_short_step(p[0], v[0], rough, out);
    at_base(count, p, [&](auto lane, const auto& base, Index first, Index used) {
      using T = decltype(lane);
      using Z = Entry<T>;
      const Buffer<Z> w = layout_.template read<T>(v.from(first), used), right(n * n);
      const HalfStep<Z> half(n, base, w.data(), rough);
      // A short step is added to x as the Hermitian part of 2 change (l + change / 2)^H, which
      // keeps the digits of both.
      T *b = parts(half.b), *left = parts(half.change);
      for (Index k = 0; k < size; ++k) {
        parts(right.data())[k] = b[k] - 0.5 * half.is_short * left[k];
        left[k] = half.is_short > 0.0 ? 2.0 * left[k] : b[k];
      }
      const bool any_short = any(half.is_short > 0.0);
      multiply(n, plain(half.change, n), adjoint<Z>(right, n), w.data(),
               any_short ? kGeneral : kLowerHalfOnly);
      if (any_short) {
        symmetrise(n, w.data());
        for (Index k = 0; k < size; ++k)
          parts(w.data())[k] += half.is_short * parts(base.x.data())[k];
      }
      if (rotations) rotations->set(first, w.data(), half.b, base.l);
      write(w.data(), first, used, out);
    });
  }

  // x + l (expm(v) - I) l^H for one large matrix, in half the products and without an inverse.
  void take_short_step(const double* p, const double* v, bool rough, double* out) const {
    using Z = Entry<double>;
    const Buffer<Z> x = layout_.template read<double>(p, 1),
                    w = layout_.template read<double>(v, 1), l(n * n);
    Z* change = reinterpret_cast<Z*>(out);
    blocked_cholesky_with_inverse<Z>(n, x, l, nullptr);
    exponential_less_identity<Z, Index>(n, w, change, rough);
    triangular_congruence<Z, Z, Index>(n, l, change, w, change);
    add_scaled<double>(size, 1, parts(x.data()), out);
    mirror_lower(n, change);
  }

  // `out` may be null.
  void log_into(Index count, Items p, Items q, double* out,
                FrameRotations<Sizes>* rotations) const {
    at_base(count, p, [&](auto lane, const auto& base, Index first, Index used) {
      using T = decltype(lane);
      auto y = relative_log(lane, base, q.from(first), used);
      y.take(kAllowed, 0, false);
      out ? write(y.log.matrix, first, used, out) : mirror_lower(n, y.log.matrix);
      if (!rotations) return;
      const HalfStep<Entry<T>> half(n, base, y.log.matrix);
      rotations->set(first, layout_.template read<T>(q.from(first), used).data(), half.b, base.l);
    });
  }

  template <class T, class Base>
  RelativeLog<Sizes, Base, T> relative_log(T, const Whitener<Base>& base, Items y,
                                           Index used) const {
    return {layout_, base, y, used};
  }

  // Calls body(T{}, base, first, used). A point that all items share is factored once.
  template <class Body>
  void at_base(Index count, Items p, const Body& body) const {
    std::optional<Whitener<Entry<double>>> shared;
    if (p.stride == 0) shared.emplace(n, layout_.template read<double>(p, 1));
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      if (shared) return body(lane, *shared, first, used);
      body(lane, Whitener<Entry<T>>(n, layout_.template read<T>(p.from(first), used)), first, used);
    });
  }

  template <class Z>
  void write(Z* lower_half, Index first, Index used, double* out) const {
    layout_.write(lower_half, used, out + first * size, size);
  }

  // a v a^H, where a is l or its inverse, or the adjoint of that.
  void conjugate_by(Index count, Items p, Items v, bool invert, bool transpose, double* out) const {
    at_base(count, p, [&](auto lane, const auto& base, Index first, Index used) {
      using T = decltype(lane);
      const Buffer<Entry<T>> w = layout_.template read<T>(v.from(first), used), work(n * n);
      const auto* a = invert ? base.inverse : base.l;
      if (transpose) {
        using Base = std::decay_t<decltype(*a)>;
        const Buffer<Base> upper(n * n);
        for (Index i = 0; i < n; ++i) {
          for (Index j = 0; j < n; ++j) upper[i * n + j] = conjugate(a[j * n + i]);
        }
        congruence(n, plain<Base>(upper, n), w.data(), work.data(), w.data());
      } else {
        triangular_congruence(n, a, w.data(), work.data(), w.data());
      }
      write(w.data(), first, used, out);
    });
  }

  Vector as_real(const double* x) const {
    return layout_.to_real(layout_.template read<double>(x, 1).data(), 0);
  }

  // Judged on the matrix scaled to a unit diagonal, so the units of the channels do not matter.
  Defect check_rank(const double* x, double tolerance) const {
    const Index order = layout_.real_order();
    const Vector a = as_real(x), values(order);
    for (Index i = 0; i < order; ++i) values[i] = 1 / std::sqrt(a[i * order + i]);
    for (Index i = 0; i < order; ++i) {
      for (Index j = 0; j <= i; ++j) a[i * order + j] *= values[i] * values[j];
    }
    symmetric_eigen<double>(order, a, values, nullptr);
    const auto [least, greatest] = std::minmax_element(values.data(), values + order);
    if (*least > tolerance * *greatest) return Defect::none;
    return *least > -1e3 * tolerance * *greatest ? Defect::singular : Defect::indefinite;
  }

  void floor_eigenvalues(double* x) const {
    const Index order = layout_.real_order();
    const Vector values(order), z(order * order);
    symmetric_eigen<double>(order, as_real(x), values, z);
    const auto [least, greatest] = std::minmax_element(values.data(), values + order);
    const double norm = std::max(-*least, *greatest),
                 floor = norm > 0 ? kProjectionFloor * norm : 1;
    for (Index k = 0; k < order; ++k) values[k] = std::max(values[k], floor);
    const Buffer<Entry<double>> a(n * n);
    layout_.from_real_spectrum(z, values, a.data(), 0);
    write(a.data(), 0, 1, x);
  }

  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
};

template <class Sizes>
ManifoldPointer make_positive_definite(Sizes sizes) {
  return std::make_shared<PositiveDefinite<Sizes>>(sizes);
}

const ManifoldRegistration kPositiveDefinite{
    "positive_definite", [](ManifoldSettings& settings) -> ManifoldPointer {
      const Index n = settings.integer("n");
      if (settings.flag("complex")) return make_positive_definite(AnyMatrixSize<true>(n));
      return make_spd(n);
    }};

}  // namespace

ManifoldPointer make_spd(Index n) {
  return n == 3 ? make_positive_definite(TensorSize{})
                : make_positive_definite(AnyMatrixSize<false>(n));
}

}  // namespace rprox
