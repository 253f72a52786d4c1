#include "manifolds/spd/matrix_functions.hpp"

#include "linalg/symmetric_eigen.hpp"
#include "manifolds/spd/spectrum.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

// Calls body(T{}, layout, first, used) on all threads. `products` is the cost in matrix products.
template <class Body>
void over_matrices(Index n, Index count, double products, const Body& body) {
  const RealLayout layout{AnyMatrixSize<false>(n)};
  const double cost = 50 + products * double(n * n) * (2 + 0.06 * double(n));
  Chunks(count, cost, layout.use_lanes(kLanes) ? kLanes : 1)
      .run([&](Index, Index begin, Index items) {
        layout.in_packs(items, [&](auto lane, Index first, Index used) {
          body(lane, layout, begin + first, used);
        });
      });
}

template <class T>
T read_slots(const double* from, Index stride, Index used) {
  T x{};
  for (Index i = 0; i < kWidth<T>; ++i) set_slot(x, i, from[i < used ? i * stride : 0]);
  return x;
}

template <class T>
void write_slots(T x, double* to, Index stride, Index used) {
  for (Index i = 0; i < used; ++i) to[i * stride] = slot(x, i);
}

template <class T>
struct SpectrumPack {
  SpectrumPack(MatrixFunction function, const RealLayout& layout, Spectra all, Index first,
               Index used)
      : vectors(layout.area),
        values(all.n),
        parameter(read_slots<T>(all.parameters + first, 1, used)) {
    layout.read_raw<T>({all.vectors + first * layout.area, layout.area}, used, vectors);
    for (Index i = 0; i < all.n; ++i) {
      values[i] = read_slots<T>(all.values + first * all.n + i, all.n, used);
      if (function == MatrixFunction::log || function == MatrixFunction::power)
        values[i] = logarithm(values[i]);
    }
  }

  const Buffer<T> vectors, values;  // of a log or a power, their logarithms
  const T parameter;
};

}  // namespace

void decompose(Index n, Index count, const double* matrices, double* values, double* vectors,
               double* asymmetries) {
  const Index area = n * n;
  over_matrices(n, count, 8, [&](auto lane, const RealLayout& layout, Index first, Index used) {
    using T = decltype(lane);
    const Buffer<T> a(area), z(area), own(n);
    layout.read_raw<T>({matrices + first * area, area}, used, a);
    T gap{}, probe{};
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) {
        const T difference = a[i * n + j] - a[j * n + i];
        gap = larger(gap, magnitude(difference));
        probe += 0.0 * difference;
        a[i * n + j] -= 0.5 * difference;
      }
    }
    symmetric_eigen<T>(n, a, own, z);
    write_slots(gap + probe, asymmetries + first, 1, used);
    for (Index i = 0; i < n; ++i) write_slots(own[i], values + first * n + i, n, used);
    layout.write_raw(z.data(), used, vectors + first * area, area);
  });
}

void apply_function(MatrixFunction function, Spectra spectra, double* out) {
  const Index n = spectra.n, area = n * n;
  over_matrices(n, spectra.count, 1,
                [&](auto lane, const RealLayout& layout, Index first, Index used) {
                  using T = decltype(lane);
                  const SpectrumPack<T> pack(function, layout, spectra, first, used);
                  for (T* value = pack.values; value < pack.values + n; ++value) {
                    if (function == MatrixFunction::exp) *value = exponential(*value);
                    if (function == MatrixFunction::power)
                      *value = exponential(pack.parameter * *value);
                    if (function == MatrixFunction::clip) *value = larger(*value, pack.parameter);
                  }
                  const Buffer<T> a(area), work(area);
                  assemble<T>(n, pack.vectors, pack.values, work, a);
                  layout.write(a.data(), used, out + first * area, area);
                });
}

void pull_back_function(MatrixFunction function, Spectra spectra, const double* gradients,
                        double* out, double* of_parameters) {
  const Index n = spectra.n, area = n * n;
  over_matrices(
      n, spectra.count, 3, [&](auto lane, const RealLayout& layout, Index first, Index used) {
        using T = decltype(lane);
        const SpectrumPack<T> pack(function, layout, spectra, first, used);
        const Buffer<T> a = layout.read<T>({gradients + first * area, area}, used);
        const T *l = pack.values, t = pack.parameter, one = splat<T>(1.0);
        const bool clips = function == MatrixFunction::clip;
        const HalfExponentials<T> e(clips ? 0 : n, l, one),
            power(function == MatrixFunction::power ? n : 0, l, t);
        T slope{};
        in_eigenbasis(n, pack.vectors.data(), a.data(), a.data(), [&](Index i, Index j, T entry) {
          if (clips) {
            if (i == j) slope += l[i] < t ? entry : T{};
            const T high = larger(l[i], l[j]), low = smaller(l[i], l[j]);
            const T share = (high - t) / (high > low ? high - low : one);
            return low >= t ? entry : high > t ? entry * share : T{};
          }
          if (function == MatrixFunction::exp) return entry * e.up(i) * e.up(j) * e.sinhc(i, j);
          const T of_log = e.down(i) * e.down(j) / e.sinhc(i, j);
          if (function == MatrixFunction::log) return entry * of_log;
          entry *= power.up(i) * power.up(j);
          if (i == j) slope += entry * l[i];
          return entry * t * power.sinhc(i, j) * of_log;
        });
        write_slots(slope, of_parameters + first, 1, used);
        layout.write(a.data(), used, out + first * area, area);
      });
}

}  // namespace rprox
