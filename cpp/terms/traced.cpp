// Traced functions as maps and as terms.

#include "terms/traced.hpp"

#include "terms/hessian.hpp"

namespace rprox {
namespace {

// The tapes of a function, for the data of one problem or of one in each lane.
class Evaluator {
 public:
  Evaluator(const TracedBatch& batch, Index width)
      : data(batch.data_size() * width, 0.0), function_(*batch.function), width_(width) {}

  void run(TapeKind which, const double* x, const double* y, const double* v, double* out) {
    std::optional<Interpreter>& interpreter = interpreters_[int(which)];
    if (!interpreter) interpreter.emplace(function_.get(which).tape, width_);
    interpreter->run(x, data, y, v, out);
  }

  const Vector data;

 private:
  const TracedFunction& function_;
  const Index width_;
  std::optional<Interpreter> interpreters_[int(TapeKind::hessian) + 1];
};

class TracedMap final : public Map {
 public:
  TracedMap(const TracedBatch& all, Index k) : batch(all), problem(k) {
    is_linear = batch.function->is_linear;
    has_jacobian = has_hessian = has_hessian_product = true;
  }

  void value(const double* x, double* out) override { run(TapeKind::value, x, {}, {}, out); }
  void vjp(const double* x, const double* y, double* out) override {
    run(TapeKind::vjp, x, y, {}, out);
  }
  void jvp(const double* x, const double* v, double* out) override {
    run(TapeKind::jvp, x, {}, v, out);
  }
  void hessian_product(const double* x, const double* y, const double* v, double* out) override {
    run(TapeKind::hessian_product, x, y, v, out);
  }
  std::unique_ptr<MapMatrices> matrices(Index lanes, Index, Index) override;

  void run(TapeKind which, const double* x, const double* y, const double* v, double* out) {
    if (!evaluator_)
      batch.write_data(problem, 1, (evaluator_ = std::make_unique<Evaluator>(batch, 1))->data);
    evaluator_->run(which, x, y, v, out);
  }

  const TracedBatch& batch;
  const Index problem;

 private:
  std::unique_ptr<Evaluator> evaluator_;
};

class TracedMatrices final : public MapMatrices {
 public:
  TracedMatrices(const TracedBatch& batch, Index lanes)
      : batch_(batch), width(lanes), evaluator_(batch, lanes) {}

  void load(Index lane, Map& map) override {
    batch_.write_data(static_cast<TracedMap&>(map).problem, width, evaluator_.data + lane);
  }
  void value(const double* x, unsigned, double* out) override {
    evaluator_.run(TapeKind::value, x, {}, {}, out);
  }
  const double* jacobian(const double* x, unsigned) override {
    return matrix(TapeKind::jacobian, x, {}, jacobian_pattern, jacobian_);
  }
  const double* hessian(const double* x, const double* y, unsigned) override {
    return matrix(TapeKind::hessian, x, y, hessian_pattern, hessian_);
  }

 private:
  const double* matrix(TapeKind which, const double* x, const double* y, const Pattern*& pattern,
                       Vector& entries) {
    if (!pattern) {
      pattern = &batch_.function->get(which).pattern;
      entries = Vector(pattern->entries() * width);
    }
    evaluator_.run(which, x, y, {}, entries);
    return entries;
  }

  const TracedBatch& batch_;
  const Index width;
  Evaluator evaluator_;
  Vector jacobian_, hessian_;
};

std::unique_ptr<MapMatrices> TracedMap::matrices(Index lanes, Index, Index) {
  return std::make_unique<TracedMatrices>(batch, lanes);
}

class TracedTerm final : public Term {
 public:
  TracedTerm(const Manifold& manifold, const TracedBatch& batch, Index problem)
      : manifold_(manifold), map_(batch, problem), found_(manifold.size + 1) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    map_.run(gradient ? TapeKind::gradient : TapeKind::value, x, {}, {}, found_);
    if (gradient && !manifold_.offers.embedded && !all_finite(manifold_.size, found_ + 1)) {
      std::fill_n(gradient, manifold_.size, kNaN);
    } else if (gradient) {
      manifold_.gradient_to_frame(1, x, found_ + 1, gradient);
    }
    return {found_[0]};
  }

  void add_hessian(Hessian& hessian, double factor) override {
    map_.run(TapeKind::gradient, hessian.x, {}, {}, found_);
    hessian.add_euclidean(factor, found_ + 1, [this, x = hessian.x](const double* v, double* out) {
      const double one = 1;
      map_.hessian_product(x, &one, v, out);
    });
  }

  bool is_convex() const override { return manifold_.offers.linear && map_.is_linear; }

 private:
  const Manifold& manifold_;
  TracedMap map_;
  const Vector found_;  // the value, and then the Euclidean gradient
};

}  // namespace

void TracedBatch::write_data(Index problem, Index stride, double* out) const {
  for (const BatchedArray* array : data) {
    for (const double *from = array->at(problem), *end = from + array->item_size; from < end;
         out += stride)
      *out = *from++;
  }
}

Index TracedBatch::data_size() const {
  Index size = 0;
  for (const BatchedArray* array : data) size += array->item_size;
  return size;
}

double TracedBatch::cost() const {
  return 3.0 * double(function->get(TapeKind::value).tape.instructions.size());
}

std::unique_ptr<Map> make_traced_map(const TracedBatch& batch, Index problem) {
  return std::make_unique<TracedMap>(batch, problem);
}

TermPointer make_traced_term(const Manifold& manifold, const TracedBatch& batch, Index problem) {
  return std::make_unique<TracedTerm>(manifold, batch, problem);
}

}  // namespace rprox
