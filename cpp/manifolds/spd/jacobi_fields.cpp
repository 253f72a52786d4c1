// On positive definite matrices the eigenspaces of the curvature are the entries (i, j) in the
// eigenbasis of the vector, with s = |l_i - l_j| / 2.

#include "manifolds/spd/jacobi_fields.hpp"

#include <optional>

#include "manifolds/spd/relative_log.hpp"
#include "manifolds/spd/spectrum.hpp"

namespace rprox {
namespace {

class SymmetricFields final : public JacobiFields {
 public:
  SymmetricFields(const Manifold& manifold, Index order, Index items, Items given, const double* p,
                  double* logs)
      : JacobiFields(manifold, items),
        layout_{AnyMatrixSize<false>(order)},
        n(order),
        area(n * n),
        spectra_((layout_.use_lanes(count) ? divide_up(count, kLanes) * kLanes : count) *
                 (area + n)) {
    if (p) base_.emplace(n, layout_.read<double>(p, 1));
    in_packs([&](auto* vectors, auto* values, Index first, Index used) {
      using T = std::decay_t<decltype(*values)>;
      if (!p)
        return symmetric_eigen<T>(n, layout_.read<T>(given.from(first), used), values, vectors);
      RelativeLog<AnyMatrixSize<false>, double, T> y(layout_, *base_, given.from(first), used);
      y.take_spectrum([](const auto&) { return splat<T>(1e-10); }, values, vectors);
      const Buffer<T> work(area);
      assemble<T>(n, vectors, values, work, y.log.matrix);
      layout_.write(y.log.matrix, used, logs + first * area, area);
    });
  }

  void apply(Derivative derivative, Items v, double* out) const override {
    in_packs([&](auto* vectors, auto* values, Index first, Index used) {
      using T = std::decay_t<decltype(*values)>;
      const Buffer<T> a = layout_.read<T>(v.from(first), used);
      multiply_entries(derivative, vectors, values, splat<T>(1.0), a.data(), a.data());
      layout_.write(a.data(), used, out + first * area, area);
    });
  }

  void add_weighted(Derivative derivative, const double* v, const double* weights,
                    double* sum) const override {
    in_packs([&](auto* vectors, auto* values, Index first, Index used) {
      using T = std::decay_t<decltype(*values)>;
      T weight{};
      for (Index i = 0; i < used; ++i) set_slot(weight, i, weights[first + i]);
      const Buffer<T> a(area);
      multiply_entries(derivative, vectors, values, weight, v, a.data());
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j <= i; ++j) sum[j * n + i] = sum[i * n + j] += total(a[i * n + j]);
      }
    });
  }

  // The derivative of logm at the whitened q, between the two whitenings.
  void pull_back_log(const double* p, Items q, Items v, double* out) const override {
    if (!base_) return JacobiFields::pull_back_log(p, q, v, out);
    const Vector upper(area);
    transpose(n, n, base_->inverse, upper);
    in_packs([&](auto* vectors, auto* values, Index first, Index used) {
      using T = std::decay_t<decltype(*values)>;
      const Buffer<T> a = layout_.read<T>(v.from(first), used), work(area);
      const HalfExponentials<T> e(n, values, splat<T>(1.0));
      in_eigenbasis(n, vectors, a.data(), a.data(), [&](Index i, Index j, T entry) {
        return entry * e.down(i) * e.down(j) / e.sinhc(i, j);
      });
      mirror_lower(n, a.data());
      congruence(n, plain<double>(upper, n), a.data(), work.data(), a.data());
      layout_.write(a.data(), used, out + first * area, area);
    });
  }

 private:
  template <class Body>
  void in_packs(const Body& body) const {
    layout_.in_packs(count, [&](auto lane, Index first, Index used) {
      auto* vectors = reinterpret_cast<decltype(lane)*>(spectra_ + first * (area + n));
      body(vectors, vectors + area, first, used);
    });
  }

  template <class V, class T>
  void multiply_entries(Derivative derivative, const T* vectors, const T* values, T weight,
                        const V* v, T* out) const {
    const HalfExponentials<T> e(n, values, splat<T>(1.0));
    const bool of_log = derivative <= Derivative::log_in_base;
    const bool in_base =
        derivative == Derivative::log_in_base || derivative == Derivative::exp_in_base;
    in_eigenbasis(n, vectors, v, out, [&](Index i, Index j, T entry) {
      entry *= in_base ? weight * e.cosh(i, j) : weight;
      return of_log ? entry / e.sinhc(i, j) : in_base ? entry : entry * e.sinhc(i, j);
    });
  }

  const RealLayout layout_;
  const Index n, area;
  const Vector spectra_;
  std::optional<Whitener<double>> base_;
};

// Through the real matrices of twice the size.
class HermitianFields final : public JacobiFields {
 public:
  HermitianFields(const Manifold& manifold, Index order, Index items, Items l)
      : JacobiFields(manifold, items),
        n(order),
        real_(manifold, 2 * n, count, {embedded(l), 2 * size}, nullptr, nullptr) {}

  void apply(Derivative derivative, Items v, double* out) const override {
    const Vector results(2 * count * size);
    real_.apply(derivative, {embedded(v), 2 * size}, results);
    for (Index row = 0; row < count * n; ++row)
      copy<double>(2 * n, results + 4 * row * n, out + 2 * row * n);
  }

 private:
  Vector embedded(Items v) const {
    Vector all(2 * count * size);
    for (Index k = 0; k < count; ++k) {
      const auto* a = reinterpret_cast<const Complex<double>*>(v[k]);
      embed(n, n, [&](Index i, Index j) { return a[i * n + j]; }, all + 2 * k * size);
    }
    return all;
  }

  const Index n;
  const SymmetricFields real_;
};

}  // namespace

std::unique_ptr<JacobiFields> make_symmetric_fields(const Manifold& manifold, Index n, Index count,
                                                    Items items, const double* p, double* logs) {
  return std::make_unique<SymmetricFields>(manifold, n, count, items, p, logs);
}

std::unique_ptr<JacobiFields> make_hermitian_fields(const Manifold& manifold, Index n, Index count,
                                                    Items l) {
  return std::make_unique<HermitianFields>(manifold, n, count, l);
}

}  // namespace rprox
