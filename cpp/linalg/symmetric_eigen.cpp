// Householder reduction and implicit QL, free of data-dependent branches inside a sweep so that
// every slot of a Lane can hold a different matrix.

#include "linalg/symmetric_eigen.hpp"

#include "linalg/cholesky.hpp"
#include "runtime/buffer.hpp"

namespace rprox {
namespace {

// Relative to a matrix scaled to norm 1. Squares below kTiny count as zero, which also keeps
// denormals out of the arithmetic.
constexpr double kNegligible = kEpsilon;
constexpr double kTiny = 1e-200;

template <class T>
inline T normalise(Index n, T* a) {
  T largest{};
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j <= i; ++j) largest = larger(magnitude(a[i * n + j]), largest);
  }
  largest = larger(largest, splat<T>(1e-300));
  const T factor = 1.0 / largest;
  for (Index i = 0; i < n; ++i) scale(i + 1, factor, a + i * n, a + i * n);
  return largest;
}

// Calls body(read, write) over rows of n entries, a Lane at a time: one entry of several
// matrices, or several entries of one.
template <class T, class Body>
[[gnu::always_inline]] inline void along_rows(Index n, const Body& body) {
  if constexpr (kWidth<T> == 1) {
    for_lanes(n, [&](auto read, Index at, Index slots) RPROX_INLINE {
      body(read, [=](double* row, Lane x) {
        slots == kLanes ? store(row + at, x) : store_first(row + at, x, slots);
      });
    });
  } else {
    for (Index at = 0; at < n; ++at) {
      body([=](const Lane* row) { return row[at]; }, [=](Lane* row, Lane x) { row[at] = x; });
    }
  }
}

// Completes a sum that was taken with along_rows.
template <class T>
T row_total(Lane sum) {
  if constexpr (kWidth<T> == 1) {
    return total(sum);
  } else {
    return sum;
  }
}

// p = A v for the leading size x size block of a matrix stored in its lower half.
template <class T>
void symmetric_product(Index n, Index size, const T* a, const T* v, T* p) {
  // Two rows at a time halve the traffic on p and hide the latency of the sums.
  if (size % 2) p[0] = a[0] * v[0];
  for (Index j = size % 2; j < size; j += 2) {
    const T *upper = a + j * n, *lower = upper + n, first = v[j], second = v[j + 1];
    Lane upper_sum{}, lower_sum{};
    along_rows<T>(j, [&](auto read, auto write) RPROX_INLINE {
      const Lane x = read(upper), y = read(lower), weight = read(v);
      upper_sum += x * weight;
      lower_sum += y * weight;
      write(p, read(p) + x * first + y * second);
    });
    p[j] = row_total<T>(upper_sum) + upper[j] * first + lower[j] * second;
    p[j + 1] = row_total<T>(lower_sum) + lower[j] * first + lower[j + 1] * second;
  }
}

// Leaves reflector i, I - betas[i] v v^T, in row i of a. off[i] couples rows i and i + 1.
template <class T>
void tridiagonalise(Index n, T* a, T* diagonal, T* off, T* betas, T* __restrict p) {
  for (Index i = n - 1; i >= 2; --i) {
    if (n > kInterruptibleSize) checkpoint();
    T* v = a + i * n;
    const T last = v[i - 1], squares = dot(i, v, v), norm = root(squares);
    const T alpha = last > 0.0 ? -norm : norm;
    const T beta = squares > kTiny ? 1.0 / larger(squares - alpha * last, splat<T>(kTiny)) : T{};
    v[i - 1] = last - alpha;
    off[i - 1] = alpha;
    betas[i] = beta;
    symmetric_product(n, i, a, v, p);
    const T along = 0.5 * beta * dot(i, v, p);
    for (Index k = 0; k < i; ++k) p[k] = beta * (p[k] - along * v[k]);
    for (Index j = 0; j < i; ++j) {
      T* __restrict row = a + j * n;
      const T vj = v[j], pj = p[j];
      along_rows<T>(j + 1, [&](auto read, auto write) RPROX_INLINE {
        write(row, read(row) - vj * read(p) - pj * read(v));
      });
    }
  }
  if (n > 1) off[0] = a[n];
  off[n - 1] = T{};
  for (Index i = 0; i < n; ++i) diagonal[i] = a[i * n + i];
}

// Scales to eigenvalues of at most 1, so that a coupling above kNegligible can still move them.
template <class T>
T normalise_tridiagonal(Index n, T* diagonal, T* off) {
  T bound = splat<T>(1.0), above{};
  for (Index i = 0; i < n; ++i) {
    bound =
        larger(magnitude(diagonal[i]) + magnitude(off[i]) + std::exchange(above, magnitude(off[i])),
               bound);
  }
  scale(n, 1.0 / bound, diagonal, diagonal);
  scale(n, 1.0 / bound, off, off);
  return bound;
}

// Rows of the identity go through all reflectors a few at a time, and stay in cache meanwhile.
template <int Rows, class T>
void reflect_rows(Index n, const T* a, const T* betas, Index top, T* z, Index stride) {
  if (n > kInterruptibleSize) checkpoint();
  z += top * stride;
  zero(Rows * stride, z);
  for (int j = 0; j < Rows; ++j) z[j * stride + top + j] = splat<T>(1.0);
  for (Index i = std::max<Index>(2, top + 1); i < n; ++i) {
    const T* v = a + i * n;
    Lane sums[Rows];
    for (Lane& sum : sums) sum = Lane{};
    along_rows<T>(i, [&](auto read, auto) RPROX_INLINE {
      for (int j = 0; j < Rows; ++j) sums[j] += read(z + j * stride) * read(v);
    });
    for (Lane& sum : sums) sum = splat<Lane>(betas[i] * row_total<T>(sum));
    along_rows<T>(i, [&](auto read, auto write) RPROX_INLINE {
      const Lane entry = read(v);
      for (int j = 0; j < Rows; ++j) write(z + j * stride, read(z + j * stride) - sums[j] * entry);
    });
  }
}

template <class T>
void accumulate_reflectors(Index n, const T* a, const T* betas, T* z, Index stride) {
  Index top = 0;
  for (; top + 4 <= n; top += 4) reflect_rows<4>(n, a, betas, top, z, stride);
  for (; top < n; ++top) reflect_rows<1>(n, a, betas, top, z, stride);
}

// Records the rotations of several sweeps and applies them a few columns at a time, which keeps
// those columns in cache and the row that two rotations share in registers.
template <class T>
class Rotations {
 public:
  Rotations(Index n, T* z, Index stride)
      : z_(reinterpret_cast<double*>(z)),
        columns_(stride * kWidth<T> / kLanes),
        entries_(2 * n * kMostSweeps),
        end_(entries_) {}

  T* begin_sweep(Index top, Index bottom) {
    if (sweeps_ == kMostSweeps) apply();
    tops_[sweeps_] = top;
    bottoms_[sweeps_++] = bottom;
    return std::exchange(end_, end_ + 2 * (bottom - top));
  }

  void apply() {
    Index column = 0;
    for (; column + 4 <= columns_; column += 4) apply_to<4>(column);
    if (columns_ - column == 3) apply_to<3>(column);
    if (columns_ - column == 2) apply_to<2>(column);
    if (columns_ - column == 1) apply_to<1>(column);
    sweeps_ = 0;
    end_ = entries_;
  }

 private:
  static constexpr int kMostSweeps = 6;

  template <int Count>
  void apply_to(Index column) const {
    const T* entry = entries_;
    const Index stride = columns_ * kLanes;
    for (int sweep = 0; sweep < sweeps_; ++sweep) {
      double* row = z_ + bottoms_[sweep] * stride + column * kLanes;
      Lane carried[Count];
      for (int k = 0; k < Count; ++k) carried[k] = load(row + k * kLanes);
      for (Index left = bottoms_[sweep] - tops_[sweep]; left > 0; --left, row -= stride) {
        const Lane c = splat<Lane>(*entry++), s = splat<Lane>(*entry++);
#pragma GCC unroll 4
        for (int k = 0; k < Count; ++k) {
          const Lane above = load(row - stride + k * kLanes);
          store(row + k * kLanes, s * above + c * carried[k]);
          carried[k] = c * above - s * carried[k];
        }
      }
      for (int k = 0; k < Count; ++k) store(row + k * kLanes, carried[k]);
    }
  }

  double* z_;
  Index columns_;
  Buffer<T> entries_;
  T* end_;
  Index tops_[kMostSweeps], bottoms_[kMostSweeps];
  int sweeps_ = 0;
};

// Wilkinson's shift for the first unreduced block of each slot, so slots advance independently.
template <class T>
T wilkinson_shift(Index top, Index bottom, const T* d, const T* e) {
  T first = d[top], second = d[top + 1], coupling = e[top];
  for (Index i = top + 1; i < bottom; ++i) {
    const auto searching = magnitude(coupling) <= kNegligible;
    if (!any(searching)) break;
    first = searching ? d[i] : first;
    second = searching ? d[i + 1] : second;
    coupling = searching ? e[i] : coupling;
  }
  const T half = 0.5 * (second - first), square = coupling * coupling;
  const T radius = root(half * half + square + kTiny);
  return first - square / (half < 0.0 ? half - radius : half + radius);
}

// One QL sweep over rows top..bottom. A slot restarts its chase at each negligible coupling, so
// a slot that has converged is left exactly as it is.
template <class T>
void sweep(Index top, Index bottom, T* d, T* e, T* rotations) {
  const T shift = wilkinson_shift(top, bottom, d, e), one = splat<T>(1.0);
  T g = d[bottom] - shift, s = one, c = one, p{}, coupled_below{};
  for (Index i = bottom - 1; i >= top; --i) {
    const auto coupled = magnitude(e[i]) > kNegligible;
    const T coupling = coupled ? e[i] : T{};
    const T f = s * coupling, b = c * coupling, squares = f * f + g * g;
    const auto rotate = (coupled ? squares : T{}) > kTiny;
    const T reciprocal = inverse_root(squares + kTiny * kEpsilon * kEpsilon);
    e[i + 1] = coupled_below * (rotate ? squares * reciprocal : g);
    s = rotate ? f * reciprocal : T{};
    c = rotate ? g * reciprocal : one;
    const T below = d[i + 1] - p, r = (d[i] - below) * s + (2.0 * b) * c;
    p = s * r;
    d[i + 1] = below + p;
    if (rotations) {
      *rotations++ = c;
      *rotations++ = s;
    }
    g = coupled ? c * r - b : d[i] - shift;
    s = coupled ? s : one;
    coupled_below = coupled ? one : T{};
  }
  d[top] -= p;
  e[top] = coupled_below * g;
}

template <class T>
void diagonalise(Index n, T* d, T* e, Rotations<T>* rotations) {
  const auto coupled = [&](Index i) { return magnitude(e[i]) > kNegligible; };
  Index top = 0, bottom = n - 1;
  for (Index budget = 30 * n; budget > 0; --budget) {
    if (n > kInterruptibleSize) checkpoint();
    while (top < bottom && !any(coupled(top))) ++top;
    while (top < bottom && !any(coupled(bottom - 1))) --bottom;
    if (top == bottom) return;
    sweep(top, bottom, d, e, rotations ? rotations->begin_sweep(top, bottom) : nullptr);
  }
  for (Index i = top; i < bottom; ++i) d[i] = coupled(i) ? splat<T>(kNaN) : d[i];
}

// Diffusion tensors. At this size everything fits in registers, and cyclic Jacobi rotations need
// none of the bookkeeping above.
template <class T>
void jacobi_3x3(const T* a, T* values, T* vectors) {
  const T one = splat<T>(1.0);
  T d[3] = {a[0], a[4], a[8]}, off[3] = {a[7], a[6], a[3]};  // off[k] couples the other two
  T z[3][3] = {{one, T{}, T{}}, {T{}, one, T{}}, {T{}, T{}, one}};
  const auto largest_coupling = [&] {
    return larger(larger(magnitude(off[0]), magnitude(off[1])), magnitude(off[2]));
  };
  for (int sweep = 0; sweep < 20 && any(largest_coupling() > kNegligible); ++sweep) {
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
      const int p = (k + 1) % 3, q = (k + 2) % 3;
      const auto coupled = magnitude(off[k]) > kNegligible;
      const T coupling = coupled ? off[k] : T{}, half = 0.5 * (d[q] - d[p]);
      // From the cosine and sine of twice the angle.
      const T scaling = 0.5 * inverse_root(half * half + (coupling * coupling + kTiny));
      const T cosine_squared = 0.5 + magnitude(half) * scaling,
              secant = inverse_root(cosine_squared);
      const T c = coupled ? cosine_squared * secant : one;
      const T s = (half < 0.0 ? -coupling : coupling) * scaling * secant;
      const T transfer = s * secant * coupling;
      d[p] -= transfer;
      d[q] += transfer;
      off[k] = T{};
      off[q] = c * off[q] - s * std::exchange(off[p], s * off[q] + c * off[p]);
      for (int j = 0; j < 3; ++j)
        z[p][j] = c * z[p][j] - s * std::exchange(z[q][j], s * z[p][j] + c * z[q][j]);
    }
  }
  for (int i = 0; i < 3; ++i) {
    values[i] =
        largest_coupling() <= kNegligible ? d[i] + 0.0 * (a[3] + a[6] + a[7]) : splat<T>(kNaN);
    for (int j = 0; vectors && j < 3; ++j) vectors[3 * i + j] = z[i][j];
  }
}

}  // namespace

template <class T>
void symmetric_eigen(Index n, T* a, T* values, T* vectors) {
  if (n == 3) {
    const T norm = normalise(3, a);
    jacobi_3x3(a, values, vectors);
    return scale(3, norm, values, values);
  }
  const Buffer<T> work(3 * n);
  T *off = work, *betas = work + n;
  T norm = normalise(n, a);
  tridiagonalise(n, a, values, off, betas, work + 2 * n);
  norm *= normalise_tridiagonal(n, values, off);
  if (vectors) {
    // Rotations act on whole Lanes, so the rows of a single matrix are padded. Rows a large
    // power of two apart would share a few cache sets.
    Index stride = kWidth<T> == 1 ? divide_up(n, kLanes) * kLanes : n;
    if (kWidth<T> == 1 && stride % 64 == 0) stride += 8;
    const Buffer<T> padded(stride == n ? 0 : n * stride);
    T* z = stride == n ? vectors : padded.data();
    accumulate_reflectors(n, a, betas, z, stride);
    Rotations<T> rotations(n, z, stride);
    diagonalise(n, values, off, &rotations);
    rotations.apply();
    if (z != vectors) {
      for (Index i = 0; i < n; ++i) copy(n, z + i * stride, vectors + i * n);
    }
  } else {
    diagonalise<T>(n, values, off, nullptr);
  }
  scale(n, norm, values, values);
}

template void symmetric_eigen(Index, double*, double*, double*);
template void symmetric_eigen(Index, Lane*, Lane*, Lane*);

}  // namespace rprox
