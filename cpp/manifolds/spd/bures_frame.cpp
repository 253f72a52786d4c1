#include "manifolds/spd/bures_frame.hpp"

#include "linalg/cholesky.hpp"
#include "linalg/level1.hpp"
#include "linalg/symmetric_eigen.hpp"

namespace rprox {
namespace {

constexpr struct {
  double least_variance = 1e-40;  // of the trace; fourth powers of what is left do not underflow
  double null_root = 1e-13;       // of the least root that does not vanish
  int most_sweeps = 30;
  double close = 0.1;        // of that least root; within it, a step is small in every direction
  double overshoot = 1e-8;   // of the size; a step may pass the edge of the cone by that much
  double null_block = 1e-6;  // of the size or the vector, which covers the root of rounding
  double transport_step = 0.04;  // the relative change of the factor, in one Runge-Kutta step
  double shortest_transport_step = 1e-3;
} kBures;

double trace_of(Index n, const double* a) {
  double sum = 0;
  for (Index i = 0; i < n; ++i) sum += a[i * (n + 1)];
  return sum;
}

// Cholesky's method with pivots, whose choice the units of the channels do not change. Writes rows
// r with a = sum r r^T, and returns their number. The other rows are zero.
Index factor_by_rows(Index n, const double* a, Index most, double least, double* rows) {
  const Vector rest(n);
  const auto variance = [&](Index i) { return a[i * (n + 1)]; };
  for (Index i = 0; i < n; ++i) rest[i] = variance(i);
  zero(most * n, rows);
  for (Index k = 0; k < most; ++k) {
    if (n > kInterruptibleSize) checkpoint();
    Index pivot = -1;
    double best = negligible_variance(n);
    for (Index i = 0; i < n; ++i) {
      if (rest[i] > least && rest[i] > best * variance(i)) best = rest[i] / variance(i), pivot = i;
    }
    if (pivot < 0) return k;
    double* row = rows + k * n;
    for (Index i = 0; i < n; ++i) row[i] = 0.5 * (a[pivot * n + i] + a[i * n + pivot]);
    for (Index j = 0; j < k; ++j) add_scaled(n, -rows[j * n + pivot], rows + j * n, row);
    const double inverse = 1 / std::sqrt(rest[pivot]);
    for (Index i = 0; i < n; ++i) {
      // Rounding may have left the matrix slightly indefinite.
      const double bound = std::sqrt(std::max(rest[i] + negligible_variance(n) * variance(i), 0.0));
      row[i] = std::clamp(inverse * row[i], -bound, bound);
      rest[i] -= row[i] * row[i];
    }
    rest[pivot] = -kInfinity;
  }
  return most;
}

// Turns the first `count` rows among themselves, until they are orthogonal once their entries are
// weighted. Returns the weighted rows.
Vector orthogonalize(Index n, Index count, const double* weights, double* rows) {
  Vector images(n * n);
  const auto weigh = [&] {
    for (Index k = 0; k < n * n; k += n) {
      for (Index i = 0; i < n; ++i) images[k + i] = weights[i] * rows[k + i];
    }
  };
  weigh();
  if (count < 2) return images;
  const Vector gram(count * count), values(count), turn(count * count);
  multiply_rectangular(count, count, n, plain<double>(images, n), adjoint<double>(images, n), gram,
                       kLowerHalfOnly);
  symmetric_eigen<double>(count, gram, values, turn);
  multiply_rectangular(count, n, count, plain<double>(turn, count), plain(rows, n), images);
  copy<double>(count * n, images, rows);
  weigh();
  for (int sweep = 0; sweep < kBures.most_sweeps && orthogonalize_pairs(n, images, rows); ++sweep)
    checkpoint();
  return images;
}

Vector product(Index n, View<double> a, View<double> b) {
  Vector c(n * n);
  multiply(n, a, b, c.data());
  return c;
}

}  // namespace

BuresFrame::BuresFrame(Index order, const double* x)
    : n(order), x_(n * n), axes_(n * n), means_(n * n), roots_(n, 1.0) {
  copy(n * n, x, x_.data());
  symmetrise(n, x_.data());
  const double trace = trace_of(n, x_);
  size = std::sqrt(trace);
  rank = factor_by_rows(n, x_, n, kBures.least_variance * trace, axes_);
  scale<double>(rank * n, 1 / size, axes_, axes_);
  orthogonalize(n, rank, roots_, axes_);
  least_root_ = rank > 0 ? size : 1;
  for (Index k = 0; k < rank; ++k) {
    const double root = length(n, axes_ + k * n);
    scale<double>(n, 1 / root, axes_ + k * n, axes_ + k * n);
    least_root_ = std::min(least_root_, roots_[k] = size * root);
  }
  if (rank < n) {
    // The factor of a projection has orthonormal rows.
    const Vector rest = product(n, adjoint<double>(axes_, n), plain<double>(axes_, n));
    scale<double>(n * n, -1, rest, rest);
    for (Index i = 0; i < n; ++i) rest[i * (n + 1)] += 1;
    factor_by_rows(n, rest, n - rank, 0.1 / double(n), axes_ + rank * n);
    std::fill_n(roots_ + rank, n - rank, kBures.null_root * least_root_);
  }
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j)
      means_[i * n + j] = std::sqrt(0.5 * (roots_[i] * roots_[i] + roots_[j] * roots_[j]));
  }
}

Vector BuresFrame::to_eigenbasis(const double* a) const {
  Vector own(n * n), work(n * n);
  copy(n * n, a, own.data());
  symmetrise(n, own.data());
  congruence<double, double>(n, plain<double>(axes_, n), own, work, own);
  mirror_lower(n, own.data());
  return own;
}

void BuresFrame::from_eigenbasis(const double* a, double* out) const {
  congruence<double, double>(n, adjoint<double>(axes_, n), a, Vector(n * n), out);
  mirror_lower(n, out);
}

double BuresFrame::null_norm(const double* a) const {
  double norm = 0;
  for (Index i = rank; i < n; ++i) norm = std::hypot(norm, length(n - rank, a + i * n + rank));
  return norm;
}

// From the eigenbasis, where the null block is dropped.
template <class Entry>
void BuresFrame::scale_entries(const double* a, double* out, const Entry& entry) const {
  const Vector scaled(n * n);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j)
      scaled[i * n + j] = std::min(i, j) < rank ? entry(a[i * n + j], mean_root(i, j)) : 0;
  }
  from_eigenbasis(scaled, out);
}

void BuresFrame::to_frame(const double* ambient, double* out) const {
  const Vector v = to_eigenbasis(ambient);
  scale_entries(v, out, [](double entry, double root) { return entry / (2 * root); });
  if (null_norm(v) > kBures.null_block * length(n * n, v) + negligible_variance(n) * size * size)
    std::fill_n(out, n * n, kNaN);
}

void BuresFrame::from_frame(const double* w, double* out) const {
  const Vector own = to_eigenbasis(w);
  scale_entries(own, out, [](double entry, double root) { return entry * (2 * root); });
  if (null_norm(own) > kBures.null_block * (size + length(n * n, own)))
    std::fill_n(out, n * n, kNaN);
}

void BuresFrame::from_generator(const double* s, double* out) const {
  scale_entries(to_eigenbasis(s), out, [](double entry, double root) { return entry * root; });
}

void BuresFrame::drop_null_block(double variance, double* w) const {
  if (rank == n) return;
  const Vector own = to_eigenbasis(w);
  if (null_norm(own) <= std::sqrt(variance))
    scale_entries(own, w, [](double entry, double) { return entry; });
}

// H, from W in the eigenbasis.
Vector BuresFrame::factor_move(const double* w) const {
  Vector h(n * n);
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j) h[i * n + j] = share(i, j) * w[i * n + j];
  }
  return h;
}

// An `error` of W changes S by that over the roots.
bool BuresFrame::is_above(const double* w, double margin, double error) const {
  const Index r = rank;
  const Vector s(r * r), l(r * r), inverse(r * r);
  for (Index i = 0; i < r; ++i) {
    for (Index j = 0; j < r; ++j) s[i * r + j] = w[i * n + j] / mean_root(i, j);
    s[i * r + i] += margin + error / roots_[i];
  }
  cholesky_with_inverse<double>(r, s, l, inverse);
  return all_finite(r * r, inverse);
}

bool BuresFrame::has_generator_above(const double* w, double margin) const {
  return is_above(to_eigenbasis(w), margin, 0);
}

void BuresFrame::exp(const double* w, double* out) const {
  const Vector own = to_eigenbasis(w), h = factor_move(own);
  const double way = length(n * n, own);
  if (way < kBures.close * std::min(least_root_, size)) {
    // A short step is added to A, which keeps the digits of both.
    const Vector change = product(n, plain<double>(h, n), adjoint<double>(h, n));
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < n; ++j)
        change[i * n + j] += h[i * n + j] * true_root(j) + h[j * n + i] * true_root(i);
    }
    from_eigenbasis(change, out);
    add_scaled<double>(n * n, 1, x_, out);
    bool has_variances = true;
    for (Index i = 0; i < n; ++i) has_variances &= out[i * (n + 1)] > 0.5 * x_[i * (n + 1)];
    if (has_variances) return;
  }
  if (!is_above(own, 1, kBures.overshoot * (size + way)))
    return void(std::fill_n(out, n * n, kNaN));
  for (Index i = 0; i < rank; ++i) h[i * (n + 1)] += roots_[i];
  const Vector factor = product(n, adjoint<double>(axes_, n), plain<double>(h, n));
  multiply(n, plain<double>(factor, n), adjoint<double>(factor, n), out, kLowerHalfOnly);
  mirror_lower(n, out);
}

// With y = sum r r^T, and the vectors L r made orthogonal, the factor of y that is nearest to L is
// the sum of r (L r)^T / |L r|.
void BuresFrame::log(const double* y, double* out) const {
  const double trace = trace_of(n, y), unit = std::sqrt(trace);
  const Vector given(n * n), weights(n);
  const Index count = factor_by_rows(n, y, n, kBures.least_variance * trace, given);
  scale<double>(count * n, 1 / unit, given, given);
  scale<double>(n, 1 / std::max(size, least_root_), roots_, weights);
  const Vector rows = product(n, plain<double>(given, n), adjoint<double>(axes_, n)),
               images = orthogonalize(n, count, weights, rows);
  for (double* image = images; image < images + count * n; image += n)
    scale(n, unit / length(n, image), image, image);
  const Vector h = product(n, adjoint<double>(rows, n), plain<double>(images, n)), w(n * n);
  for (Index i = 0; i < rank; ++i) h[i * (n + 1)] -= roots_[i];
  for (Index i = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j)
      w[i * n + j] = 0.5 * (share(i, j) * h[i * n + j] + share(j, i) * h[j * n + i]);
  }
  if (std::equal(y, y + n * n, x_.data())) return zero(n * n, out);
  if (length(n * n, w) < kBures.close * least_root_) keep_digits(y, count <= rank, w);
  from_eigenbasis(w, out);
}

// The ambient vector is y - A - H H^T. Close to A, the error of H hardly matters in it.
void BuresFrame::keep_digits(const double* y, bool has_no_null_block, double* w) const {
  const Vector h = factor_move(w), difference(n * n),
               square = product(n, plain<double>(h, n), adjoint<double>(h, n));
  combine(n * n, 1, y, -1, x_, difference);
  const Vector v = to_eigenbasis(difference);
  for (Index i = 0, k = 0; i < n; ++i) {
    for (Index j = 0; j < n; ++j, ++k) {
      if (std::min(i, j) < rank) {
        w[k] = (v[k] - square[k]) / (2 * mean_root(i, j));
      } else if (has_no_null_block) {
        w[k] = 0;
      }
    }
  }
}

// Along the factors Y = L + t H, a parallel vector X changes by Y O. The skew matrix O solves
// Y^T Y O + O Y^T Y = X^T H - H^T X, and there is no closed form for the integral.
void BuresFrame::transport(const double* w, Index count, const double* v, const BuresFrame& end,
                           double* out) const {
  const Index area = n * n, all = count * area;
  const Vector h = factor_move(to_eigenbasis(w)), x(all), trial(all), slope(all), sum(all);
  for (Index k = 0; k < all; k += area)
    copy<double>(area, factor_move(to_eigenbasis(v + k)), x + k);

  // Y and H at some time, times the eigenvectors of Y^T Y.
  struct Station {
    std::unique_ptr<BuresFrame> gram;
    Vector y, h;
  };
  const auto factor_at = [&](double t) {
    Vector y(area);
    scale<double>(area, t, h, y);
    for (Index i = 0; i < rank; ++i) y[i * (n + 1)] += roots_[i];
    return y;
  };
  const auto station_at = [&](double t) {
    const Vector y = factor_at(t);
    auto gram =
        std::make_unique<BuresFrame>(n, product(n, adjoint<double>(y, n), plain<double>(y, n)));
    const View<double> turn = adjoint(gram->axes(), n);
    return Station{std::move(gram), product(n, plain<double>(y, n), turn),
                   product(n, plain<double>(h, n), turn)};
  };
  const auto find_slope = [&](const Station& at, const double* of) {
    const BuresFrame& gram = *at.gram;
    for (Index k = 0; k < all; k += area) {
      const Vector turned = product(n, plain(of + k, n), adjoint(gram.axes(), n)),
                   cross = product(n, adjoint<double>(turned, n), plain<double>(at.h, n));
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < n; ++j) {
          const double root = gram.mean_root(i, j), skew = cross[i * n + j] - cross[j * n + i];
          turned[i * n + j] = std::min(i, j) < gram.rank ? skew / (2 * root) / root : 0;
        }
      }
      const Vector change = product(n, plain<double>(at.y, n), plain<double>(turned, n));
      multiply(n, plain<double>(change, n), plain(gram.axes(), n), slope + k);
    }
  };

  Station here = station_at(0);
  for (double t = 0; t < 1;) {
    checkpoint();
    double rate = 0;
    for (Index j = 0; j < here.gram->rank; ++j) {
      double square = 0;
      for (Index i = 0; i < n; ++i) square += here.h[i * n + j] * here.h[i * n + j];
      rate = std::max(rate, std::sqrt(square) / here.gram->roots_[j]);
    }
    const double step =
        std::min(std::max(kBures.transport_step / rate, kBures.shortest_transport_step * t), 1 - t);
    const Station middle = station_at(t + 0.5 * step);
    Station next = station_at(t = step < 1 - t ? t + step : 1);
    const Station* stations[] = {&here, &middle, &middle, &next};
    copy<double>(all, x, sum);
    for (int stage = 0; stage < 4; ++stage) {
      find_slope(*stations[stage], stage == 0 ? x : trial);
      add_scaled<double>(all, step / (stage % 3 == 0 ? 6 : 3), slope, sum);
      combine(all, 1, x, stage < 2 ? 0.5 * step : step, slope, trial);
    }
    copy<double>(all, sum, x);
    here = std::move(next);
  }

  const Vector y = factor_at(1), ambient(area);
  for (Index k = 0; k < all; k += area) {
    const Vector half = product(n, plain<double>(x + k, n), adjoint<double>(y, n));
    symmetrise(n, half.data());
    from_eigenbasis(half, ambient);
    end.scale_entries(end.to_eigenbasis(ambient), out + k,
                      [](double entry, double root) { return entry / root; });
  }
}

}  // namespace rprox
