#include <array>
#include <cmath>

#include "bindings/bindings.hpp"
#include "manifolds/ambient.hpp"
#include "manifolds/distance_table.hpp"
#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

enum class Kind { point, tangent, ambient, scalar };

struct Argument {
  const char* name;
  Kind kind;
};

struct Signature {
  const char* name;
  Operation operation;
  Kind result;
  std::vector<Argument> arguments;
};

const std::vector<Signature>& signatures() {
  constexpr Argument p{"p", Kind::point}, q{"q", Kind::point}, u{"u", Kind::tangent},
      v{"v", Kind::tangent}, any{"v", Kind::ambient}, gradient{"the gradient", Kind::ambient};
  // Never destroyed, since a daemon thread may outlive the static destructors.
  static const auto& table = *new std::vector<Signature>{
      {"exp", Operation::exp, Kind::point, {p, v}},
      {"log", Operation::log, Kind::tangent, {p, q}},
      {"dist", Operation::dist, Kind::scalar, {p, q}},
      {"inner", Operation::inner, Kind::scalar, {p, u, v}},
      {"norm", Operation::norm, Kind::scalar, {p, v}},
      {"geodesic", Operation::geodesic, Kind::point, {p, q, {"t", Kind::scalar}}},
      {"transport", Operation::transport, Kind::tangent, {p, q, v}},
      {"retract", Operation::retract, Kind::point, {p, v}},
      {"inverse_retract", Operation::inverse_retract, Kind::tangent, {p, q}},
      {"project", Operation::project, Kind::point, {{"x", Kind::ambient}}},
      {"to_tangent", Operation::to_tangent, Kind::tangent, {p, {"v", Kind::ambient}}},
      {"riemannian_gradient",
       Operation::riemannian_gradient,
       Kind::tangent,
       {p, {"egrad", Kind::ambient}}},
      {"from_frame", Operation::from_frame, Kind::tangent, {p, {"v", Kind::ambient}}},
      {"euclidean_gradient", Operation::euclidean_gradient, Kind::tangent, {p, any}},
      {"pull_log_to_base", Operation::pull_log_to_base, Kind::tangent, {p, q, gradient}},
      {"pull_log_to_end", Operation::pull_log_to_end, Kind::tangent, {p, q, gradient}},
      {"pull_exp_to_base", Operation::pull_exp_to_base, Kind::tangent, {p, any, gradient}},
      {"pull_exp_to_vector", Operation::pull_exp_to_vector, Kind::tangent, {p, any, gradient}},
      {"log_in_end", Operation::log_in_end, Kind::tangent, {p, u, any}},
      {"log_in_base", Operation::log_in_base, Kind::tangent, {p, u, any}},
      {"exp_in_vector", Operation::exp_in_vector, Kind::tangent, {p, u, any}},
      {"exp_in_base", Operation::exp_in_base, Kind::tangent, {p, u, any}},
  };
  return table;
}

// The items of an operand for a range of the broadcast batch.
Items items_of(const Operand& operand, Index first, Index count, Buffer<Index>& index) {
  if (operand.lengths_and_strides.empty()) {
    return {operand.at(first), operand.count == 1 ? 0 : operand.item_size};
  }
  index = Buffer<Index>(count);
  for (Index i = 0; i < count; ++i) index[i] = operand.item(first + i);
  return {operand.data, operand.item_size, index};
}

// Worded by the Python layer once the GIL is back.
struct Refusal {
  const char *helper, *name;
  const Shape* shape;
  Index index;
};

py::object operate(const Signature& signature, py::handle owner, std::array<py::handle, 3> values) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  const Geometry& geometry = space.geometry;
  const std::size_t arity = signature.arguments.size();
  Batch batch;
  const Operand* operands[3] = {};
  for (std::size_t k = 0; k < arity; ++k) {
    const auto [name, kind] = signature.arguments[k];
    operands[k] = kind == Kind::point ? &batch.add_points(space, values[k], name)
                  : kind == Kind::scalar
                      ? &batch.add(values[k], name)
                      : &batch.add(values[k], name, geometry.shape, geometry.complex);
  }
  batch.broadcast();
  batch.check_points(0);
  const bool scalar = signature.result == Kind::scalar;
  const Index width = scalar ? 1 : manifold.size;
  py::array result = scalar ? py::array_t<double>(batch.shape) : geometry.allocate(batch.shape);
  double* data = doubles(result);

  const auto work = [&](Index, Index first, Index count) {
    Buffer<Index> indices[3];
    Items items[3] = {nullptr, nullptr, nullptr};
    for (std::size_t k = 0; k < arity; ++k) {
      const Operand& operand = *operands[k];
      const Kind kind = signature.arguments[k].kind;
      items[k] = items_of(operand, first, count, indices[k]);
      if (kind == Kind::point) continue;
      const Index finite = first_non_finite(count, operand.item_size, items[k]);
      Index i = kind == Kind::tangent && !manifold.offers.open ? 0 : finite;
      while (i < finite && is_tangent(manifold, items[0][i], items[k][i])) ++i;
      if (i == count) continue;
      throw Refusal{i < finite ? "refuse_vector" : "refuse_non_finite", operand.name,
                    &operand.batch, operand.item(first + i)};
    }
    double* out = data + first * width;
    apply(manifold, signature.operation, count, items[0], items[1], items[2], out);
    const Buffer<Defect> defects(count, Defect::none);
    if (signature.result == Kind::point) manifold.check(count, {out, width}, kEpsilon, defects);
    const Index i = first_defect(first_non_finite(count, width, {out, width}), defects);
    if (i < count) throw Refusal{"refuse_result", signature.name, &batch.shape, first + i};
  };
  const Chunks chunks(batch.count, manifold.cost, manifold.group);
  try {
    try {
      run_released(manifold, 0, [&] { chunks.run(work); });
    } catch (const Refusal&) {
      // Again in order, so that the error names the first index whichever thread was quicker.
      run_released(manifold, 1, [&] { chunks.run(work); });
    }
  } catch (const Refusal& refusal) {
    if (std::string_view(refusal.helper) == "refuse_result")
      refuse(refusal.helper, refusal.name, refusal.index, to_tuple(*refusal.shape),
             manifold.limits);
    refuse(refusal.helper, refusal.name, refusal.index, to_tuple(*refusal.shape));
  }
  return result.ndim() == 0 ? py::object(result[py::tuple()]) : result;
}

py::object contains(py::handle owner, py::handle value) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  const Operand x(value, "x", space.geometry.shape, space.geometry.complex);
  py::array_t<bool> mask(x.batch);
  bool* out = mask.mutable_data();
  run_released(manifold, 0, [&] {
    Chunks(x.count, manifold.check_cost, manifold.group).run([&](Index, Index first, Index count) {
      const Buffer<Defect> defects(count);
      manifold.check(count, {x.at(first), manifold.size}, x.epsilon, defects);
      for (Index i = 0; i < count; ++i) out[first + i] = defects[i] == Defect::none;
    });
  });
  return mask.ndim() == 0 ? py::object(py::bool_(*out)) : mask;
}

// The two sets of points of a table, for each problem of a batch.
struct PointSets {
  PointSets(py::handle owner, py::handle first, py::handle second)
      : space(owner),
        p(batch.add_points(space, first, "P", {-1})),
        q(second.is_none() ? p : batch.add_points(space, second, "Q", {-1})),
        rows(p.core[0]),
        columns(q.core[0]) {
    batch.broadcast();
    batch.check_points(0);
  }

  template <class T>
  py::array_t<T> allocate(Index width) const {
    Shape shape = batch.shape;
    shape.insert(shape.end(), {rows, width});
    product({product(shape), 16});
    return py::array_t<T>(shape);
  }

  // body(problem, p, q) returns false if a distance is not finite.
  template <class Body>
  void run(const char* name, const Body& body) const {
    const Manifold& manifold = space.manifold;
    if (rows == 0 || columns == 0) return;
    std::atomic<bool> finite{true};
    run_released(manifold, 0, [&] {
      const double cost = manifold.cost * double(rows) * double(columns) * double(batch.count);
      parallel_for(batch.count, cost, [&](Index k) {
        if (!body(k, Items(p.at(k), manifold.size), Items(q.at(k), manifold.size))) finite = false;
      });
    });
    if (!finite) refuse("refuse_result", name, 0, py::tuple());
  }

  const Space space;
  Batch batch;
  const Operand &p, &q;
  const Index rows, columns;
};

py::array pairwise_dist(py::handle owner, py::handle first, py::handle second) {
  const PointSets sets(owner, first, second);
  py::array result = sets.allocate<double>(sets.columns);
  double* out = doubles(result);
  sets.run("pairwise_dist", [&](Index k, Items p, Items q) {
    return pairwise_distances(sets.space.manifold, sets.rows, p, sets.columns, q,
                              &sets.p == &sets.q, out + k * sets.rows * sets.columns);
  });
  return result;
}

py::tuple nearest(py::handle owner, py::handle first, py::handle second, Index count) {
  const PointSets sets(owner, first, second);
  if (count < 1 || count > sets.columns) {
    throw py::value_error("k is " + std::to_string(count) + ", but Q has " +
                          std::to_string(sets.columns) + " points");
  }
  auto distances = sets.allocate<double>(count);
  auto indices = sets.allocate<Index>(count);
  double* distance = distances.mutable_data();
  Index* index = indices.mutable_data();
  sets.run("nearest", [&](Index k, Items p, Items q) {
    const Index at = k * sets.rows * count;
    return nearest_points(sets.space.manifold, sets.rows, p, sets.columns, q, count, distance + at,
                          index + at);
  });
  return py::make_tuple(distances, indices);
}

py::capsule make_geometry(py::handle settings, py::handle dimensions, bool complex) {
  Geometry geometry{DictSettings(settings).make<ManifoldFamily>(), to_shape(dimensions), complex};
  if (geometry.manifold->size != product(geometry.shape) * (complex ? 2 : 1)) {
    throw py::value_error("the shape of a point does not fit the compiled manifold");
  }
  return encapsulate(std::move(geometry));
}

}  // namespace

void bind_manifolds(py::module_& module) {
  module.def("geometry", &make_geometry);
  module.def("contains", &contains);
  module.def("pairwise_dist", &pairwise_dist);
  module.def("nearest", &nearest);
  for (const Signature& signature : signatures()) {
    module.def(signature.name, [&signature](py::handle owner, const py::args& args) {
      if (args.size() != signature.arguments.size()) throw py::type_error("wrong argument count");
      std::array<py::handle, 3> values;
      std::copy(args.begin(), args.end(), values.begin());
      return operate(signature, owner, values);
    });
  }
}

}  // namespace rprox
