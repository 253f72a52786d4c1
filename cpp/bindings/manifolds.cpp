#include <array>
#include <cmath>

#include "bindings/bindings.hpp"
#include "manifolds/ambient.hpp"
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
      v{"v", Kind::tangent};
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
  };
  return table;
}

bool finite(Index count, const double* x) {
  return std::all_of(x, x + count, [](double entry) { return std::isfinite(entry); });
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
      for (Index i = 0; i < count && kind != Kind::point; ++i) {
        const bool is_finite = finite(operand.item_size, items[k][i]);
        if (is_finite && (kind != Kind::tangent || is_tangent(manifold, items[0][i], items[k][i])))
          continue;
        throw Refusal{is_finite ? "refuse_vector" : "refuse_non_finite", operand.name,
                      &operand.batch, operand.item(first + i)};
      }
    }
    double* out = data + first * width;
    apply(manifold, signature.operation, count, items[0], items[1], items[2], out);
    const Buffer<Defect> defects(count, Defect::none);
    if (signature.result == Kind::point) manifold.check(count, {out, width}, kEpsilon, defects);
    for (Index i = 0; i < count; ++i) {
      if (defects[i] == Defect::none && finite(width, out + i * width)) continue;
      throw Refusal{"refuse_result", signature.name, &batch.shape, first + i};
    }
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

py::array pairwise_dist(py::handle owner, py::handle first, py::handle second) {
  const Space space(owner);
  const Manifold& manifold = space.manifold;
  Batch batch;
  const Operand& p = batch.add_points(space, first, "P", {-1});
  const Operand& q = second.is_none() ? p : batch.add_points(space, second, "Q", {-1});
  batch.broadcast();
  batch.check_points(0);
  const Index rows = p.core[0], columns = q.core[0], area = product({rows, columns});
  Shape shape = batch.shape;
  shape.insert(shape.end(), {rows, columns});
  py::array result = py::array_t<double>(shape);
  double* out = doubles(result);
  if (area == 0) return result;
  bool all_finite = true;
  run_released(manifold, 0, [&] {
    const auto table = [&](Index k) {
      pairwise_distances(manifold, rows, {p.at(k), manifold.size}, columns,
                         {q.at(k), manifold.size}, &p == &q, out + k * area);
    };
    parallel_for(batch.count, manifold.cost * double(area) * double(batch.count), table);
    all_finite = finite(batch.count * area, out);
  });
  if (!all_finite) refuse("refuse_result", "pairwise_dist", 0, py::tuple());
  return result;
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
