#include "bindings/arrays.hpp"

#include <complex>
#include <cstring>
#include <mutex>

#include "runtime/buffer.hpp"
#include "runtime/parallel.hpp"

namespace rprox {
namespace {

constexpr const char* kCapsuleName = "rprox.Geometry";

py::dtype number_type(bool complex) {
  return complex ? py::dtype::of<std::complex<double>>() : py::dtype::of<double>();
}

bool can_borrow(py::handle value, bool complex) {
  if (Py_TYPE(value.ptr()) != py::detail::npy_api::get().PyArray_Type_) return false;
  const auto array = py::reinterpret_borrow<py::array>(value);
  return (array.flags() & py::array::c_style) && array.dtype().is(number_type(complex)) &&
         reinterpret_cast<std::uintptr_t>(array.data()) % sizeof(double) == 0;
}

py::handle geometry_name() {
  static const py::handle name = PyUnicode_InternFromString("_geometry");
  return name;
}

struct Defects {
  Index first = 0, count = 0;
  Defect kind = Defect::none;
};

// Whether each point has a weight in some problem.
Buffer<char> find_used(const Operand& points, const Operand& weights, Index problems) {
  const Index width = weights.item_size;
  Buffer<char> used(points.count * width, 0);
  // Weights that all problems share need one pass for each set of points.
  const bool is_shared = weights.count == 1;
  for (Index k = 0; k < (is_shared ? points.count : problems); ++k) {
    char* own = used + (is_shared ? k : points.item(k)) * width;
    const double* weight = weights.at(k);
    for (Index i = 0; i < width; ++i) own[i] |= weight[i] != 0;
  }
  return used;
}

Defects find_defects(const Batch::PointCheck& check, Index problems) {
  const Manifold& manifold = check.space.manifold;
  const Operand& points = *check.points;
  const Index total = points.count * points.item_size / manifold.size;
  Defects found;
  std::mutex mutex;
  Buffer<char> used;
  Chunks(total, manifold.check_cost, manifold.group).run([&](Index, Index first, Index count) {
    const Buffer<Defect> defects(count);
    manifold.check(count, {points.data + first * manifold.size, manifold.size}, points.epsilon,
                   defects);
    for (Index i = first_defect(count, defects); i < count; ++i) {
      if (defects[i] == Defect::none) continue;
      const std::lock_guard<std::mutex> lock(mutex);
      if (check.mask && !used) used = find_used(points, *check.mask, problems);
      if (check.mask && !used[first + i]) continue;
      if (found.count++ == 0 || first + i < found.first) {
        found.first = first + i;
        found.kind = defects[i];
      }
    }
  });
  return found;
}

}  // namespace

py::tuple to_tuple(const Shape& shape) {
  py::tuple tuple(shape.size());
  for (std::size_t i = 0; i < shape.size(); ++i) tuple[i] = shape[i];
  return tuple;
}

Shape to_shape(py::handle tuple) {
  Shape shape;
  for (const py::handle length : tuple) shape.push_back(length.cast<Index>());
  return shape;
}

std::string_view to_text(py::handle string) {
  Py_ssize_t length;
  const char* text = PyUnicode_AsUTF8AndSize(string.ptr(), &length);
  if (!text) throw py::error_already_set();
  return {text, std::size_t(length)};
}

py::array Geometry::allocate(Shape leading) const {
  leading.insert(leading.end(), shape.begin(), shape.end());
  product({product(leading), 16});  // the strides must not overflow either
  return py::array(number_type(complex), leading);
}

py::array Geometry::copy_out(const double* point) const {
  py::array array = allocate({});
  std::memcpy(array.mutable_data(), point, std::size_t(array.nbytes()));
  return array;
}

void Geometry::copy_in(py::handle value, const char* source, double* out) const {
  const Operand result(value, source, shape, complex);
  if (!result.batch.empty()) refuse("refuse_result_shape", source, result.array, to_tuple(shape));
  std::copy_n(result.data, result.item_size, out);
}

py::capsule encapsulate(Geometry geometry) {
  return {new Geometry(std::move(geometry)), kCapsuleName,
          [](void* pointer) { delete static_cast<Geometry*>(pointer); }};
}

const Geometry& geometry_in(py::handle capsule) {
  const void* pointer = PyCapsule_GetPointer(capsule.ptr(), kCapsuleName);
  if (!pointer) throw py::error_already_set();
  return *static_cast<const Geometry*>(pointer);
}

Space::Space(py::handle python_manifold)
    : owner(py::reinterpret_borrow<py::object>(python_manifold)),
      holder(new_reference([&] { return PyObject_GetAttr(owner.ptr(), geometry_name().ptr()); })),
      geometry(geometry_in(holder)),
      manifold(*geometry.manifold) {}

Operand::Operand(py::handle value, const char* argument, Shape core_shape, bool complex,
                 py::handle manifold)
    : name(argument), array(py::reinterpret_borrow<py::array>(value)) {
  core = std::move(core_shape);
  if (PyFloat_CheckExact(value.ptr()) && !complex) {
    array = py::array_t<double>(Shape{});
    *doubles(array) = PyFloat_AS_DOUBLE(value.ptr());
  } else if (!can_borrow(value, complex)) {
    const py::tuple cleaned =
        call_python(imported("rprox._input.arrays", "clean"), value, name, complex);
    array = cleaned[0].cast<py::array>();
    epsilon = cleaned[1].cast<double>();
  }
  const Index leading = array.ndim() - Index(core.size());
  const auto fits = [](Index wanted, Index length) { return wanted < 0 || wanted == length; };
  if (leading < 0 || !std::equal(core.begin(), core.end(), array.shape() + leading, fits)) {
    refuse("refuse_shape", name, array, to_tuple(core), manifold);
  }
  batch.assign(array.shape(), array.shape() + leading);
  core.assign(array.shape() + leading, array.shape() + array.ndim());
  data = static_cast<const double*>(array.data());
  item_size = product(core) * (complex ? 2 : 1);
  count = product(batch);
}

Operand& Batch::add(py::handle value, const char* name, Shape core, bool complex) {
  return operands_.emplace_back(value, name, std::move(core), complex);
}

Operand& Batch::add_points(const Space& space, py::handle value, const char* name, Shape leading) {
  leading.insert(leading.end(), space.geometry.shape.begin(), space.geometry.shape.end());
  Operand& points =
      operands_.emplace_back(value, name, std::move(leading), space.geometry.complex, space.owner);
  checks.push_back({space, &points, nullptr, false});
  return points;
}

const Operand* Batch::last_named(std::string_view name) const {
  for (auto operand = operands_.rbegin(); operand != operands_.rend(); ++operand) {
    if (operand->name == name) return &*operand;
  }
  return nullptr;
}

void Batch::broadcast() {
  shape = extra_axes_;
  for (const Operand& operand : operands_) {
    const Shape& own = operand.batch;
    if (own.size() > shape.size()) shape.insert(shape.begin(), own.size() - shape.size(), 1);
    auto length = shape.rbegin();
    for (auto wanted = own.rbegin(); wanted != own.rend(); ++wanted, ++length) {
      if (*length == 1) *length = *wanted;
      if (*wanted == 1 || *wanted == *length) continue;
      py::list shapes;
      for (const Operand& each : operands_)
        shapes.append(py::make_tuple(each.name, to_tuple(each.batch)));
      refuse("refuse_batch_shapes", shapes, to_tuple(extra_axes_));
    }
  }
  count = product(shape);
  for (Operand& operand : operands_) {
    if (operand.count == 1 || operand.count == count) continue;
    Index stride = 1;
    auto own = operand.batch.rbegin();
    for (auto length = shape.rbegin(); own != operand.batch.rend(); ++length, ++own) {
      operand.lengths_and_strides.emplace_back(*length, *own == 1 ? 0 : stride);
      stride *= *own;
    }
  }
}

void Batch::check_points(int threads, bool skip_evaluated) const {
  for (const PointCheck& check : checks) {
    if (skip_evaluated && check.read_by_evaluation) continue;
    Defects found;
    const Manifold& manifold = check.space.manifold;
    const auto find = [&] { found = find_defects(check, count); };
    // For a few points, giving up the GIL would cost more than the check.
    const double numbers = double(check.points->count * check.points->item_size);
    if (numbers / double(manifold.size) * manifold.check_cost < 1e3) {
      find();
    } else {
      run_released(manifold, threads, find);
    }
    if (found.count == 0) continue;
    refuse("refuse_points", check.space.owner, check.points->name, check.points->array, found.first,
           found.count, name_of(found.kind));
  }
}

}  // namespace rprox
