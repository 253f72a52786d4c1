// Rotations of the plane. As in any dimension, the frame coordinates of R W are W / sqrt(2).

#include "manifolds/pointwise.hpp"

namespace rprox {
namespace {

class PlaneRotations final : public PointwiseManifold {
 public:
  PlaneRotations() {
    size = 4;
    offers.global_frames = offers.frames_turn_slowly = offers.coordinate_mean = true;
    offers.derivatives = true;
    injectivity_radius = kPi;
    cost = 30;
  }

  void exp_one(In p, In v, double* out) const override {
    const double cosine = std::cos(angle_of(v)), sine = std::sin(angle_of(v));
    const double a = p[0] + p[3], b = p[2] - p[1];
    write_rotation(a * cosine - b * sine, b * cosine + a * sine, out);
  }
  // Taking p^T (q - p) keeps the digits of a small angle.
  void log_one(In p, In q, double* out) const override {
    const double gap[4] = {q[0] - p[0], q[1] - p[1], q[2] - p[2], q[3] - p[3]};
    write_frame(std::atan2(torque(p, gap), dot(4, p, q)), out);
  }
  double dist_one(In p, In q) const override {
    double v[4];
    return log_one(p, q, v), std::abs(angle_of(v));
  }
  void transport_one(In, In, In v, Index vectors, double* out) const override {
    copy(4 * vectors, v, out);
  }

  void to_frame_one(In p, In v, double* out) const override {
    write_frame(0.5 * torque(p, v), out);
  }
  void gradient_to_frame_one(In p, In v, double* out) const override {
    write_frame(torque(p, v), out);
  }
  void from_frame_one(In p, In v, double* out) const override { turn(p, angle_of(v), out); }
  void gradient_from_frame_one(In p, In v, double* out) const override {
    turn(p, 0.5 * angle_of(v), out);
  }
  void to_tangent_one(In p, In v, double* out) const override { turn(p, 0.5 * torque(p, v), out); }

  Operator weingarten(In p, In gradient) const override {
    return [bend = -0.5 * dot(4, p, gradient)](In u, double* out) { add_scaled(4, bend, u, out); };
  }
  bool weingarten_matrix(In p, In gradient, double* out) const override {
    return *out = -dot(4, p, gradient), true;
  }

  Index compressed_size() const override { return 1; }
  void compress(Index count, const double* v, double* out) const override {
    for (Index i = 0; i < count; ++i) out[i] = angle_of(v + 4 * i);
  }
  void expand(Index count, const double* angles, double* out) const override {
    for (Index i = 0; i < count; ++i) write_frame(angles[i], out + 4 * i);
  }

  Defect check_one(In x, double epsilon) const override {
    const double worst =
        std::max({std::abs(x[0] * x[0] + x[2] * x[2] - 1), std::abs(x[1] * x[1] + x[3] * x[3] - 1),
                  std::abs(x[0] * x[1] + x[2] * x[3])});
    const bool is_rotation = worst <= 2 * equation_tolerance(epsilon) && x[0] * x[3] > x[1] * x[2];
    return is_rotation ? Defect::none : Defect::outside;
  }
  void project_one(In x, double* out) const override {
    if (x[0] == x[3] && x[1] == -x[2] && std::abs(dot(4, x, x) - 2) <= 8 * kEpsilon)
      return copy(4, x, out);
    const double largest =
        std::max({std::abs(x[0]), std::abs(x[1]), std::abs(x[2]), std::abs(x[3])});
    const double a = x[0] / largest + x[3] / largest, b = x[2] / largest - x[1] / largest;
    const double norm = std::hypot(a, b);
    // All rotations are equally near a multiple of a reflection.
    norm == 0 ? write_rotation(1, 0, out) : write_rotation(a / norm, b / norm, out);
  }
  double resolution(In) const override { return 4 * kEpsilon; }

 private:
  static constexpr double kHalfRoot = 0.7071067811865476;

  static double angle_of(In v) { return (v[2] - v[1]) * kHalfRoot; }
  static void write_frame(double angle, double* out) {
    out[0] = out[3] = 0, out[2] = kHalfRoot * angle, out[1] = -out[2];
  }
  // The dot product of v with the velocity of p at unit speed, and that velocity times the speed.
  static double torque(In p, In v) {
    return (p[1] * v[0] - p[0] * v[1]) + (p[3] * v[2] - p[2] * v[3]);
  }
  static void turn(In p, double speed, double* out) {
    const double velocity[4] = {p[1], -p[0], p[3], -p[2]};
    scale(4, speed, velocity, out);
  }
  static void write_rotation(double cosine, double sine, double* out) {
    const double norm = std::sqrt(cosine * cosine + sine * sine);
    out[0] = out[3] = cosine / norm, out[2] = sine / norm, out[1] = -out[2];
  }
};

const ManifoldRegistration kPlaneRotations{
    "plane_rotations",
    [](ManifoldSettings&) -> ManifoldPointer { return std::make_shared<PlaneRotations>(); }};

}  // namespace
}  // namespace rprox
