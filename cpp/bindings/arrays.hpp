#pragma once

// Borrowing NumPy arrays, and broadcasting their leading axes.

#include <pybind11/numpy.h>

#include <list>
#include <vector>

#include "bindings/gil.hpp"
#include "runtime/batched_array.hpp"
#include "runtime/call.hpp"

namespace rprox {

// A compiled manifold and how NumPy sees its points.
struct Geometry {
  ManifoldPointer manifold;
  Shape shape;
  bool complex;

  py::array allocate(Shape leading) const;
  py::array copy_out(const double* point) const;
  // Reads what a user's function returned; `source` names it in errors.
  void copy_in(py::handle value, const char* source, double* out) const;
};

// Python holds a Geometry in a capsule.
py::capsule encapsulate(Geometry geometry);
const Geometry& geometry_in(py::handle capsule);

// The Python manifold with its compiled side.
struct Space {
  explicit Space(py::handle python_manifold);

  py::object owner, holder;
  const Geometry& geometry;
  const Manifold& manifold;
};

// Raises the error that a function of rprox._input.errors words.
template <class... Arguments>
void refuse(const char* function, const Arguments&... arguments) {
  call_python(imported("rprox._input.errors", function), arguments...);
}

py::tuple to_tuple(const Shape& shape);
Shape to_shape(py::handle tuple);
// Valid, and terminated, as long as the string lives.
std::string_view to_text(py::handle string);
inline double* doubles(py::array& array) { return static_cast<double*>(array.mutable_data()); }

// A NumPy argument. An entry -1 of `core_shape` takes any length.
struct Operand : BatchedArray {
  // `manifold`, if given, may add a hint to the refusal of a wrong shape.
  Operand(py::handle value, const char* argument, Shape core_shape, bool complex = false,
          py::handle manifold = Py_None);

  const char* name;
  py::array array;
};

// The operands of one call.
class Batch {
 public:
  Operand& add(py::handle value, const char* name, Shape core = {}, bool complex = false);
  // Items of `leading` points each. `check_points` will test them.
  Operand& add_points(const Space& space, py::handle value, const char* name, Shape leading = {});
  void add_axes(const Shape& axes) { extra_axes_ = axes; }
  const Operand* last_named(std::string_view name) const;
  void broadcast();

  // Raises for the first operand with a point off the manifold. Needs the GIL.
  void check_points(int threads, bool skip_evaluated = false) const;

  struct PointCheck {
    Space space;
    const Operand* points;
    const Operand* mask;      // points whose entry here is zero are skipped; may be null
    bool read_by_evaluation;  // evaluating the term reads every point
  };

  std::vector<PointCheck> checks;
  std::list<Space> spaces;  // of terms inside terms
  Shape shape;
  Index count = 1;

 private:
  std::list<Operand> operands_;  // references to them stay valid
  Shape extra_axes_;
};

// As the other run_released, but on one thread if the manifold asks for that.
inline void run_released(const Manifold& manifold, int threads, const std::function<void()>& work,
                         const std::function<void()>& on_poll = {}) {
  run_released(manifold.offers.threads ? threads : 1, work, on_poll);
}

}  // namespace rprox
