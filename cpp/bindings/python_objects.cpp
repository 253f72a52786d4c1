// Manifolds and terms that are written in Python. Each call takes the GIL and hands out copies,
// so user code may keep or change its arguments.

#include <cmath>

#include "bindings/bindings.hpp"
#include "runtime/buffer.hpp"
#include "terms/composite.hpp"
#include "terms/point_sum.hpp"

namespace rprox {
namespace {

double to_number(py::handle value, const char* source) {
  if (PyFloat_Check(value.ptr())) return PyFloat_AS_DOUBLE(value.ptr());
  double number;
  Geometry{nullptr, {}, false}.copy_in(value, source, &number);
  return number;
}

class PythonManifold final : public Manifold {
 public:
  explicit PythonManifold(DictSettings& settings)
      : owner_(py::reinterpret_borrow<py::object>(settings.object("owner"))),
        layout_{nullptr, settings.shape("shape"), false} {
    size = product(layout_.shape);
    least_curvature = settings.number("least_curvature");
    greatest_curvature = settings.number("greatest_curvature");
    injectivity_radius = 0;  // even a flat manifold may be a torus
    cost = check_cost = 1e4;
    group = 1;
    offers.exp = settings.flag("has_exp");
    offers.log = settings.flag("has_log");
    offers.frames = offers.threads = false;
  }

  void exp(Index count, Items p, Items v, double* out) const override {
    arrays("exp", "the result of exp", count, out, p, v);
  }
  void log(Index count, Items p, Items q, double* out) const override {
    arrays("log", "the result of log", count, out, p, q);
  }
  void dist(Index count, Items p, Items q, double* out) const override {
    numbers("dist", "the result of dist", count, out, p, q);
  }
  void inner(Index count, Items p, Items u, Items v, double* out) const override {
    numbers("inner", "the result of inner", count, out, p, u, v);
  }
  void transport(Index count, Items p, Items q, Items v, Index vectors,
                 double* out) const override {
    for (Index i = 0; i < count; ++i) {
      arrays("transport", "the result of transport", vectors, out + i * vectors * size, Items(p[i]),
             Items(q[i]), Items(v[i], size));
    }
  }
  void retract(Index count, Items p, Items v, double* out) const override {
    arrays("retract", "the result of retract", count, out, p, v);
  }
  void inverse_retract(Index count, Items p, Items q, double* out) const override {
    arrays("inverse_retract", "the result of inverse_retract", count, out, p, q);
  }
  void to_frame(Index count, Items p, Items ambient, double* out) const override {
    from_frame(count, p, ambient, out);
  }
  void from_frame(Index count, Items, Items v, double* out) const override {
    for (Index i = 0; i < count; ++i) std::copy_n(v[i], size, out + i * size);
  }
  void gradient_to_frame(Index count, Items p, Items euclidean, double* out) const override {
    arrays("riemannian_gradient", "the result of riemannian_gradient", count, out, p, euclidean);
  }
  void gradient_from_frame(Index, Items, Items, double*) const override {
    throw std::invalid_argument("EuclideanGradient needs a built-in manifold; use Residual");
  }
  void to_tangent(Index count, Items p, Items ambient, double* out) const override {
    arrays("to_tangent", "the result of to_tangent", count, out, p, ambient);
  }
  void drop_normal_parts(Index count, Items p, double* v) const override {
    const Vector given(count * size);
    copy(count * size, v, given.data());
    to_tangent(count, p, {given, size}, v);
  }
  std::unique_ptr<TangentBasis> basis_at(const double* p) const override {
    return make_projected_basis(*this, p);
  }
  void project(Index count, Items x, double* out) const override {
    arrays("project", "the result of project", count, out, x);
  }
  void check(Index count, Items x, double, Defect* out) const override {
    for (Index i = 0; i < count; ++i) {
      double inside;
      numbers("contains", "the result of contains", 1, &inside, x.from(i));
      out[i] = inside == 1 ? Defect::none : inside == 0 ? Defect::outside : Defect::non_finite;
    }
  }
  // The coordinates of a general manifold say little about its scale, so it is taken to be 1.
  double resolution(const double*) const override { return kEpsilon * std::sqrt(double(size)); }

 private:
  // Non-finite input gives NaN without troubling the user's method.
  template <class... Arguments>
  bool finite(Index i, const Arguments&... arguments) const {
    const auto is_finite = [](double entry) { return std::isfinite(entry); };
    return (std::all_of(arguments[i], arguments[i] + size, is_finite) && ...);
  }

  template <class... Arguments>
  void arrays(const char* method, const char* source, Index count, double* out,
              const Arguments&... arguments) const {
    const WithGil gil;
    std::fill_n(out, count * size, kNaN);
    for (Index i = 0; i < count; ++i) {
      if (!finite(i, arguments...)) continue;
      layout_.copy_in(call_python(attribute(owner_, method), layout_.copy_out(arguments[i])...),
                      source, out + i * size);
    }
  }

  template <class... Arguments>
  void numbers(const char* method, const char* source, Index count, double* out,
               const Arguments&... arguments) const {
    const WithGil gil;
    for (Index i = 0; i < count; ++i) {
      out[i] =
          finite(i, arguments...)
              ? to_number(call_python(attribute(owner_, method), layout_.copy_out(arguments[i])...),
                          source)
              : kNaN;
    }
  }

  py::object owner_;
  Geometry layout_;
};

// What a pass over one shard has found.
class ShardPass final : public Term {
 public:
  explicit ShardPass(const Geometry& geometry)
      : geometry_(geometry), gradient_(geometry.manifold->size), kink_(geometry.manifold->size) {}

  // Takes the result of `summarise_distances`.
  void read(const py::tuple& summary) {
    for (const auto& [name, field] : kEvaluationFields)
      evaluation_.*field = summary[0][name].cast<double>();
    geometry_.copy_in(summary[1], "gradient", gradient_);
    evaluation_.nearest_kink = summary[2].is_none() ? nullptr : kink_.data();
    if (evaluation_.nearest_kink) geometry_.copy_in(summary[2], "nearest point", kink_);
  }

  Evaluation evaluate(const double*, double* gradient) override {
    if (gradient) copy<double>(geometry_.manifold->size, gradient_, gradient);
    return evaluation_;
  }

 private:
  const Geometry& geometry_;
  Evaluation evaluation_;
  const Vector gradient_, kink_;
};

// A sum of distances whose passes are made elsewhere, shard by shard. A sample of the points, which
// may be all of them, gives the units and the starts.
class RemoteTerm final : public Term, private PointSum, private StartGuess {
 public:
  RemoteTerm(const Geometry& geometry, py::handle pass, const BatchedArray& shares,
             TermPointer sample, bool is_complete)
      : geometry_(geometry), pass_(pass), sample_(std::move(sample)), is_complete_(is_complete) {
    std::vector<ScaledTerm> parts;
    for (Index k = 0; k < shares.item_size; ++k) {
      auto shard = std::make_unique<ShardPass>(geometry);
      shards_.push_back(shard.get());
      parts.push_back({shares.data[k], std::move(shard)});
    }
    sum_ = make_sum(*geometry.manifold, std::move(parts));
    offers.point_sum = this;
    offers.start = this;
  }

  Evaluation evaluate(const double* x, double* gradient) override {
    const WithGil gil;
    const py::tuple summaries = call_python(pass_, geometry_.copy_out(x), accuracy_);
    for (std::size_t k = 0; k < shards_.size(); ++k) shards_[k]->read(summaries[k]);
    return sum_->evaluate(x, gradient);
  }

  void set_accuracy(double accuracy) override { accuracy_ = accuracy; }
  Scales scales() const override { return sample_->scales(); }
  bool is_convex() const override { return sample_->is_convex(); }
  bool start(double* out) override { return sample_->offers.start->start(out) && is_complete_; }
  Center center() const override { return sample_->offers.point_sum->center(); }
  const WeightedPoints& points() const override { return sample_->offers.point_sum->points(); }

 private:
  const Geometry& geometry_;
  py::handle pass_;
  const TermPointer sample_;
  const bool is_complete_;
  std::vector<ShardPass*> shards_;
  TermPointer sum_;
  double accuracy_ = 1e-10;
};

const ManifoldRegistration kPythonManifold{
    "python", [](ManifoldSettings& settings) -> ManifoldPointer {
      return std::make_shared<PythonManifold>(DictSettings::of(settings));
    }};

// Calls a user's function for one problem. If there are data, the problem's place in them goes
// last.
class Caller {
 public:
  explicit Caller(ProblemSettings& settings) : places_(settings.optional_numbers("data", {})) {}

  Caller of(Index problem) const {
    Caller own = *this;
    if (places_) own.place_ = places_->item(problem);
    return own;
  }
  template <class... Arguments>
  py::object operator()(py::handle function, const Arguments&... arguments) const {
    return places_ ? call_python(function, arguments..., place_)
                   : call_python(function, arguments...);
  }

 private:
  const BatchedArray* places_;
  Index place_ = 0;
};

TermPlan plan_python(const Manifold& manifold, ProblemSettings& settings) {
  DictSettings& objects = DictSettings::of(settings);
  const auto build = [&manifold, &geometry = objects.space().geometry,
                      value = objects.object("value"), gradient = objects.object("gradient"),
                      prox = objects.object("prox"), hessian = objects.object("hessian"),
                      euclidean = settings.flag("euclidean"), caller = Caller(settings)](Index k) {
    const Caller call = caller.of(k);
    Callbacks callbacks;
    callbacks.value = [&geometry, value, call](const double* x) {
      const WithGil gil;
      return to_number(call(value, geometry.copy_out(x)), "the result of value");
    };
    callbacks.gradient = [&geometry, gradient, call](const double* x, double* out) {
      const WithGil gil;
      geometry.copy_in(call(gradient, geometry.copy_out(x)), "the result of grad or egrad", out);
    };
    callbacks.prox = [&geometry, prox, call](const double* x, double step, double* out) {
      const WithGil gil;
      geometry.copy_in(call(prox, geometry.copy_out(x), step), "the result of prox", out);
    };
    if (!hessian.is_none()) {
      callbacks.hessian = [&geometry, hessian, call](const double* x, const double* v,
                                                     double* out) {
        const WithGil gil;
        geometry.copy_in(call(hessian, geometry.copy_out(x), geometry.copy_out(v)),
                         "the result of ehess", out);
      };
    }
    callbacks.euclidean = euclidean;
    return ScaledTerm{1, make_callback_term(manifold, std::move(callbacks))};
  };
  return {build, 0, true};
}
const TermRegistration kPythonTerm{"python", plan_python};

class PythonMap final : public Map {
 public:
  explicit PythonMap(DictSettings& settings)
      : domain(settings.space("domain").geometry),
        call(settings),
        range_(settings.space("range").geometry),
        value_(settings.object("value")),
        vjp_(settings.object("vjp")),
        jvp_(settings.object("jvp")),
        jacobian_(settings.object("jacobian")),
        hessian_(settings.object("hessian")) {
    has_jacobian = !jacobian_.is_none();
    has_hessian = !hessian_.is_none();
    has_jvp = !jvp_.is_none();
    is_linear = settings.flag("is_linear");
  }

  void value(const double* x, double* out) override {
    const WithGil gil;
    range_.copy_in(call(value_, domain.copy_out(x)), "the value of the map", out);
  }
  void vjp(const double* x, const double* y, double* out) override {
    const WithGil gil;
    domain.copy_in(call(vjp_, domain.copy_out(x), range_.copy_out(y)), "the result of vjp", out);
  }
  void jvp(const double* x, const double* v, double* out) override {
    const WithGil gil;
    range_.copy_in(call(jvp_, domain.copy_out(x), domain.copy_out(v)), "the result of jvp", out);
  }
  void jacobian(const double* x, SparseMatrix& out) override {
    const WithGil gil;
    read_matrix(call(jacobian_, domain.copy_out(x)), out);
  }
  void hessian(const double* x, const double* y, SparseMatrix& out) override {
    const WithGil gil;
    read_matrix(call(hessian_, domain.copy_out(x), range_.copy_out(y)), out);
  }

  const Geometry& domain;
  Caller call;

 private:
  // From compressed rows, which Python has checked.
  static void read_matrix(const py::tuple& rows, SparseMatrix& out) {
    const py::array_t<Index, py::array::c_style> starts(rows[0]), places(rows[1]);
    const py::array_t<double, py::array::c_style> entries(rows[2]);
    out.clear();
    for (const Index* start = starts.data(); start + 1 < starts.data() + starts.size(); ++start) {
      for (Index k = start[0]; k < start[1]; ++k) out.add(places.data()[k], entries.data()[k]);
      out.end_row();
    }
  }

  const Geometry& range_;
  const py::handle value_, vjp_, jvp_, jacobian_, hessian_;
};

TermPlan plan_composed_python(const Manifold& manifold, ProblemSettings& settings) {
  const PythonMap map(DictSettings::of(settings));
  TermPlan plan = plan_composed(
      manifold, settings, map.domain.manifold->size,
      [map](Index k) {
        auto own = std::make_unique<PythonMap>(map);
        own->call = map.call.of(k);
        return own;
      },
      0);
  plan.calls_python = true;
  return plan;
}
const TermRegistration kComposedPython{"composed_python", plan_composed_python};

TermPlan plan_remote(const Manifold& manifold, ProblemSettings& settings) {
  DictSettings& objects = DictSettings::of(settings);
  const auto build = [&geometry = objects.space().geometry, pass = objects.object("evaluate"),
                      &shares = settings.numbers("shares", {-1}),
                      sample = TermRegistration::find("distances")(manifold, settings),
                      is_complete = settings.flag("is_complete")](Index k) {
    return ScaledTerm{
        1, std::make_unique<RemoteTerm>(geometry, pass, shares, sample.build(k).term, is_complete)};
  };
  return {build, 0, true};
}
const TermRegistration kRemoteTerm{"remote", plan_remote};

}  // namespace
}  // namespace rprox
