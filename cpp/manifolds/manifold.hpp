#pragma once

// The interface that terms and solvers are written against.
//
// Points are arrays of `size` doubles, exactly as the user sees them. Tangent vectors are held
// in frame coordinates: `size` doubles in which the metric is the dot product and which stay
// well scaled however extreme the point is. `to_frame` and `from_frame` translate.
//
// Operations take `count` items at once, so that a geometry can spread them over vector lanes.
// Results are contiguous and may not overlap an argument. A result that cannot be represented
// holds NaN or fails `check`. Manifolds are immutable and shared between threads.

#include <functional>
#include <memory>
#include <vector>

#include "runtime/settings.hpp"

namespace rprox {

// A linear map, or any function from one array to another.
using Operator = std::function<void(const double* in, double* out)>;

// Where the items of an argument lie. A bare pointer is one item, repeated.
struct Items {
  Items(const double* first, Index step = 0, const Index* order = nullptr)
      : data(first), stride(step), index(order) {}

  const double* operator[](Index i) const { return data + stride * (index ? index[i] : i); }
  Items from(Index i) const {
    return index ? Items(data, stride, index + i) : Items(data + stride * i, stride);
  }
  bool is_packed(Index size) const { return stride == size && !index; }

  const double* data;
  Index stride;
  const Index* index;
};

// Copies items of `size` doubles to one contiguous array.
void collect(Index count, Index size, Items from, double* out);
// `count` if all are finite.
Index first_non_finite(Index count, Index size, Items x);

// Why an array is not a point.
RPROX_ENUM(Defect, none, non_finite, outside, asymmetric, indefinite, singular, too_far)
// `count` if there is none.
Index first_defect(Index count, const Defect* defects);

// Parallel transport between given pairs of points, prepared once.
class ParallelTransport {
 public:
  virtual ~ParallelTransport() = default;
  // As Manifold::transport.
  virtual void apply(Items v, Index vectors, double* out) const = 0;
};

// An orthonormal basis of one tangent space, for vectors that lie one after the other.
class TangentBasis {
 public:
  virtual ~TangentBasis() = default;
  virtual void to_coordinates(Index count, const double* v, double* out) const = 0;
  virtual void from_coordinates(Index count, const double* coordinates, double* out) const = 0;

  Index dimension = 0;
};

// What a manifold offers beyond a retraction, its inverse and a vector transport, which are all
// that the gradient methods need.
struct Offers {
  bool exp = true, log = true;      // with log come dist and a transport that is parallel
  bool frames = true;               // else frame coordinates are ambient, and `inner` is the metric
  bool threads = true;              // else only the calling thread may use it
  bool coordinate_mean = false;     // the projected average of points lies near their mean
  bool frames_turn_slowly = false;  // keeping the frame coordinates is a good vector transport
  bool global_frames = false;     // the same frame coordinates are a tangent vector at every point
  bool continuous_frames = true;  // points that are close have frames that are close
  bool has_units = false;         // distances are in the units of the data, of any size
  bool linear = false;  // exp adds and log subtracts, and each coordinate is rounded on its own
  bool open = false;    // every ambient vector is tangent
  bool cone = false;  // the points fill an open cone of matrices or vectors, with `log_determinant`
  bool derivatives = false;  // `jacobi_fields`
  bool convex_l1 = false;    // `l1_norm` is convex along geodesics
  bool embedded =
      false;  // the metric is the ambient dot product, and frame coordinates are ambient
};

// A point counts as on a cut locus within this distance, which covers data in float32.
inline constexpr double kRidgeWidth = 1e-6;

// Thrown by the operations that a manifold does not offer.
struct NotOffered : std::logic_error {
  explicit NotOffered(const std::string& operation)
      : std::logic_error(
            "this manifold has no " + operation +
            ", only a retraction: use the gradient methods, with terms that need no distances") {}
};

// An entry of a point that lies on a circle, and its place among the compressed coordinates, where
// it is multiplied by `scale`.
struct Angle {
  Index entry, coordinate;
  double period, scale;
};

class Manifold;

// Of a power or a product. Its frame coordinates within the whole are `scale` times its own.
struct Factor {
  Items of(Items x) const { return {x.data + offset, x.stride, x.index}; }

  const Manifold* manifold;
  Index offset;
  double scale;
};

class DistanceSum;
class JacobiFields;
struct WeightedPoints;

class Manifold {
 public:
  virtual ~Manifold() = default;

  virtual void exp(Index count, Items p, Items v, double* out) const = 0;
  virtual void log(Index count, Items p, Items q, double* out) const = 0;
  virtual void dist(Index count, Items p, Items q, double* out) const = 0;
  virtual void inner(Index count, Items p, Items u, Items v, double* out) const;
  // Each item of v and of the result is `vectors` tangent vectors in a row.
  virtual void transport(Index count, Items p, Items q, Items v, Index vectors,
                         double* out) const = 0;
  // The same for one vector each, from and to ambient coordinates. The default goes through frames.
  virtual void transport_ambient(Index count, Items p, Items q, Items v, double* out) const;
  // log and exp together with the transport along them, which may share their work. The points
  // must outlive the result.
  virtual std::unique_ptr<ParallelTransport> log_with_transport(Index count, Items p, Items q,
                                                                double* out) const;
  virtual std::unique_ptr<ParallelTransport> exp_with_transport(Index count, Items p, Items v,
                                                                double* out) const;
  // The derivatives of log and exp along l, or along the logs. The default is for constant
  // curvature.
  virtual std::unique_ptr<JacobiFields> jacobi_fields(Index count, Items l) const;
  virtual std::unique_ptr<JacobiFields> log_with_jacobi_fields(Index count, const double* p,
                                                               Items q, double* out) const;
  // Between antipodes the operations above follow one of the shortest geodesics, the same from
  // both ends. That serves a solver. This throws for such a pair, which a user must be told of.
  virtual void require_unique_geodesic(const double*, const double*) const {}
  // First-order stand-ins for exp and log.
  virtual void retract(Index count, Items p, Items v, double* out) const = 0;
  virtual void inverse_retract(Index count, Items p, Items q, double* out) const {
    log(count, p, q, out);
  }

  virtual void to_frame(Index count, Items p, Items ambient, double* out) const = 0;
  virtual void from_frame(Index count, Items p, Items v, double* out) const = 0;
  // From a Euclidean gradient to the Riemannian one, and back.
  virtual void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const = 0;
  virtual void gradient_from_frame(Index count, Items p, Items v, double* out) const = 0;
  // The tangent part of an ambient vector, in ambient coordinates.
  virtual void to_tangent(Index count, Items p, Items ambient, double* out) const = 0;

  // What the bending of the manifold adds to the Euclidean Hessian of a function with this
  // Euclidean gradient: an operator that adds to `out`. Empty if only differences can tell.
  virtual Operator weingarten(const double* /*p*/, const double* /*gradient*/) const { return {}; }
  // The same as a matrix in the basis of `any_basis_at`, of which the lower half is read. False if
  // there is no closed form.
  virtual bool weingarten_matrix(const double*, const double*, double*) const { return false; }
  // Where that part is stiff in some directions only: about the inverse of it plus `shift`, times
  // the shift. Works in place. May be empty.
  virtual Operator weingarten_inverse(const double*, const double*, double /*shift*/) const {
    return {};
  }

  // Frame coordinates without those that repeat or are always zero, with the same dot product.
  virtual Index compressed_size() const { return size; }
  virtual void compress(Index count, const double* v, double* out) const;
  virtual void expand(Index count, const double* compressed, double* out) const;
  // Where compressed coordinates are more than the dimension: makes them tangent at p.
  virtual void drop_normal_parts(Index, Items, double*) const {}
  virtual std::vector<Angle> angles() const { return {}; }
  // The default takes the compressed coordinates.
  virtual std::unique_ptr<TangentBasis> basis_at(const double* p) const;
  // For a solver, which needs no particular basis and takes the cheapest.
  virtual std::unique_ptr<TangentBasis> any_basis_at(const double* p) const { return basis_at(p); }
  // On a cone of matrices: l (I + n) (I + d) (I + n)^H l^H, for the diagonal d and the lower
  // triangle n of v. Unlike a straight step, it comes no nearer to the edge by turning.
  virtual void shear(const double* p, const double* v, double* out) const { retract(1, p, v, out); }
  // On a cone. Not finite outside it.
  virtual double log_determinant(const double*) const { return kNaN; }

  // `epsilon` is that of the number format in which the points arrived.
  virtual void check(Index count, Items x, double epsilon, Defect* out) const = 0;
  virtual void project(Index count, Items x, double* out) const = 0;
  // The distance by which rounding its coordinates can move x.
  virtual double resolution(const double* x) const = 0;
  // Where distances have units: the length that goes with coordinates of this size.
  virtual double length_of(double coordinates) const { return coordinates; }
  // The length of a move from x, less `roundings` times what rounding x hides of it.
  virtual double beyond_rounding(const double* x, const double* move, double roundings) const;
  // How far an ambient vector is from tangent at p, in ambient units.
  virtual double normal_part(const double* p, const double* ambient) const;

  // The l1 norm and, unless `subgradient` is null, a subgradient.
  virtual double l1_norm(const double* x, double* subgradient) const;
  virtual void l1_prox(const double* x, double weight, double* out) const;

  // Where the curvature k is constant, the coordinates u of x and the number a(x) that is returned
  // give the versine of a distance as a(x) + a(y) - <u(x), u(y)>, plus a(x) a(y) if k < 0. The
  // versine is d^2 / 2, 1 - cos(d) or cosh(d) - 1, with d in units of the radius. Both are small
  // near `center`, an average of points, if the geometry allows that.
  virtual double chart(const double* center, const double* x, double* out) const;

  // Empty unless this is a power or a product.
  virtual std::vector<Factor> factors() const { return {}; }
  // The kernel that sums over data points. The default is built on `log`.
  virtual std::unique_ptr<DistanceSum> distance_sum(const WeightedPoints& points) const;

  // exp and log where they are offered, and otherwise their stand-ins.
  virtual void move(const double* p, const double* v, double* out) const {
    offers.exp ? exp(1, p, v, out) : retract(1, p, v, out);
  }
  // For a solver that needs no geodesic: it may miss the end of `move` by a few percent of v.
  virtual void move_roughly(const double* p, const double* v, double* out) const {
    move(p, v, out);
  }
  virtual void displacement(const double* p, const double* q, double* out) const {
    offers.log ? log(1, p, q, out) : inverse_retract(1, p, q, out);
  }

  // Complete and simply connected without positive curvature, so that distances are convex.
  bool is_hadamard() const { return injectivity_radius == kInfinity && greatest_curvature <= 0; }
  // Whether two shortest geodesics may join points so far apart.
  bool may_be_cut(double distance) const {
    return distance >= injectivity_radius - kRidgeWidth * ridge_unit();
  }
  // Scales what is measured in radians to the units of the data.
  double ridge_unit() const {
    return offers.has_units && injectivity_radius < kInfinity ? injectivity_radius / kPi : 1;
  }
  // A unit tangent vector that shares no symmetry with any data. The same for the same seed.
  void generic_direction(const double* p, unsigned seed, double* out) const;
  // Well inside the injectivity radius, and short of where coordinates lose their digits.
  double longest_step() const;
  double inner_at(const double* p, const double* u, const double* v) const;
  double norm_at(const double* p, const double* v) const;
  double distance(const double* p, const double* q) const;
  bool contains(const double* x) const;
  bool resolves(const double* x, const double* move) const {
    return beyond_rounding(x, move, 1) > 0;
  }
  // The point a fraction t of the way from p to q; p and q themselves at 0 and 1.
  void geodesic(const double* p, const double* q, double t, double* out) const;
  virtual void geodesic_from_near_end(const double* p, const double* q, double t,
                                      double* out) const;
  // The projection of v, tangent at p, on the tangent space at q.
  void project_tangent(const double* p, const double* q, const double* v, double* out) const;

  Index size = 0;
  Index chart_size = 0;  // 0 if there is no `chart`
  Offers offers;
  const char* limits = "";  // where its operations are undefined, in words for the user
  // Of a curved manifold without `factors`: the entries of a point that are Cartesian. They are
  // also the last coordinates of `any_basis_at`.
  std::vector<Index> flat_entries;
  double least_curvature = 0, greatest_curvature = 0;
  double injectivity_radius = kInfinity;    // 0 if it is not known
  double cost = 10;                         // of one log
  double check_cost = 5;                    // of one check
  Index group = 8;                          // items that are best handled together
  bool distance_sum_checks_points = false;  // a sum over an invalid point evaluates to NaN
};

using ManifoldPointer = std::shared_ptr<const Manifold>;

class ManifoldSettings : public Settings {
 public:
  virtual ManifoldPointer manifold(const char* name) = 0;
  virtual std::vector<std::pair<ManifoldPointer, double>> scaled_manifolds(const char* name) = 0;

 protected:
  ~ManifoldSettings() = default;
};

struct ManifoldFamily {
  static constexpr const char* noun = "manifold";
  using Factory = ManifoldPointer (*)(ManifoldSettings&);
};
using ManifoldRegistration = Registration<ManifoldFamily>;

// Other geometries are built from these.
ManifoldPointer make_euclidean(Index n);
ManifoldPointer make_sphere(Index n);
ManifoldPointer make_spd(Index n);
ManifoldPointer make_power(ManifoldPointer base, Index copies);

// The basis of the rows x columns matrices whose columns are orthogonal to all those of p.
std::unique_ptr<TangentBasis> make_complement_basis(Index rows, Index columns, const double* p);

// A basis of what `to_tangent` leaves of the ambient space, for a manifold without frames.
std::unique_ptr<TangentBasis> make_projected_basis(const Manifold& manifold, const double* p);

// The relative error up to which a point counts as satisfying a defining equation.
inline double equation_tolerance(double epsilon) { return epsilon > 1e-10 ? 100 * epsilon : 1e-8; }

}  // namespace rprox
