#include <rprox.h>

#include <cmath>

#include "bindings/bindings.hpp"
#include "runtime/buffer.hpp"
#include "terms/grid.hpp"

namespace rprox {
namespace {

void require_success(int code, const char* function) {
  if (code == 0) return;
  throw ProblemFailure(std::string("the compiled ") + function + " returned error code " +
                       std::to_string(code));
}

struct CompiledFunctions {
  Callbacks bind(std::size_t size, std::size_t problem) const {
    Callbacks callbacks;
    callbacks.value = [*this, size, problem](const double* x) {
      double out = kNaN;
      require_success(value(x, size, problem, data, &out), "value");
      return out;
    };
    callbacks.gradient = [*this, size, problem](const double* x, double* out) {
      std::fill_n(out, size, kNaN);
      require_success(gradient(x, size, problem, data, out), "gradient");
    };
    callbacks.prox = [*this, size, problem](const double* x, double step, double* out) {
      std::fill_n(out, size, kNaN);
      require_success(prox(x, size, step, problem, data, out), "prox");
    };
    callbacks.euclidean = euclidean;
    return callbacks;
  }

  rprox_value_fn value;
  rprox_gradient_fn gradient;
  rprox_prox_fn prox;
  bool euclidean;
  void* data;
};

template <class Pointer>
Pointer to_pointer(py::handle address) {
  return reinterpret_cast<Pointer>(address.cast<std::uintptr_t>());
}

py::object unwrap(const py::array& array) {
  return array.ndim() == 0 ? py::object(array[py::tuple()]) : py::object(array);
}

// Calls body(term, problem, x) for each problem of a term evaluated at `points`.
struct TermCall {
  TermCall(py::handle owner, py::handle parts, py::handle points)
      : space(owner), recipe(space, parts, batch), x(batch.add_points(space, points, "x")) {}

  template <class Body>
  void run(const Body& body) {
    run_released(space.manifold, recipe.calls_python ? 1 : 0, [&] {
      Chunks(batch.count, recipe.cost, 1).run([&](Index, Index first, Index count) {
        const Vector point(space.manifold.size);
        for (Index k = first; k < first + count; ++k) {
          space.manifold.project(1, x.at(k), point);
          body(*recipe.build(k), k, point.data());
        }
      });
    });
  }

  Space space;
  Batch batch;
  TermRecipe recipe;
  const Operand& x;
};

py::tuple evaluate(py::handle owner, py::handle parts, py::handle points, bool with_gradient) {
  TermCall call(owner, parts, points);
  const Manifold& manifold = call.space.manifold;
  const Index size = manifold.size;
  call.batch.broadcast();
  call.batch.check_points(0, manifold.distance_sum_checks_points);
  py::array values = py::array_t<double>(call.batch.shape);
  py::array gradients = call.space.geometry.allocate(with_gradient ? call.batch.shape : Shape{0});
  double *value = doubles(values), *gradient = doubles(gradients);
  call.run([&](Term& term, Index k, const double* x) {
    const Vector in_frame(with_gradient ? size : 0);
    value[k] = term.evaluate(x, in_frame).value;
    if (with_gradient) manifold.from_frame(1, x, in_frame.data(), gradient + k * size);
  });
  for (Index k = 0; k < call.batch.count; ++k) {
    const auto is_finite = [](double entry) { return std::isfinite(entry); };
    const bool good =
        !with_gradient || std::all_of(gradient + k * size, gradient + (k + 1) * size, is_finite);
    if (good && !std::isnan(value[k])) continue;
    call.batch.check_points(0);
    input_helper("refuse_result")(good ? "value" : "grad", k, to_tuple(call.batch.shape));
  }
  return py::make_tuple(unwrap(values), unwrap(gradients));
}

py::object prox(py::handle owner, py::handle parts, py::handle points, py::handle step_size) {
  TermCall call(owner, parts, points);
  const Manifold& manifold = call.space.manifold;
  const Operand& step = call.batch.add(step_size, "step");
  call.batch.broadcast();
  call.batch.check_points(0);
  py::array result = call.space.geometry.allocate(call.batch.shape);
  double* out = doubles(result);
  std::atomic<Index> invalid{-1};
  call.run([&](Term& term, Index k, const double* x) {
    term.prox(x, *step.at(k), out + k * manifold.size);
    if (!manifold.contains(out + k * manifold.size)) invalid = k;
  });
  if (invalid >= 0)
    input_helper("refuse_result")("prox", Index(invalid), to_tuple(call.batch.shape));
  return unwrap(result);
}

// One pass over a shard of the points: (the sums of a Evaluation, the gradient in the frame, the
// nearest kink or None).
py::tuple summarise_distances(py::handle owner, py::handle parts, py::handle point,
                              double accuracy) {
  TermCall call(owner, parts, point);
  const Geometry& geometry = call.space.geometry;
  call.batch.broadcast();
  if (!call.batch.shape.empty()) throw py::value_error("a shard has no batch axes");
  py::array gradient = geometry.allocate({});
  double* out = doubles(gradient);
  Evaluation evaluation;
  const double* kink = nullptr;
  call.run([&](Term& term, Index, const double* x) {
    term.set_accuracy(accuracy);
    evaluation = term.evaluate(x, out);
    kink = term.nearest_kink();
  });
  return py::make_tuple(
      py::make_tuple(evaluation.value, evaluation.value_error, evaluation.gradient_variance,
                     evaluation.hessian_scale, evaluation.kink_weight, evaluation.nearest_distance,
                     evaluation.nearest_weight),
      gradient, kink ? py::object(geometry.copy_out(kink)) : py::none());
}

}  // namespace

GridOperands::GridOperands(py::handle base, py::handle grid, py::handle samples,
                           py::handle sample_weights, Batch& batch)
    : space(base),
      shape(to_shape(grid)),
      data(&batch.add_points(space, samples, "data", shape)),
      weights(sample_weights.is_none() ? nullptr : &batch.add(sample_weights, "weights", shape)) {
  if (weights && weights->batch != data->batch) throw py::value_error("weights do not match data");
  batch.checks.back().mask = weights;
}

TermRecipe::TermRecipe(const Space& space, py::handle parts, Batch& batch) : space_(space) {
  for (const py::handle item : parts) {
    const auto part = py::reinterpret_borrow<py::tuple>(item);
    parts_.emplace_back(part[1].cast<double>(), read(part, batch));
  }
}

TermPointer TermRecipe::build(Index problem) const {
  std::vector<ScaledTerm> terms;
  for (const auto& [scale, builder] : parts_) {
    terms.push_back(builder(problem));
    terms.back().scale *= scale;
  }
  return make_sum(space_.manifold, std::move(terms));
}

// Arguments: squared, points, weights or None, and None or (order, bounds), where group k is
// the points order[bounds[k]:bounds[k + 1]] and the groups form a last batch axis.
TermRecipe::Builder TermRecipe::read_distances(const py::tuple& part, Batch& batch) {
  const Manifold& manifold = space_.manifold;
  const bool squared = part[2].cast<bool>();
  Operand& points = batch.add_points(space_, part[3], "points", {-1});
  batch.checks.back().read_by_evaluation =
      part[1].cast<double>() > 0;  // else it is never evaluated
  const Index count = points.core[0];
  if (count == 0) throw py::value_error("points is empty: at least one point is needed");
  Operand* weights = part[4].is_none() ? nullptr : &batch.add(part[4], "weights", {count});
  const Index *order = nullptr, *bounds = nullptr;
  Index groups = 1;
  if (!part[5].is_none()) {
    const py::tuple grouping = part[5];
    const auto members = grouping[0].cast<py::array>(), limits = grouping[1].cast<py::array>();
    if (members.size() != count) {
      throw py::value_error("groups has " + std::to_string(members.size()) + " labels for " +
                            std::to_string(count) + " points");
    }
    order = static_cast<const Index*>(members.data());
    bounds = static_cast<const Index*>(limits.data());
    groups = limits.size() - 1;
    batch.add_axes({groups});
    points.batch.push_back(1);
    if (weights) weights->batch.push_back(1);
  }
  cost += manifold.cost * double(count) / double(groups) *
          (manifold.distance_sum_checks_points ? 0.1 : 1);
  return [&manifold, &points, squared, count, weights, order, bounds, groups](Index k) {
    const Index first = order ? bounds[k % groups] : 0,
                end = order ? bounds[k % groups + 1] : count;
    const WeightedPoints data({points.at(k), manifold.size, order ? order + first : nullptr},
                              end - first, weights ? weights->at(k) : nullptr, points.epsilon);
    return ScaledTerm{1, make_distances(manifold, data, squared)};
  };
}

TermRecipe::Builder TermRecipe::read(const py::tuple& part, Batch& batch) {
  const Manifold& manifold = space_.manifold;
  const Geometry& geometry = space_.geometry;
  const auto kind = part[0].cast<std::string>();
  if (kind == "distances") return read_distances(part, batch);
  cost += manifold.cost;
  if (kind == "distance") {
    const Operand &point = batch.add_points(space_, part[2], "point"),
                  &weight = batch.add(part[3], "weight");
    return [&](Index k) {
      return ScaledTerm{*weight.at(k),
                        make_distances(manifold, {point.at(k), 1, nullptr, point.epsilon}, false)};
    };
  }
  if (kind == "l1") {
    const Operand& weight = batch.add(part[2], "weight");
    return [&](Index k) { return ScaledTerm{*weight.at(k), make_l1(manifold)}; };
  }
  if (kind == "ball") {
    const Operand &center = batch.add_points(space_, part[2], "center"),
                  &radius = batch.add(part[3], "radius");
    return [&](Index k) { return ScaledTerm{1, make_ball(manifold, center.at(k), *radius.at(k))}; };
  }
  if (kind == "total_variation") {
    const Operand& weight = batch.add(part[4], "weight");
    return [&weight, base = Space(part[2]), shape = to_shape(part[3])](Index k) {
      return ScaledTerm{*weight.at(k), make_total_variation(Grid(base.manifold, shape))};
    };
  }
  if (kind == "fidelity") {
    return [grid = GridOperands(part[2], part[3], part[4], part[5], batch)](Index k) {
      return ScaledTerm{
          1, make_fidelity(Grid(grid.space.manifold, grid.shape),
                           {grid.data->at(k), grid.weights ? grid.weights->at(k) : nullptr})};
    };
  }
  if (kind == "pca_misfit") {
    const Operand& a = batch.add(part[2], "A", {-1, geometry.shape.at(0)});
    const Operand& targets = batch.add(part[3], "targets", {geometry.shape.at(1)});
    cost += 0.2 * double(a.core[0] * manifold.size);
    return [&](Index k) {
      return ScaledTerm{
          1, make_pca_misfit(manifold, a.at(k), a.core[0], targets.at(k), targets.core[0])};
    };
  }
  if (kind == "orthant_problem") {
    const Operand& parameters = batch.add(part[3], "parameters", {4, manifold.size});
    return [&, exponential = part[2].cast<bool>()](Index k) {
      const double* p = parameters.at(k);
      const Index n = manifold.size;
      return ScaledTerm{
          1, make_orthant_problem(manifold, exponential, p, p + n, p + 2 * n, p + 3 * n)};
    };
  }
  if (kind == "log_det") {
    const Operand& coefficients = batch.add(part[2], "parameters", {6});
    return
        [&](Index k) { return ScaledTerm{1, make_log_det(geometry.shape[0], coefficients.at(k))}; };
  }
  if (kind == "compiled") {
    cost += 1e3;
    const CompiledFunctions functions{
        to_pointer<rprox_value_fn>(part[2]), to_pointer<rprox_gradient_fn>(part[3]),
        to_pointer<rprox_prox_fn>(part[4]), part[5].cast<bool>(), to_pointer<void*>(part[6])};
    return [&manifold, functions](Index k) {
      return ScaledTerm{1, make_callback_term(manifold, functions.bind(std::size_t(manifold.size),
                                                                       std::size_t(k)))};
    };
  }
  calls_python = true;
  if (kind == "remote") {
    return [&geometry, pass = py::handle(part[2])](Index) {
      return ScaledTerm{1, make_remote_term(geometry, pass)};
    };
  }
  Callbacks callbacks = python_callbacks(geometry, part[2], part[3], part[4]);
  callbacks.euclidean = part[5].cast<bool>();
  return [&manifold, callbacks](Index) {
    return ScaledTerm{1, make_callback_term(manifold, callbacks)};
  };
}

void bind_terms(py::module_& module) {
  module.def("evaluate", &evaluate);
  module.def("prox", &prox);
  module.def("summarise_distances", &summarise_distances);
}

}  // namespace rprox
