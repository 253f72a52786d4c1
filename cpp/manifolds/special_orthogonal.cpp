// Rotations in four or more dimensions. The frame coordinates of the tangent vector R W are W /
// sqrt(2).
//
// For a rotation Q with the symmetric part C and the skew part S, log Q = S f(C), where
// f(cos t) = t / sin t. Near a half turn f is singular. Those planes are split off, and there
// log Q = log(-Q) - pi J, where J turns each plane by a right angle the way log(-Q) does.

#include "linalg/symmetric_eigen.hpp"
#include "manifolds/orthonormal_columns.hpp"

namespace rprox {
namespace {

class SpecialOrthogonal final : public OrthonormalColumns {
 public:
  explicit SpecialOrthogonal(Index rows) : OrthonormalColumns(rows, rows) {
    offers.global_frames = true;
    offers.embedded = false;
    offers.coordinate_mean = true;
    greatest_curvature = 0.5;
    injectivity_radius = kPi;
    cost = 500 + 10 * double(n * size);
  }

  void exp_one(In x, In v, double* out) const override {
    copy<double>(size, times(x, exponential(v, kRoot)), out);
    OrthonormalColumns::project_one(out, out);
  }

  void log_one(In x, In y, double* out) const override {
    // x^T (y - x) keeps the digits of a small angle.
    combine(size, 1, y, -1, x, out);
    const Vector turn = overlap(x, out);
    for (Index i = 0; i < n; ++i) turn[i * (n + 1)] += 1;
    scale<double>(size, 1 / kRoot, logarithm(n, turn), out);
  }

  double dist_one(In x, In y) const override {
    // The chord y - x has the singular values 2 sin(t / 2), which tell t short of a half turn.
    const Vector v(size), squares(n);
    combine(size, 1, y, -1, x, v);
    if (length(size, v) > 1e-3) {
      symmetric_eigen<double>(n, lower_gram(v), squares, nullptr);
      if (*std::max_element(squares.data(), squares + n) < 3.5) {
        for (Index k = 0; k < n; ++k) squares[k] = std::asin(0.5 * std::sqrt(std::abs(squares[k])));
        return kRoot * length(n, squares);
      }
    }
    log_one(x, y, v);
    return length(size, v);
  }

  // The frame turns by half the rotation.
  void transport_one(In x, In y, In v, Index vectors, double* out) const override {
    const Vector way(size);
    log_one(x, y, way);
    const Vector half = exponential(way, kRoot / 2);
    for (Index k = 0; k < vectors; ++k)
      skew_part(n, 1, overlap(half, times(v + k * size, half)), out + k * size);
  }

  void retract_one(In x, In v, double* out) const override { exp_one(x, v, out); }
  void to_frame_one(In x, In ambient, double* out) const override {
    skew_part(n, 1 / kRoot, overlap(x, ambient), out);
  }
  void from_frame_one(In x, In v, double* out) const override {
    scale<double>(size, kRoot, times(x, v), out);
  }
  void gradient_to_frame_one(In x, In euclidean, double* out) const override {
    skew_part(n, kRoot, overlap(x, euclidean), out);
  }
  void gradient_from_frame_one(In x, In v, double* out) const override {
    scale<double>(size, 1 / kRoot, times(x, v), out);
  }
  void to_tangent_one(In x, In ambient, double* out) const override {
    const Vector frame(size);
    to_frame_one(x, ambient, frame);
    from_frame_one(x, frame, out);
  }

  double normal_part(In x, In v) const override {
    const Vector part = overlap(x, v);
    symmetrise<double>(n, part);
    return length(size, part);
  }

  Index compressed_size() const override { return n * (n - 1) / 2; }
  void compress(Index count, const double* v, double* out) const override {
    for (const double* end = v + count * size; v < end; v += size) {
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < i; ++j) *out++ = kRoot * v[i * n + j];
      }
    }
  }
  void expand(Index count, const double* compressed, double* out) const override {
    zero(count * size, out);
    for (const double* end = out + count * size; out < end; out += size) {
      for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < i; ++j) out[j * n + i] = -(out[i * n + j] = *compressed++ / kRoot);
      }
    }
  }
  void drop_normal_parts(Index, Items, double*) const override {}

  Defect check_one(In x, double epsilon) const override {
    const bool is_orthogonal = OrthonormalColumns::check_one(x, epsilon) == Defect::none;
    return is_orthogonal && keeps_orientation(x) ? Defect::none : Defect::outside;
  }

  // The polar factor, with the weakest direction reversed if that is a reflection.
  void project_one(In x, double* out) const override {
    if (check_one(x, kEpsilon) == Defect::none) return OrthonormalColumns::project_one(x, out);
    const Vector u(size), values(n), v(size);
    singular_value_decompositions(n, 1, x, u, values, v);
    if (keeps_orientation(u) != keeps_orientation(v)) {
      for (Index i = 1; i <= n; ++i) u[i * n - 1] *= -1;
    }
    OrthonormalColumns::project_one(times(u, adjoint<double>(v, n), n), out);
  }

  double resolution(In x) const override { return 2 * OrthonormalColumns::resolution(x); }

 private:
  static constexpr double kRoot = 1.4142135623730951;

  static void skew_part(Index m, double factor, In a, double* out) {
    for (Index i = 0; i < m; ++i) {
      for (Index j = 0; j <= i; ++j) {
        const double entry = 0.5 * factor * (a[i * m + j] - a[j * m + i]);
        out[j * m + i] = -entry, out[i * m + j] = entry;
      }
    }
  }

  static Vector product(Index rows, Index columns, Index depth, View<double> a, View<double> b) {
    Vector result(rows * columns);
    multiply_rectangular(rows, columns, depth, a, b, result);
    return result;
  }

  // By the sign of the determinant, from Gaussian elimination. Within a panel of columns it
  // updates only those and the pivots' rows, and the rest in one product.
  bool keeps_orientation(In x) const {
    constexpr Index kPanel = 32;
    const Vector a(size);
    copy(size, x, a.data());
    bool is_positive = true;
    for (Index first = 0; first < n; first += kPanel) {
      const Index end = std::min(first + kPanel, n), rest = n - end;
      for (Index k = first; k < end; ++k) {
        Index pivot = k;
        for (Index i = k; i < n; ++i)
          pivot = std::abs(a[i * n + k]) > std::abs(a[pivot * n + k]) ? i : pivot;
        double* row = a + k * n;
        if (pivot != k) std::swap_ranges(row, row + n, a + pivot * n);
        is_positive ^= (pivot != k) != (row[k] < 0);
        for (Index j = first; j < k && rest > 0; ++j)
          add_scaled<double>(rest, row[j], a + j * n + end, row + end);
        for (double* other = row + n; other < a + size; other += n)
          add_scaled<double>(end - k - 1, other[k] /= -row[k], row + k + 1, other + k + 1);
      }
      if (rest == 0) break;
      const View<double> all = plain<double>(a, n);
      const Vector update = product(rest, rest, kPanel, all.from(end, first), all.from(first, end));
      for (Index i = 0; i < rest; ++i)
        add_scaled<double>(rest, 1, update + i * rest, a + (end + i) * n + end);
    }
    return is_positive;
  }

  // Of the skew matrix `factor` v: cos(s) + v sin(s) / s, with s^2 = v^T v.
  Vector exponential(In v, double factor) const {
    const Vector squares(n), axes(size);
    symmetric_eigen<double>(n, lower_gram(v), squares, axes);
    // Row k becomes the change of axis k.
    const Vector changes = product(n, n, n, plain<double>(axes, n), adjoint(v, n));
    for (Index k = 0; k < n; ++k) {
      const double s = factor * std::sqrt(std::abs(squares[k]));
      combine(n, -2 * std::pow(std::sin(s / 2), 2), axes + k * n,
              factor * (s > 0 ? std::sin(s) / s : 1), changes + k * n, changes + k * n);
    }
    Vector result = overlap(changes, axes);
    for (Index i = 0; i < n; ++i) result[i * (n + 1)] += 1;
    return result;
  }

  // The middle of the widest gap among the cosines of obtuse angles.
  static double dividing_cosine(Index m, In cosines) {
    std::vector<double> marks{-0.95, -0.5};
    std::copy_if(cosines, cosines + m, std::back_inserter(marks),
                 [](double c) { return c > -0.95 && c < -0.5; });
    std::sort(marks.begin(), marks.end());
    std::size_t widest = 0;
    for (std::size_t k = 1; k + 1 < marks.size(); ++k) {
      if (marks[k + 1] - marks[k] > marks[widest + 1] - marks[widest]) widest = k;
    }
    return 0.5 * (marks[widest] + marks[widest + 1]);
  }

  static Vector logarithm(Index m, In q) {
    const Vector symmetric(m * m), skew(m * m), cosines(m), axes(m * m);
    copy(m * m, q, symmetric.data());
    symmetrise<double>(m, symmetric);
    skew_part(m, 1, q, skew);
    symmetric_eigen<double>(m, symmetric, cosines, axes);
    const double divide = dividing_cosine(m, cosines);
    const Vector values(m), ratios(m * m);
    std::transform(cosines.data(), cosines + m, values.data(), [divide](double c) {
      return c < divide ? 0 : c >= 1 ? 1 : std::acos(c) / std::sqrt((1 - c) * (1 + c));
    });
    assemble<double>(m, axes, values, symmetric, ratios);
    mirror_lower(m, ratios.data());
    Vector result = product(m, m, m, plain<double>(skew, m), plain<double>(ratios, m));
    Index far = 0;
    for (Index k = 0; k < m; ++k) {
      if (cosines[k] < divide) std::copy_n(axes + k * m, m, symmetric + far++ * m);
    }
    if (far > 0) {
      const View<double> rows = plain<double>(symmetric, m),
                         columns = adjoint<double>(symmetric, m);
      const Vector image = product(far, m, m, rows, plain(q, m));
      const Vector opposite = product(far, far, m, plain<double>(image, m), columns);
      scale<double>(far * far, -1, opposite, opposite);
      const Vector own = logarithm(far, opposite);
      subtract_half_turns(far, own);
      const Vector lifted = product(far, m, far, plain<double>(own, far), rows);
      add_scaled<double>(m * m, 1, product(m, m, far, columns, plain<double>(lifted, m)), result);
    }
    skew_part(m, 1, result, result);
    return result;
  }

  // Pairs the singular vectors of the skew matrix into planes. Where it vanishes, any planes do.
  static void subtract_half_turns(Index m, double* skew) {
    const Vector u(m * m), values(m), v(m * m), candidates(m * m), basis(m * m);
    singular_value_decompositions(m, 1, skew, u, values, v);
    transpose(m, m, v, candidates);
    Index found = 0;
    const auto adopt = [&](In candidate, double least) {
      double* next = basis + found * m;
      copy(m, candidate, next);
      for (Index k = 0; k < 2 * found; ++k)
        add_scaled<double>(m, -dot(m, basis + k % found * m, next), basis + k % found * m, next);
      const double norm = length(m, next);
      if (norm > least) scale(m, 1 / norm, next, next), ++found;
      return norm > least;
    };
    // Some candidate always keeps this much of its length.
    const double enough = 0.5 / std::sqrt(double(m));
    for (Index k = 0; found + 1 < m && k < m; ++k) {
      if (!adopt(candidates + k * m, enough)) continue;
      const double* first = basis + (found - 1) * m;
      bool is_paired =
          adopt(product(1, m, m, plain(first, m), adjoint<double>(skew, m)), 2 * kEpsilon);
      for (Index other = k + 1; !is_paired && other < m; ++other)
        is_paired = adopt(candidates + other * m, enough);
    }
    for (Index k = 0; k + 1 < found; k += 2) {
      const double *a = basis + k * m, *b = a + m;
      for (Index i = 0; i < m; ++i) {
        for (Index j = 0; j < m; ++j) skew[i * m + j] -= kPi * (b[i] * a[j] - a[i] * b[j]);
      }
    }
  }
};

const ManifoldRegistration kSpecialOrthogonal{
    "special_orthogonal", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<SpecialOrthogonal>(settings.integer("n"));
    }};

}  // namespace
}  // namespace rprox
