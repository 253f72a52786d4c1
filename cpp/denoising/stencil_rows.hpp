#pragma once

// Arithmetic on the rows of a Stencil. A vector at each site of a block is one Row per coordinate.

#include "denoising/stencil.hpp"
#include "linalg/float_lanes.hpp"

namespace rprox {

template <class Real>
struct Row {
  using Part = std::conditional_t<std::is_same_v<Real, float>, FloatLane, Lane>;
  static constexpr int kPartCount = Stencil::kBlock / kSlots<Part>;

  // Part k is make(k).
  template <class Make>
  [[gnu::always_inline]] static Row of_parts(const Make& make) {
    Row row;
#pragma GCC unroll 8
    for (int k = 0; k < kPartCount; ++k) row.parts[k] = make(k);
    return row;
  }
  // Entry k is read(k).
  template <class Read>
  [[gnu::always_inline]] static Row of_entries(const Read& read) {
    return of_parts([&](int k) RPROX_INLINE {
      return make_lane<Part>([&](int i) RPROX_INLINE { return read(k * kSlots<Part> + i); });
    });
  }
  [[gnu::always_inline]] static Row at(const Real* from) {
    return of_parts([&](int k) RPROX_INLINE {
      Part part;
      std::memcpy(&part, from + k * kSlots<Part>, sizeof part);
      return part;
    });
  }

  Row() = default;
  [[gnu::always_inline]] Row(double value) {
    *this = of_parts([&](int) RPROX_INLINE { return splat<Part>(Real(value)); });
  }
  template <class Other>
  [[gnu::always_inline]] explicit Row(const Row<Other>& other) {
    for (int k = 0; k < Stencil::kBlock; ++k) set(k, Real(other[k]));
  }

  [[gnu::always_inline]] void write(Real* to) const {
#pragma GCC unroll 8
    for (int k = 0; k < kPartCount; ++k)
      std::memcpy(to + k * kSlots<Part>, parts + k, sizeof(Part));
  }
  [[gnu::always_inline]] Real operator[](Index k) const {
    Real entry;
    std::memcpy(&entry, reinterpret_cast<const char*>(parts) + k * sizeof entry, sizeof entry);
    return entry;
  }
  [[gnu::always_inline]] void set(Index k, Real entry) {
    std::memcpy(reinterpret_cast<char*>(parts) + k * sizeof entry, &entry, sizeof entry);
  }

#define RPROX_BY_PARTS(name, expression)                               \
  [[gnu::always_inline]] friend Row name(const Row& x, const Row& y) { \
    return of_parts([&](int k) RPROX_INLINE {                          \
      const Part a = x.parts[k], b = y.parts[k];                       \
      return expression;                                               \
    });                                                                \
  }
  RPROX_BY_PARTS(operator+, a + b)
  RPROX_BY_PARTS(operator-, a - b)
  RPROX_BY_PARTS(operator*, (a * b))
  RPROX_BY_PARTS(operator/, a / b)
  RPROX_BY_PARTS(at_least, a < b ? b : a)  // these two keep a NaN in x
  RPROX_BY_PARTS(at_most, a > b ? b : a)
  RPROX_BY_PARTS(if_positive, b > 0 ? a : Part{})  // x where y is positive, and otherwise 0
#undef RPROX_BY_PARTS

  [[gnu::always_inline]] void operator+=(const Row& y) { *this = *this + y; }
  [[gnu::always_inline]] void operator-=(const Row& y) { *this = *this - y; }
  [[gnu::always_inline]] void operator*=(const Row& y) { *this = *this * y; }
  [[gnu::always_inline]] Row roots() const {
    return of_parts([&](int k) RPROX_INLINE { return root(parts[k]); });
  }
  double greatest(double so_far) const {
    for (Index k = 0; k < Stencil::kBlock; ++k) so_far = larger<double>(so_far, (*this)[k]);
    return so_far;
  }
  double sum() const {
    Part all = parts[0];
    for (int k = 1; k < kPartCount; ++k) all += parts[k];
    return total(all);
  }

  Part parts[kPartCount];
};

using DoubleRow = Row<double>;

template <class Real>
[[gnu::always_inline]] inline Row<Real> row_products(Index n, const Row<Real>* u,
                                                     const Row<Real>* v) {
  Row<Real> sum = u[0] * v[0];
  for (Index i = 1; i < n; ++i) sum += u[i] * v[i];
  return sum;
}

// From `count` vectors that lie one after the other, and back.
template <class Real>
void to_rows(Index count, Index n, const double* vectors, Row<Real>* rows) {
  for (Index i = 0; i < n; ++i)
    rows[i] = Row<Real>::of_entries([&](int k) { return k < count ? vectors[k * n + i] : 0.0; });
}
template <class Real>
void from_rows(Index count, Index n, const Row<Real>* rows, double* vectors) {
  for (Index i = 0; i < n; ++i) {
    for (Index k = 0; k < count; ++k) vectors[k * n + i] = rows[i][k];
  }
}

// The combination of the links' vectors that a difference takes, in coordinate i. `skew` may be
// null.
template <class Real>
[[gnu::always_inline]] inline Row<Real> combined(const Stencil::Difference& difference,
                                                 const Row<Real>* skew, Index n,
                                                 const Row<Real>* links, Index i) {
  const Row<Real> first = links[difference.links[0] * n + i];
  if (difference.count == 1) return first;
  const Row<Real> second = links[difference.links[1] * n + i];
  if (difference.count == 3) return first + second - links[difference.links[2] * n + i];
  return skew ? first + second + *skew * (first - second) : first + second;
}
// Its adjoint.
template <class Real>
[[gnu::always_inline]] inline void add_to_links(const Stencil::Difference& difference,
                                                const Row<Real>* skew, Index n,
                                                const Row<Real>& flux, Row<Real>* links, Index i) {
  Row<Real>& first = links[difference.links[0] * n + i];
  first += flux;
  if (difference.count == 1) return;
  Row<Real>& second = links[difference.links[1] * n + i];
  second += flux;
  if (difference.count == 3) return links[difference.links[2] * n + i] -= flux;
  if (skew) first += *skew * flux, second -= *skew * flux;
}

// A vector at each site and ghost, with each coordinate in a plane of its own. It starts as zero.
template <class Real>
class SiteField {
 public:
  // Only a field that is added to at the heads needs ghosts.
  SiteField(const Stencil& stencil, Index n, bool has_ghosts = false)
      : stencil_(&stencil),
        planes_(n),
        stride_(has_ghosts ? stencil.places : stencil.blocks * Stencil::kBlock),
        entries_(n * stride_, 0) {}

  bool exists() const { return planes_ > 0; }
  Index size() const { return planes_ * stride_; }
  Real* plane(Index i) const { return entries_ + i * stride_; }
  [[gnu::always_inline]] Row<Real>& at(Index block, Index i) const {
    return reinterpret_cast<Row<Real>*>(plane(i))[block];
  }

  // Absent links read any finite number, and must add zero.
  [[gnu::always_inline]] Row<Real> at_heads(Index link_row, Index i) const {
    const Real* from = plane(i);
    if (const Site head = stencil_->runs[link_row].head; head >= 0)
      return Row<Real>::at(from + head);
    const Site* heads = stencil_->heads + link_row * Stencil::kBlock;
    return Row<Real>::of_entries([&](int k) RPROX_INLINE { return from[std::max(heads[k], 0)]; });
  }
  [[gnu::always_inline]] void add_at_heads(Index link_row, Index i, const Row<Real>& row) const {
    Real* to = plane(i);
    if (const Site target = stencil_->runs[link_row].target; target >= 0)
      return (Row<Real>::at(to + target) + row).write(to + target);
    const Site* targets = stencil_->targets + link_row * Stencil::kBlock;
    for (Index k = 0; k < Stencil::kBlock; ++k) {
      if (targets[k] >= 0) to[targets[k]] += row[k];
    }
  }
  // Completes the sums at the sites of a chunk.
  void absorb_ghosts(Index chunk) const {
    for (Index i = 0; i < planes_; ++i) stencil_->absorb_ghosts(chunk, plane(i));
  }
  void clear(Index first_block, Index end_block) const {
    for (Index i = 0; i < planes_; ++i)
      zero((end_block - first_block) * Stencil::kBlock, plane(i) + first_block * Stencil::kBlock);
  }

 private:
  const Stencil* stencil_;
  Index planes_, stride_;
  Buffer<Real> entries_;
};

}  // namespace rprox
