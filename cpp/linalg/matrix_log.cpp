// With A = Q T Q^H, log A = Q log(T) Q^H, and log T ~ (T - I) sum_k w_k (T + s_k I)^-1 once T is
// scaled so that its spectrum lies around 1. The square root is a constant plus such a sum.
//
// Let T have the diagonal d_i, and e_i join i - 1 and i. With u_i = 1 / (d_i + s - e_i^2 u_(i-1))
// and r_i = -e_i u_(i-1), the resolvent G = (T + s I)^-1 has G_ii = u_i + r_(i+1)^2 G_(i+1,i+1) and
// G_(i,j-1) = r_j G_ij for j <= i. Off the diagonal, (T - I) G = -(1 + s) G.

#include "linalg/matrix_log.hpp"

#include "linalg/tridiagonal_form.hpp"

namespace rprox {
namespace {

struct Pole {
  double shift, weight;
};

// For spectra within a factor sqrt(ratio) of 1. Ordered by ratio, and then by falling error.
struct Rule {
  double ratio, error;
  int poles, first;
};

#include "linalg/log_poles.inc"
#include "linalg/root_poles.inc"

constexpr double kLargestFloatRatio = 65536;

struct Approximation {
  const Rule& choose_rule(double ratio, double allowed) const {
    const Rule* rule = rules;
    while (rule->ratio < ratio) ++rule;
    while (rule->error > allowed && rule + 1 < end && rule[1].ratio == rule->ratio) ++rule;
    return *rule;
  }

  const Rule *rules, *end;
  const Pole* poles;
};
constexpr Approximation kLog{kLogRules, std::end(kLogRules), kLogPoles},
    kRoot{kRootRules, std::end(kRootRules), kRootPoles};

// Takes the diagonal less 1, and rescales it and the couplings in place.
template <class Format>
class TridiagonalLog {
 public:
  using V = typename Format::Register;
  using Scalar = typename Format::Scalar;
  using Real = typename Format::Real;

  // Gershgorin bounds the spectrum above. With all couplings made negative, T^-1 is positive, so
  // for any positive x the least x_i / (T^-1 x)_i bounds it below (Collatz and Wielandt).
  TridiagonalLog(Index order, Real* excess, Real* coupling, double largest_ratio)
      : n(order), d(excess), e(coupling), space_(3 * n), values(space_) {
    Real *pivots = space_, *x = pivots + n, *y = x + n;
    Real inverse{}, worst = splat<Real>(Scalar(1));
    for (Index i = 0; i < n; ++i) {
      const Real pivot = (1 + d[i]) - e[i] * e[i] * inverse;
      worst = pivot > 0 ? worst : Real{};
      pivots[i] = inverse = reciprocal(pivot);
      greatest = larger(greatest, 1 + d[i] + magnitude(e[i]) + magnitude(e[i + 1]));
      x[i] = splat<Real>(Scalar(1));
    }
    Real largest{};
    for (int round = 0; round < (n > 24 ? 2 : 1); ++round, std::swap(x, y)) {
      Real carried = largest = Real{};
      for (Index i = 0; i < n; ++i) y[i] = carried = (x[i] + magnitude(e[i]) * carried) * pivots[i];
      for (Index i = n - 1; i >= 0; --i) {
        y[i] = carried = y[i] + (magnitude(e[i + 1]) * pivots[i]) * carried;
        largest = larger(round == 0 ? carried : carried / x[i], largest);
      }
    }
    worst = greatest * largest < Scalar(0.99 * largest_ratio) ? worst : Real{};
    least = worst > 0 ? 1 / largest : Real{};
  }

  // The widest spectrum among the slots that are in order.
  double ratio() const {
    const Real ratios = least > 0 ? greatest / least : Real{};
    if constexpr (Format::single) {
      return ratios;
    } else {
      Scalar widest = 0;
      for (int i = 0; i < kSlots<V>; ++i) widest = std::max(widest, Scalar(ratios[i]));
      return widest;
    }
  }

  // Leaves in `values` the diagonal of that sum for T / centre.
  void expand(const Rule& rule, const Pole* poles) {
    const Scalar half_width = Scalar(std::sqrt(rule.ratio));
    const Real one = splat<Real>(Scalar(1));
    centre = larger(greatest, one / least) <= half_width ? one : root(least * greatest);
    const Real factor = 1 / centre;
    for (Index i = 0; i < n; ++i) {
      d[i] = (d[i] + (1 - centre)) * factor;
      e[i] *= factor;
    }
    m = rule.poles;
    tables_ = Buffer<Real>(2 * (n + 2) * m);
    ratios_ = tables_ + m;
    seeds_ = ratios_ + (n + 2) * m;
    Scalar shifts[kMostPoles], weights[kMostPoles];
    for (Index k = 0; k < m; ++k) {
      shifts[k] = Scalar(1 + poles[rule.first + k].shift);
      weights[k] = Scalar(poles[rule.first + k].weight);
    }
    Real* u = seeds_;
    zero(m, u - m);
    for (Index i = 0; i < n; ++i, u += m) {
      const Real diagonal = d[i], coupling = e[i];
      Real* __restrict r = ratios_ + i * m;
      // Two poles share one division.
      for (Index k = 0; k < m; k += 2) {
        const Real first = -coupling * u[k - m], second = -coupling * u[k + 1 - m];
        const Real a = (diagonal + shifts[k]) + coupling * first,
                   b = (diagonal + shifts[k + 1]) + coupling * second, both = reciprocal(a * b);
        r[k] = first;
        r[k + 1] = second;
        u[k] = both * b;
        u[k + 1] = both * a;
      }
    }
    // The diagonal comes from the product with T - I, where nothing cancels.
    Real below[kMostPoles], next_side{};
    zero(m, below);
    for (Index i = n - 1; i >= 0; --i) {
      const Real* __restrict r = ratios_ + i * m;
      Real* __restrict seed = seeds_ + i * m;
      Real middle{}, side{};
      for (Index k = 0; k < m; ++k) {
        const Real g = weights[k] * seed[k] + below[k], beside = r[k] * g;
        middle += g;
        side += beside;
        below[k] = r[k] * beside;
        seed[k] = -shifts[k] * g;
      }
      values[i] = d[i] * middle + e[i] * side + e[i + 1] * std::exchange(next_side, side);
    }
  }

  // As TridiagonalForm::restore asks. Adds to the squares of the entries.
  Index fill(Index group, V* strip) {
    const Index end = (group + 1) * Format::span;
    zero(end - std::min(end, n) + 1, strip + std::min(end, n) - 1);
    Index k = m % 4 ? 6 : 4;
    if (m == 2) {
      add_poles<2, true>(group, 0, strip);
    } else {
      k == 6 ? add_poles<6, true>(group, 0, strip) : add_poles<4, true>(group, 0, strip);
    }
    for (; k + 8 <= m; k += 8) add_poles<8, false>(group, k, strip);
    if (k < m) add_poles<4, false>(group, k, strip);
    V sum{};
    for (Index j = 0; j + 1 < end; ++j) sum += strip[j] * strip[j];
    off_diagonal_squares += 2 * Format::row_total(sum);
    if (end < 48) return 0;
    // Far from the diagonal the entries sink below the rounding of the rest.
    constexpr Scalar kNegligible = Scalar(0.01) * std::numeric_limits<Scalar>::epsilon();
    const V floor = kNegligible * kNegligible * sum;
    Index zeros = 0;
    for (; zeros + 1 < end && !any(LaneMask(strip[zeros] * strip[zeros] > floor)); ++zeros)
      strip[zeros] = V{};
    return zeros;
  }

 private:
  static constexpr Index kMostPoles = 72;

  template <int Count, bool First>
  [[gnu::always_inline]] void add_poles(Index group, Index first, V* __restrict strip) const {
    const Index top = group * Format::span, stride = m;
    Index j = std::min(top + Format::span, n) - 1;
    const Real *r = ratios_ + j * m + first, *seed = seeds_ + j * m + first;
    V g[Count];
    const auto step = [&]() RPROX_INLINE {
      V even = First ? V{} : strip[j - 1], odd{};
#pragma GCC unroll 4
      for (int k = 0; k < Count; k += 2) {
        g[k] *= r[k];
        g[k + 1] *= r[k + 1];
        even = First && k == 0 ? g[k] : even + g[k];
        odd = k == 0 ? g[k + 1] : odd + g[k + 1];
      }
      strip[--j] = even + odd;
      r -= stride;
    };
    if constexpr (Format::single) {
      for (V& x : g) x = V{};
      while (j >= top && j > 0) {
        const auto here = slot_numbers<V>() == Scalar(j - top);
        for (int k = 0; k < Count; ++k) g[k] = here ? splat<V>(seed[k]) : g[k];
        step();
        seed -= stride;
      }
    } else {
      for (int k = 0; k < Count; ++k) g[k] = seed[k];
    }
    while (j > 0) step();
  }

  const Index n;
  Real *const d, *const e;
  const Buffer<Real> space_;
  Buffer<Real> tables_;
  Real *ratios_ = nullptr, *seeds_ = nullptr;  // r_i and -w (1 + s) G_ii, by row and then by pole
  Index m = 0;

 public:
  Real* const values;
  Real least{}, greatest{}, centre{}, off_diagonal_squares{};
};

// Between the caller's matrices and the triangle, which holds A / unit - I.
template <class Format, class Z>
class Converter {
 public:
  using T = RealOf<Z>;
  using V = typename Format::Register;
  using Block = typename Format::Block;
  static constexpr bool kFloat = sizeof(typename Format::Scalar) == 4;

  Converter(Index order, MatrixLog<Z>* logs, Index count, bool is_graded)
      : n(order), logs_(logs), count_(count) {
    for (Index h = 0; h < 2; ++h) {
      const MatrixLog<Z>& log = logs[h < count ? h : 0];
      T trace{};
      for (Index i = 0; i < n; ++i) trace += real(log.matrix[i * n + i]);
      const T mean = log.shift + trace * (1 / double(n));
      unit_[h] = magnitude(mean - 1.25) < 0.75 ? splat<T>(1.0) : mean;
      // Subtracting the identity must not cost the least entries their digits.
      if (is_graded) unit_[h] = real(log.matrix[0]);
      if (!kFloat || Format::single) break;
    }
  }

  void read(TridiagonalForm<Format>& form) const {
    const T factor = 1.0 / unit_[0];
    if constexpr (Format::single) {
      read_single(form, factor);
    } else {
      const MatrixLog<Z>&low = logs_[0], &high = logs_[count_ - 1];
      const T high_factor = kFloat ? 1.0 / unit_[1] : factor;
      const auto convert = [&](T a, T b) RPROX_INLINE {
        if constexpr (kFloat) {
          return narrow(factor * a, high_factor * b);
        } else {
          return factor * a;
        }
      };
      for (Index i = 0; i < n; ++i) {
        Block* row = form.row(i);
        const Z *a = low.matrix + i * n, *b = high.matrix + i * n;
        for (Index j = 0; j < i; ++j) row[j] = by_parts(convert, a[j], b[j]);
        row[i] = from_real<Block>(convert(real(a[i]) + (low.shift - unit_[0]),
                                          real(b[i]) + (high.shift - unit_[kFloat])));
      }
    }
  }

  // `form` is null if only the norm is wanted.
  void write(const TridiagonalForm<Format>* form, const TridiagonalLog<Format>& log,
             double truncation) const {
    for (Index h = 0; h < count_; ++h) {
      MatrixLog<Z>& out = logs_[h];
      const T offset = logarithm(unit_[h] * widen(log.centre, h));
      T squares = widen(log.off_diagonal_squares, h);
      for (Index i = 0; i < n; ++i) {
        const T value = widen(log.values[i], h) + offset;
        squares += value * value;
      }
      out.norm = root(squares);
      write_matrix(form, log, h, offset, truncation);
    }
  }

  // The root of A is `factor` times that of T / centre, whose sum lacks a constant.
  void write_root(const TridiagonalForm<Format>* form, const TridiagonalLog<Format>& sum,
                  const Rule& rule, MatrixRoot<T>& out) const {
    double constant = 0;
    for (int k = rule.first; k < rule.first + rule.poles; ++k)
      constant += kRootPoles[k].weight / kRootPoles[k].shift;
    out.factor = root(unit_[0] * sum.centre);
    out.trace = T{};
    for (Index i = 0; i < n; ++i) out.trace += out.factor * (sum.values[i] + constant);
    write_matrix(form, sum, 0, splat<T>(constant), rule.error);
  }

 private:
  void write_matrix(const TridiagonalForm<Format>* form, const TridiagonalLog<Format>& log, Index h,
                    T offset, double truncation) const {
    MatrixLog<Z>& out = logs_[h];
    out.least = unit_[h] > 0.0 ? unit_[h] * widen(log.least, h) : T{};
    out.greatest = unit_[h] * widen(log.greatest, h);
    out.truncation = truncation;
    for (Index i = 0; form && i < n; ++i) {
      const Block* row = form->row(i);
      Z* a = out.matrix + i * n;
      if constexpr (Format::single && !Format::complex) {
        std::copy_n(reinterpret_cast<const typename Format::Scalar*>(row), i + 1, a);
      } else {
        for (Index j = 0; j <= i; ++j) {
          a[j] = by_parts([h](auto part) { return widen(part, h); }, Format::get(row, j));
        }
      }
      real(a[i]) += offset;
    }
  }

  void read_single(TridiagonalForm<Format>& form, double factor) const {
    constexpr Index span = Format::span;
    Z* a = logs_->matrix;
    for (Index top = 0; top < n; top += span) {
      for (Index i = top; i < top + span; ++i) {
        Block* row = form.row(i);
        const Index group = Format::block_of(top), end = std::min(top + span, n);
        if (i >= n) {
          zero(group + 1, row);
          continue;
        }
        for (Index j = i + 1; j < end; ++j) a[i * n + j] = conjugate(a[j * n + i]);
        for (Index b = 0; b <= group; ++b) {
          row[b] = load_block(parts(a + i * n + b * span), (end - b * span) * kParts<Z>, factor);
        }
        const double excess = factor * (real(a[i * n + i]) + (logs_->shift - unit_[0]));
        using Entry = typename Format::Entry;
        row[group] = Format::with(row[group], i, from_real<Entry>(RealOf<Entry>(excess)));
      }
    }
  }

  // From at most `available` doubles.
  static Block load_block(const double* from, Index available, double factor) {
    const auto lane = [&](Index k) RPROX_INLINE {
      const Index count = std::clamp<Index>(available - k * kLanes, 0, kLanes);
      return factor * load_first(from + (count > 0 ? k * kLanes : 0), count);
    };
    const auto part = [&](Index k) RPROX_INLINE {
      if constexpr (kFloat) {
        return narrow(lane(2 * k), lane(2 * k + 1));
      } else {
        return lane(k);
      }
    };
    if constexpr (Format::complex) {
      const V first = part(0), second = part(1);
      return {alternate_slots<0>(first, second), alternate_slots<1>(first, second)};
    } else {
      return part(0);
    }
  }

  const Index n;
  MatrixLog<Z>* const logs_;
  const Index count_;
  T unit_[2] = {};
};

template <class V, class Z>
bool take_logs(Index n, MatrixLog<Z>* logs, Index count, double allowed, bool norm_only,
               MatrixRoot<RealOf<Z>>* root = nullptr) {
  const Approximation& function = root ? kRoot : kLog;
  using Format = TriangleFormat<V, kIsComplex<Z>, kWidth<RealOf<Z>> == 1>;
  const Converter<Format, Z> converter(n, logs, count, root != nullptr);
  TridiagonalForm<Format> form(n);
  converter.read(form);
  form.reduce();
  TridiagonalLog<Format> log(n, form.diagonal, form.coupling, function.end[-1].ratio);
  const double ratio = log.ratio();
  if constexpr (std::is_same_v<V, FloatLane>) {
    const bool failed = any(widen(log.least, 0) <= 0.0) || any(widen(log.least, 1) <= 0.0);
    if (failed || ratio > kLargestFloatRatio) return false;
  }
  const Rule& rule = function.choose_rule(ratio, allowed);
  log.expand(rule, function.poles);
  if (norm_only) {
    const Buffer<V> strip(Format::blocks(n) * Format::span);
    for (Index group = 0; group < Format::blocks(n); ++group) log.fill(group, strip);
  } else {
    form.restore([&](Index group, V* strip) { return log.fill(group, strip); }, log.values);
  }
  if constexpr (std::is_same_v<V, Lane> && !kIsComplex<Z>) {
    if (root) return converter.write_root(&form, log, rule, *root), true;
  }
  converter.write(norm_only ? nullptr : &form, log, rule.error);
  return true;
}

}  // namespace

template <class Z>
void matrix_log(Index n, MatrixLog<Z>& log, double allowed, bool norm_only) {
  take_logs<Lane>(n, &log, 1, allowed, norm_only);
}

template <class Z>
bool rough_matrix_log(Index n, MatrixLog<Z>* logs, Index count, double allowed) {
  return take_logs<FloatLane>(n, logs, count, allowed, false);
}

template <class T>
void matrix_root(Index n, MatrixRoot<T>& root) {
  take_logs<Lane, T>(n, &root, 1, 0, false, &root);
}
template void matrix_root(Index, MatrixRoot<double>&);
template void matrix_root(Index, MatrixRoot<Lane>&);

#define RPROX_LOGS(Z)                                           \
  template void matrix_log(Index, MatrixLog<Z>&, double, bool); \
  template bool rough_matrix_log(Index, MatrixLog<Z>*, Index, double);
RPROX_LOGS(double)
RPROX_LOGS(Lane)
RPROX_LOGS(Complex<double>)
RPROX_LOGS(Complex<Lane>)

}  // namespace rprox
