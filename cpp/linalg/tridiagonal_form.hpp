#pragma once

// A = Q T Q^H with a real tridiagonal T, and the way back for a function of T. Both are backward
// stable: errors are a few epsilon times the norm. Nothing branches on the data.
//
// Reflector i is H = I - beta u^H u, with a row u of i entries. With p = u A and
// w = beta (p - beta (p u^H) u / 2), H A H = A - u^H w - w^H u. One sweep over the triangle makes
// that update and takes the next reflector's p, so each step reads the triangle once. On the
// way back all reflectors are known, so the long ones of a single matrix go by panels.

#include "linalg/cholesky.hpp"
#include "linalg/reflector_panel.hpp"

namespace rprox {

template <class Format>
class TridiagonalForm {
 public:
  using V = typename Format::Register;
  using Scalar = typename Format::Scalar;
  using Real = typename Format::Real;
  using Block = typename Format::Block;
  using Entry = typename Format::Entry;
  static constexpr Index span = Format::span;

  explicit TridiagonalForm(Index order)
      : n(order),
        width_(Format::blocks(n)),
        blocks_(2 * Format::size(n) + 4 * width_),
        reals_(3 * n + 1),
        matrix_(blocks_),
        reflectors_(matrix_ + Format::size(n)),
        p_(reflectors_ + Format::size(n)),
        w_(p_ + width_),
        zeros_(w_ + width_),
        phases_(zeros_ + width_),
        diagonal(reals_),
        coupling(diagonal + n),
        betas_(coupling + n + 1) {}

  // Holds A before `reduce`, and the function of A after `restore`.
  Block* row(Index i) const { return matrix_ + Format::row_start(i); }

  void reduce() {
    zero(3 * width_, p_);
    const Block* v = zeros_;
    Entry phase = from_real<Entry>(splat<Real>(Scalar(1)));
    coupling[0] = coupling[n] = Real{};
    if constexpr (Format::complex) zero(width_, phases_);
    for (Index i = n - 1;; --i) {
      if (n > kInterruptibleSize) flush_.suspended(checkpoint);
      if constexpr (Format::complex) {
        Block& block = phases_[Format::block_of(i)];
        block = Format::with(block, i, phase);
      }
      Block* u = reflector(i);
      const Block vi = splat_number<Block>(-conjugate(Format::get(v, i))),
                  wi = splat_number<Block>(-conjugate(Format::get(w_, i)));
      const Block* a = row(i);
      for (Index b = 0; b <= Format::block_of(i); ++b) {
        Block x = a[b];
        add_product(x, vi, w_[b]);
        add_product(x, wi, v[b]);
        u[b] = x;
      }
      const Entry corner = Format::get(u, i);
      diagonal[i] = real(corner);
      if (i == 0) return;
      const Entry alpha = make_reflector(i, u);
      if constexpr (Format::complex) {
        // T is real after row and column i are turned by phase i.
        coupling[i] = root(real_product(alpha, alpha));
        phase = conjugate(direction(alpha, coupling[i])) * phase;
      } else {
        coupling[i] = alpha;
      }
      sweep(i, v, u);
      finish_update(i, u, p_, Format::blocks(i));
      v = u;
    }
  }

  // `fill(group, strip)` writes the strictly lower part of a function of T: strip[j] is column j of
  // the `span` rows of that group. It returns how many of the first columns are zero. `values` is
  // its diagonal.
  template <class Fill>
  void restore(const Fill& fill, const Real* values) {
    constexpr Index kStrips = Format::complex ? 2 : 4;
    const Buffer<Block> space(Format::single ? kStrips * width_ * span : 0);
    // A reflector that ends above a row meets it from one side only.
    for (Index end = width_, count; end > 0; end -= count) {
      if (n > kInterruptibleSize) flush_.suspended(checkpoint);
      const Index in_cache = 26000 / (end * span * Index(sizeof(Block)));
      count = std::min(std::clamp<Index>(in_cache, 1, kStrips), end);
      const Index first = end - count;
      Block* strips[kStrips];
      Index zeros = n;  // columns of all these strips, which the first reflectors leave alone
      for (Index s = 0; s < count; ++s) {
        strips[s] = Format::single ? space + s * width_ * span : row(first + s);
        zeros = std::min(zeros, fill_strip(first + s, fill, strips[s]));
      }
      for (Index s = 0, from = std::max<Index>(2, zeros + 1); s < count; ++s) {
        const Index to = std::max<Index>(from, first_to_reach((first + s) * span));
        reflect_strips<kStrips>(count - s, from, to, strips + s);
        from = to;
        store_strip(first + s, strips[s], values);
      }
    }
    zero(width_, w_);
    const Block* v = zeros_;
    const Index end = goes_by_panels() ? kPanelsFrom + 1 : n;
    for (Index i = 2; i < end; ++i) {
      if (n > kInterruptibleSize) flush_.suspended(checkpoint);
      const Index rows = std::min(Format::blocks(i) * span, n);
      sweep(rows, v, reflector(i));
      finish_update(i, v = reflector(i), p_, Format::blocks(i));
    }
    if (n > 2) sweep(std::min(Format::blocks(end - 1) * span, n), v, zeros_);
    if constexpr (Format::single) {
      if (goes_by_panels()) reflect_by_panels();
    }
  }

 private:
  using Panel = ReflectorPanel<Format>;
  static constexpr int kRows = (kLanes > 2 ? 4 : 2) / (Format::complex ? 2 : 1);
  static constexpr Index kPanelsFrom = 480;  // a multiple of every span; doubles leave 1 MB here

  Block* reflector(Index i) const { return reflectors_ + Format::row_start(i); }
  bool goes_by_panels() const { return Format::single && n > kPanelsFrom + Panel::kDepth; }

  // The first reflector that `restore` applies from both sides to the group that starts at a row.
  Index first_to_reach(Index top) const {
    if (!goes_by_panels() || top < kPanelsFrom) return top + 1;
    return top + 1 - (top - kPanelsFrom) % Panel::kDepth;
  }

  void reflect_by_panels() {
    Panel panel(matrix_, width_, flush_);
    for (Index first = kPanelsFrom + 1; first < n; first += Panel::kDepth) {
      const Index end = std::min(first + Panel::kDepth, n), groups = Format::blocks(end - 1);
      panel.apply(
          groups, int(end - first),
          [&](int k, Block* u) { copy(Format::blocks(first + k), reflector(first + k), u); },
          [&](int k, const Block* u, const Block* p) {
            return finish_update(first + k, u, p, groups), w_;
          });
    }
  }

  // z / |z|, or 1 if z is zero.
  static Entry direction(Entry z, Real modulus) {
    const auto usable = modulus * modulus > Format::tiny;
    Entry unit = (usable ? 1 / larger(modulus, splat<Real>(Format::tiny)) : Real{}) * z;
    real(unit) = usable ? real(unit) : splat<Real>(Scalar(1));
    return unit;
  }

  // Turns the first i entries of u into the reflector that folds them on the last, and returns
  // what that entry becomes.
  Entry make_reflector(Index i, Block* u) {
    const Index end = Format::block_of(i - 1);
    const Entry last = Format::get(u, i - 1);
    u[end] = Format::with(u[end], i - 1, last, true);
    if (Format::block_of(i) > end) u[end + 1] = Block{};
    if (i == 1) {
      u[0] = Block{};
      betas_[1] = Real{};
      return last;
    }
    const Real squares = inner(end + 1, u, u), norm = root(squares);
    Entry alpha;
    Real modulus;
    if constexpr (Format::complex) {
      modulus = root(real_product(last, last));
      alpha = -norm * direction(last, modulus);
    } else {
      modulus = magnitude(last);
      alpha = last > 0 ? -norm : norm;
    }
    const Real half_square = larger(squares + norm * modulus, splat<Real>(Format::tiny));
    betas_[i] = squares > Format::tiny ? reciprocal(half_square) : Real{};
    u[end] = Format::with(u[end], i - 1, last - alpha);
    return alpha;
  }

  [[gnu::always_inline]] static Real inner(Index blocks, const Block* a, const Block* b) {
    V even{}, odd{};
    Index k = blocks % 2;
    if (k) even = real_product(a[0], b[0]);
    for (; k < blocks; k += 2) {
      odd += real_product(a[k], b[k]);
      even += real_product(a[k + 1], b[k + 1]);
    }
    return Format::row_total(even + odd);
  }

  void finish_update(Index i, const Block* u, const Block* p, Index blocks) {
    const V beta = splat<V>(betas_[i]);
    const V along = Scalar(0.5) * beta * splat<V>(inner(blocks, p, u));
    for (Index b = 0; b < blocks; ++b) w_[b] = beta * (p[b] - along * u[b]);
  }

  // On the first `rows` rows: A -= v^H w + w^H v, and then p = u A.
  void sweep(Index rows, const Block* v, const Block* u) {
    if constexpr (Format::single) {
      if (rows < kBandsFrom) return sweep_band(0, rows, v, u, p_);
      in_bands<Format>(flush_, Format::blocks(rows), 1, 4, p_,
                       [&](Index first, Index last, Block* p) {
                         sweep_band(first * span, std::min(last * span, rows), v, u, p);
                       });
    } else {
      Index j = 0;
      if (kRows > 1 && rows % 2) sweep_rows<1>(j++, v, u, p_, nullptr);
      if (kRows > 2 && rows % 4 > 1) sweep_rows<2>(std::exchange(j, j + 2), v, u, p_, nullptr);
      for (; j < rows; j += kRows) sweep_rows<kRows>(j, v, u, p_, nullptr);
    }
  }

  // Adds to the part of p before `top`, and sets the rest.
  void sweep_band(Index top, Index end, const Block* v, const Block* u, Block* p) {
    Block sums[span] = {};  // past the last row they are stale, and meet only zeros of u
    for (; top < end; top += span) {
      p[Format::block_of(top)] = Block{};
      for (Index r = 0; r < span && top + r < end; r += kRows) {
        sweep_rows<kRows>(top + r, v, u, p, sums + r);
      }
      p[Format::block_of(top)] += Format::totals(sums);
    }
  }

  template <int Rows>
  [[gnu::always_inline]] void sweep_rows(Index top, const Block* v, const Block* u, Block* p,
                                         Block* out) {
    const Block* w = w_;
    Block *a[Rows], vj[Rows], wj[Rows], uj[Rows], sums[Rows];
    const Index common = Format::block_of(top);
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r) {
      a[r] = r == 0 ? row(top) : a[r - 1] + common + (Format::single ? 1 : r);
      vj[r] = splat_number<Block>(conjugate(Format::get(v, top + r)));
      wj[r] = splat_number<Block>(conjugate(Format::get(w, top + r)));
      uj[r] = splat_number<Block>(Format::get(u, top + r));
      sums[r] = Block{};
    }
    const auto update = [&](int r, Index b, Block vb, Block wb) RPROX_INLINE {
      Block x = a[r][b];
      subtract_product(x, vj[r], wb);
      subtract_product(x, wj[r], vb);
      return a[r][b] = x;
    };
    for (Index b = 0; b < common; ++b) {
      const Block vb = v[b], wb = w[b], ub = u[b];
      Block pb = p[b];
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) {
        const Block x = update(r, b, vb, wb);
        add_product(pb, uj[r], x);
        add_product(sums[r], ub, conjugate(x));
      }
      p[b] = pb;
    }
    if constexpr (Format::single) {
      const Block vb = v[common], wb = w[common];
      Block pb{};
#pragma GCC unroll 4
      for (int r = 0; r < Rows; ++r) {
        add_product(pb, uj[r], update(r, common, vb, wb));
        out[r] = sums[r];
      }
      p[common] += pb;
    } else {
#pragma GCC unroll 4
      for (int c = 0; c < Rows; ++c) {
#pragma GCC unroll 4
        for (int r = c; r < Rows; ++r) {
          const Block x = update(r, top + c, conjugate(vj[c]), conjugate(wj[c]));
          add_product(sums[c], uj[r], x);
          if (r > c) add_product(sums[r], uj[c], conjugate(x));
        }
        p[top + c] = sums[c];
      }
    }
  }

  template <class Fill>
  Index fill_strip(Index group, const Fill& fill, Block* strip) const {
    const Index zeros = fill(group, parts(strip));
    if constexpr (Format::complex) {
      // Backwards, since complex entries take twice the room.
      for (Index j = (group + 1) * span - 1; j >= 0; --j) {
        const Block phase = splat_number<Block>(conjugate(Format::get(phases_, j)));
        strip[j] = parts(strip)[j] * (phases_[group] * phase);
      }
    }
    return zeros;
  }

  // Each of `count` strips times the reflectors `from` to before `to`.
  template <int Count>
  void reflect_strips(Index count, Index from, Index to, Block* const* given) const {
    if constexpr (Count > 1) {
      if (count < Count) return reflect_strips<Count - 1>(count, from, to, given);
    }
    Block* strips[Count];
    std::copy_n(given, Count, strips);
    if (from >= to) return;
    // Each loop applies one reflector and takes the products with the next.
    constexpr int kChains = Count * kParts<Block> > 2 ? 1 : Count * kParts<Block> > 1 ? 2 : 4;
    const auto entry = [](const Block* u, Index j)
                           RPROX_INLINE { return splat_number<Block>(Format::get(u, j)); };
    Block amounts[Count] = {};
    const Block* v = zeros_;
    for (Index i = from; i <= to; ++i) {
      const Block* u = i < to ? reflector(i) : zeros_;
      const Index length = std::min(i, to - 1);
      Block sums[kChains][Count] = {};
      const auto visit = [&](Index j, Block* sum) RPROX_INLINE {
        const Block last = entry(v, j), next = conjugate(entry(u, j));
#pragma GCC unroll 4
        for (int s = 0; s < Count; ++s) {
          Block x = strips[s][j];
          subtract_product(x, amounts[s], last);
          add_product(sum[s], strips[s][j] = x, next);
        }
      };
      Index j = 0;
      for (; j + kChains <= length; j += kChains) {
#pragma GCC unroll 4
        for (int c = 0; c < kChains; ++c) visit(j + c, sums[c]);
      }
      for (; j < length; ++j) visit(j, sums[0]);
      if (i == to) return;
#pragma GCC unroll 4
      for (int s = 0; s < Count; ++s) {
        for (int c = 1; c < kChains; ++c) sums[0][s] += sums[c][s];
        amounts[s] = splat<V>(betas_[i]) * sums[0][s];
      }
      v = u;
    }
  }

  void store_strip(Index group, Block* strip, const Real* values) const {
    if constexpr (Format::single) {
      for (Index b = 0; b <= group; ++b) {
        Block tile[span];
        copy(span, strip + b * span, tile);
        Format::across(tile, [](V* part) { return transpose_slots(part), V{}; });
        for (Index r = 0, i = group * span; r < span; ++r, ++i) {
          if (b == group) {
            const Entry value = from_real<Entry>(i < n ? values[i] : Real{});
            tile[r] = Format::with(tile[r] + conjugate(strip[i]), i, value);
          }
          row(i)[b] = tile[r];
        }
      }
    } else {
      strip[group] = from_real<Block>(values[group]);
    }
  }

  FlushDenormals flush_;  // entries far from the diagonal of a function of T decay into them
  const Index n, width_;
  const Buffer<Block> blocks_;
  const Buffer<Real> reals_;
  Block *const matrix_, *const reflectors_, *const p_, *const w_, *const zeros_, *const phases_;

 public:
  Real *const diagonal, *const coupling;  // coupling[i] joins i - 1 and i; 0 at both ends

 private:
  Real* const betas_;
};

}  // namespace rprox
