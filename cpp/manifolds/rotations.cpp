// Rotations of space. The frame coordinates of the tangent vector R [w]x are w and six zeros, so a
// distance is an angle. It comes from the quaternion of P^T Q, within a few epsilon at every angle.

#include "linalg/elementary.hpp"
#include "linalg/symmetric_eigen.hpp"
#include "manifolds/distance_sum.hpp"
#include "manifolds/pointwise.hpp"
#include "manifolds/spd/layout.hpp"

namespace rprox {
namespace {

constexpr MatrixLayout<TensorSize> kMatrices{};

// Davenport's matrix of I + e. For a rotation it is 4 q q^T, with the quaternion q = (w, x, y, z).
template <class T>
[[gnu::always_inline]] inline void quaternion_products(const T* e, T (*k)[4]) {
  const T trace = e[0] + e[4] + e[8];
  k[0][0] = 4.0 + trace;
#pragma GCC unroll 3
  for (int i = 0; i < 3; ++i) {
    const int a = (i + 1) % 3, b = (i + 2) % 3;
    k[0][i + 1] = k[i + 1][0] = e[3 * b + a] - e[3 * a + b];
    k[a + 1][b + 1] = k[b + 1][a + 1] = e[3 * b + a] + e[3 * a + b];
    k[i + 1][i + 1] = 2.0 * e[4 * i] - trace;
  }
}

// The rotation vectors of a Lane of P^T Q. Taking P^T (Q - P) keeps the digits of a small angle.
struct RotationLogs {
  template <class Base>
  [[gnu::always_inline]] RotationLogs(const Base* p, Items q, Index used) {
    Lane gap[9], e[9], k[4][4];
    kMatrices.read_raw<Lane>(q, used, gap);
    for (int i = 0; i < 9; ++i) gap[i] -= p[i];
#pragma GCC unroll 9
    for (int i = 0; i < 9; ++i)
      e[i] = p[i / 3] * gap[i % 3] + p[3 + i / 3] * gap[3 + i % 3] + p[6 + i / 3] * gap[6 + i % 3];
    quaternion_products(e, k);
    Lane largest = k[0][0], *row = k[0];
#pragma GCC unroll 3
    for (int i = 1; i < 4; ++i) {
      const LaneMask better = k[i][i] > largest;
      largest = better ? k[i][i] : largest;
#pragma GCC unroll 4
      for (int j = 0; j < 4; ++j) row[j] = better ? k[i][j] : row[j];
    }
    const Lane cosine = row[0] * row[0], sine = row[1] * row[1] + row[2] * row[2] + row[3] * row[3];
    const Lane factor = 2.0 * reciprocal(cosine + sine), inverse = inverse_root(sine + 1e-300);
    const Lane whole = angle_from_versine(factor * (sine + 1e-300), factor * cosine + 1e-300);
    const Lane ratio = (row[0] < 0.0 ? -whole : whole) * inverse;
    for (int i = 0; i < 3; ++i) vector[i] = ratio * row[i + 1];
    angle = sine > 0.0 ? whole : 0.0 * sine;
    half_cotangent = 0.5 * magnitude(row[0]) * inverse;
  }

  Lane vector[3], angle;
  Lane half_cotangent;  // of half the angle: the Hessian of the distance across the axis
};

class RotationDistanceSum final : public DistanceSum {
 public:
  using DistanceSum::DistanceSum;

  Evaluation evaluate(const double* x, bool squared, double* gradient) override {
    zero(9, gradient);
    const Chunks chunks(data.count, manifold_.cost, kLanes, kMostChunks);
    return reduce(chunks, 3, gradient, [&](Index begin, Index count, double* sum) {
      DistanceAccumulator<Lane> accumulator(data.points, squared, 2 * manifold_.resolution(x));
      Lane pull[3] = {};
      in_groups(begin, count, kLanes, manifold_.cost, [&](Index first, Index used) {
        const RotationLogs logs(x, data.points.from(first), used);
        const Lane factor = accumulator.add(logs.angle, weights<Lane>(first, used), first);
        for (int i = 0; i < 3; ++i) pull[i] += factor * logs.vector[i];
        accumulator.hessian_scale +=
            squared ? factor * (1.0 + 2.0 * logs.half_cotangent * (logs.angle + 1e-150)) / 3.0
                    : factor;
        accumulator.value_error += 4 * kEpsilon * factor * logs.angle;
      });
      for (int i = 0; i < 3; ++i) sum[i] = -total(pull[i]);
      return accumulator.result();
    });
  }
};

class Rotations final : public PointwiseManifold {
 public:
  Rotations() {
    size = 9;
    offers.coordinate_mean = true;
    offers.derivatives = offers.global_frames = true;
    least_curvature = greatest_curvature = 0.25;
    injectivity_radius = kPi;
    cost = 25;
    check_cost = 8;
  }

  void log(Index count, Items p, Items q, double* out) const override {
    zero(count * 9, out);
    with_logs(count, p, q, [&](Index item, const RotationLogs& logs, Index slot) {
      for (int i = 0; i < 3; ++i) out[9 * item + i] = logs.vector[i][slot];
    });
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    with_logs(count, p, q, [&](Index item, const RotationLogs& logs, Index slot) {
      out[item] = logs.angle[slot];
    });
  }
  void log_one(In p, In q, double* out) const override { log(1, p, q, out); }

  void exp_one(In p, In v, double* out) const override {
    const double backward[3] = {-v[0], -v[1], -v[2]};
    double turned[9], defect[9];
    for (int row = 0; row < 9; row += 3) rotate(backward, p + row, turned + row);
    // One step of Newton and Schulz stops rounding from building up.
    multiply(Three{}, adjoint(turned, 3), plain(turned, 3), defect);
    for (int i = 0; i < 9; ++i) defect[i] = 0.5 * ((i % 4 == 0) - defect[i]);
    if (length(9, defect) <= 4 * kEpsilon) return copy(9, turned, out);
    multiply(Three{}, plain(turned, 3), plain(defect, 3), out);
    add_scaled(9, 1.0, turned, out);
  }

  // The frame turns by half the rotation.
  void transport_one(In p, In q, In v, Index vectors, double* out) const override {
    double half[9];
    log_one(p, q, half);
    scale(3, -0.5, half, half);
    zero(vectors * 9, out);
    for (Index k = 0; k < vectors; ++k) rotate(half, v + 9 * k, out + 9 * k);
  }

  void gradient_to_frame_one(In p, In euclidean, double* out) const override {
    double e[9];
    multiply(Three{}, adjoint(p, 3), plain(euclidean, 3), e);
    const double w[9] = {e[7] - e[5], e[2] - e[6], e[3] - e[1]};
    copy(9, w, out);
  }
  void to_frame_one(In p, In ambient, double* out) const override {
    gradient_to_frame_one(p, ambient, out);
    scale(3, 0.5, out, out);
  }
  void from_frame_one(In p, In v, double* out) const override {
    for (int row = 0; row < 9; row += 3) cross(p + row, v, out + row);
  }
  void gradient_from_frame_one(In p, In v, double* out) const override {
    from_frame_one(p, v, out);
    scale(9, 0.5, out, out);
  }
  void to_tangent_one(In p, In ambient, double* out) const override {
    double w[9];
    to_frame_one(p, ambient, w);
    from_frame_one(p, w, out);
  }

  bool weingarten_matrix(In p, In gradient, double* out) const override {
    multiply(Three{}, adjoint(p, 3), plain(gradient, 3), out);
    symmetrise(Three{}, out);
    const double trace = out[0] + out[4] + out[8];
    for (int i = 0; i < 9; i += 4) out[i] -= trace;
    return true;
  }

  Index compressed_size() const override { return 3; }
  void compress(Index count, const double* v, double* out) const override {
    collect(count, 3, {v, 9}, out);
  }
  void expand(Index count, const double* compressed, double* out) const override {
    zero(count * 9, out);
    for (Index i = 0; i < count; ++i) copy(3, compressed + 3 * i, out + 9 * i);
  }

  void check(Index count, Items x, double epsilon, Defect* out) const override {
    for (Index first = 0; first < count; first += kLanes) {
      const Index used = std::min<Index>(kLanes, count - first);
      Lane r[9];
      kMatrices.read_raw<Lane>(x.from(first), used, r);
      const LaneMask valid =
          squared_defect(r) <= 9 * equation_tolerance(epsilon) * equation_tolerance(epsilon);
      for (Index i = 0; i < used; ++i) {
        out[first + i] = valid[i]                      ? Defect::none
                         : all_finite(9, x[first + i]) ? Defect::outside
                                                       : Defect::non_finite;
      }
    }
  }
  Defect check_one(In x, double epsilon) const override {
    Defect defect;
    return check(1, x, epsilon, &defect), defect;
  }

  // The nearest rotation has the leading eigenvector of Davenport's matrix as its quaternion.
  void project_one(In x, double* out) const override {
    if (squared_defect(x) <= 64 * kEpsilon * kEpsilon) return copy(9, x, out);
    double e[9], k[4][4], values[4], vectors[16];
    scale(9, 1 / length(9, x), x, e);
    for (int i = 0; i < 3; ++i) e[4 * i] -= 1;
    quaternion_products(e, k);
    symmetric_eigen<double>(4, &k[0][0], values, vectors);
    const double* q = vectors + 4 * (std::max_element(values, values + 4) - values);
    const double sine = length(3, q + 1), identity[9] = {1, 0, 0, 0, 1, 0, 0, 0, 1};
    scale(3, sine == 0 ? 0 : 2 * std::atan2(sine, q[0]) / sine, q + 1, e);
    exp_one(identity, e, out);
    if (!all_finite(4, values)) out[0] = kNaN;
  }

  double resolution(In) const override { return 4 * kEpsilon; }

  std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const override {
    return std::make_unique<RotationDistanceSum>(*this, points);
  }

 private:
  template <class T>
  [[gnu::always_inline]] static void cross(const T* a, const T* b, T* out) {
#pragma GCC unroll 3
    for (int i = 0; i < 3; ++i)
      out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
  }

  // The first two rows must be orthonormal, and the third their cross product.
  template <class T>
  [[gnu::always_inline]] static T squared_defect(const T* r) {
    T third[3];
    cross(r, r + 3, third);
    const T errors[6] = {dot(3, r, r) - 1.0, dot(3, r + 3, r + 3) - 1.0,
                         dot(3, r, r + 3),   third[0] - r[6],
                         third[1] - r[7],    third[2] - r[8]};
    return dot(3, errors, errors) + dot(3, errors + 3, errors + 3);
  }

  // Rodrigues' formula for the rotation of x by the vector w.
  static void rotate(In w, In x, double* out) {
    const double half = 0.5 * length(3, w), sinc = half > 0 ? std::sin(half) / half : 1;
    double once[3], twice[3];
    cross(w, x, once);
    cross(w, once, twice);
    for (int i = 0; i < 3; ++i)
      out[i] = x[i] + sinc * (std::cos(half) * once[i] + 0.5 * sinc * twice[i]);
  }

  template <class Use>
  static void with_logs(Index count, Items p, Items q, const Use& use) {
    for (Index first = 0; first < count; first += kLanes) {
      const Index used = std::min<Index>(kLanes, count - first);
      Lane base[9];
      kMatrices.read_raw<Lane>(p.from(first), used, base);
      const RotationLogs logs(base, q.from(first), used);
      for (Index i = 0; i < used; ++i) use(first + i, logs, i);
    }
  }
};

const ManifoldRegistration kRotations{"rotations", [](ManifoldSettings&) -> ManifoldPointer {
                                        return std::make_shared<Rotations>();
                                      }};

}  // namespace
}  // namespace rprox
