#include <cmath>

#include "bindings/bindings.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"
#include "terms/prox.hpp"

namespace rprox {
namespace {

py::object unwrap(const py::array& array) {
  return array.ndim() == 0 ? py::object(array[py::tuple()]) : py::object(array);
}

// Calls body(term, problem, x) for each problem of a term evaluated at `points`.
struct TermCall {
  TermCall(py::handle owner, py::handle parts, py::handle points)
      : space(owner), plan(space, parts, batch), x(batch.add_points(space, points, "x")) {}

  template <class Body>
  void run(const Body& body) {
    run_released(space.manifold, plan.calls_python ? 1 : threads, [&] {
      Chunks(batch.count, plan.cost, 1).run([&](Index, Index first, Index count) {
        const Vector point(space.manifold.size);
        for (Index k = first; k < first + count; ++k) {
          space.manifold.project(1, x.at(k), point);
          body(*plan.build(k), k, point.data());
        }
      });
    });
  }

  Space space;
  Batch batch;
  SumPlan plan;
  const Operand& x;
  int threads = 0;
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
    refuse("refuse_result", good ? "value" : "grad", k, to_tuple(call.batch.shape));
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
    required(term.offers.prox).prox(x, *step.at(k), out + k * manifold.size);
    if (!manifold.contains(out + k * manifold.size)) invalid = k;
  });
  if (invalid >= 0) refuse("refuse_result", "prox", Index(invalid), to_tuple(call.batch.shape));
  return unwrap(result);
}

// One pass over a shard of the points: (the fields of its Evaluation, the gradient in the frame,
// the nearest kink or None).
py::tuple summarise_distances(py::handle owner, py::handle parts, py::handle point, double accuracy,
                              int threads) {
  TermCall call(owner, parts, point);
  const Geometry& geometry = call.space.geometry;
  call.batch.broadcast();
  if (!call.batch.shape.empty()) throw py::value_error("a shard has no batch axes");
  py::array gradient = geometry.allocate({});
  double* out = doubles(gradient);
  Evaluation evaluation;
  call.threads = threads;
  call.run([&](Term& term, Index, const double* x) {
    term.set_accuracy(accuracy);
    evaluation = term.evaluate(x, out);
  });
  const double* kink = evaluation.nearest_kink;
  py::dict sums;
  for (const auto& [name, field] : kEvaluationFields) sums[name] = evaluation.*field;
  return py::make_tuple(sums, gradient, kink ? py::object(geometry.copy_out(kink)) : py::none());
}

}  // namespace

void bind_terms(py::module_& module) {
  module.def("evaluate", &evaluate);
  module.def("prox", &prox);
  module.def("summarise_distances", &summarise_distances);
}

}  // namespace rprox
