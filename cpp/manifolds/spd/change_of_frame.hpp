#pragma once

// Changes between frames of positive definite matrices: conjugations by unitary matrices.

#include "linalg/polar.hpp"
#include "manifolds/spd/relative_log.hpp"

namespace rprox {

// Between the frames at p and q, transport is conjugation by l_q^-1 b, where q = b b^H is
// the end of the geodesic.
template <class Sizes>
class FrameRotations final : public ParallelTransport {
 public:
  FrameRotations(const MatrixLayout<Sizes>& layout, Index count)
      : layout_(layout),
        n(layout.n),
        count_(count),
        matrices_((layout.use_lanes(count) ? divide_up(count, kLanes) * kLanes : count) *
                  layout.size) {}

  // From the lower half of q, and the factor l of p.
  template <class Z, class Base>
  void set(Index first, const Z* q, const Z* b, const Base* l) {
    const Buffer<Z> factors(2 * n * n);
    const Z* inverse = factors + n * n;
    cholesky_with_inverse<Z>(n, q, factors, factors + n * n);
    Z* rotation = at<Z>(first);
    multiply(n, plain(inverse, n), plain(b, n), rotation, kLeftIsLower);
    RealOf<Z> defect{};
    for (Index i = 0; i < n; ++i) {
      RealOf<Z> square{};
      for (Index j = 0; j < n; ++j)
        square += real_product(rotation[i * n + j], rotation[i * n + j]);
      defect += magnitude(square - 1.0);
    }
    for (Index k = 0; k < kWidth<RealOf<Z>>; ++k) {
      if (slot(defect, k) > 1e-12 * double(n)) take_polar_factor(inverse, l, k, rotation);
    }
  }

  void apply(Items v, Index vectors, double* out) const override {
    const Index size = layout_.size;
    layout_.in_packs(count_, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      using Z = Number<T, Sizes::complex>;
      const Buffer<Z> work(n * n);
      for (Index k = 0; k < vectors; ++k) {
        const Buffer<Z> w =
            layout_.template read<T>(Items(v.data + k * size, v.stride, v.index).from(first), used);
        congruence<Z, Z>(n, plain(at<Z>(first), n), w, work, w);
        layout_.write(w.data(), used, out + (first * vectors + k) * size, vectors * size);
      }
    });
  }

 private:
  // On a long geodesic, b loses its small columns to rounding. The same rotation is the polar
  // factor of l_q^-1 l, which is slower to find but always unitary. This sets one slot.
  template <class Z, class Base>
  void take_polar_factor(const Z* inverse, const Base* l, Index k, Z* rotation) const {
    using Scalar = Number<double, Sizes::complex>;
    const Buffer<Scalar> left(n * n), right(n * n), polar(n * n);
    const auto pick = [k](auto part) { return slot(part, k); };
    for (Index i = 0; i < n * n; ++i) {
      const bool is_lower = i % n <= i / n;
      left[i] = is_lower ? by_parts(pick, inverse[i]) : Scalar{};
      right[i] = is_lower ? by_parts(pick, l[i]) : Scalar{};
    }
    multiply_rectangular(n, n, n, plain<Scalar>(left, n), plain<Scalar>(right, n), polar);
    if (!orthonormalize_rows<Scalar>(n, n, polar)) return;
    for (Index i = 0; i < layout_.size; ++i)
      set_slot(parts(rotation)[i], k, parts(polar.data())[i]);
  }

  template <class Z>
  Z* at(Index first) const {
    return reinterpret_cast<Z*>(matrices_ + first * layout_.size);
  }

  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
  const Index count_;
  Vector matrices_;
};

// The frame of the symmetric root: p^(-1/2) l is the unitary polar factor of l.
template <class Sizes>
class SymmetricBasis final : public TangentBasis {
 public:
  using Z = Number<double, Sizes::complex>;

  SymmetricBasis(const Manifold& manifold, const MatrixLayout<Sizes>& layout, const double* p)
      : manifold_(manifold), layout_(layout), n(layout.n), turn_(n * n), back_(n * n) {
    dimension = manifold.compressed_size();
    copy<Z>(n * n, Whitener<Z>(n, layout.template read<double>(p, 1)).l, turn_);
    if (!orthonormalize_rows<Z>(n, n, turn_)) turn_[0] = from_real<Z>(kNaN);
    for (Index k = 0; k < n * n; ++k) back_[k] = conjugate(turn_[k % n * n + k / n]);
  }

  void to_coordinates(Index count, const double* v, double* out) const override {
    const Vector turned(count * layout_.size);
    conjugate_all(turn_, count, v, turned);
    manifold_.compress(count, turned, out);
  }
  void from_coordinates(Index count, const double* coordinates, double* out) const override {
    manifold_.expand(count, coordinates, out);
    conjugate_all(back_, count, out, out);
  }

 private:
  void conjugate_all(const Z* by, Index count, const double* v, double* out) const {
    const Index size = layout_.size;
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      using T = decltype(lane);
      const Buffer<Number<T, Sizes::complex>> w(n * n), work(n * n);
      layout_.template read_raw<T>({v + first * size, size}, used, w);
      congruence(n, plain(by, n), w.data(), work.data(), w.data());
      layout_.write(w.data(), used, out + first * size, size);
    });
  }

  const Manifold& manifold_;
  const MatrixLayout<Sizes> layout_;
  const decltype(Sizes::n) n;
  const Buffer<Z> turn_, back_;
};

}  // namespace rprox
