// Traced functions as maps and as terms.

#include "terms/traced.hpp"

#include "terms/hessian.hpp"

namespace rprox {
namespace {

// For a function of the whole point.
class WholeEvaluator final : public TracedEvaluator {
 public:
  WholeEvaluator(const TracedBatch& batch, Index lanes)
      : batch_(batch), width(lanes), data_(batch.data_size() * width, 0.0) {}

  void load(Index lane, Index problem) override {
    batch_.write_data(problem, 0, width, data_ + lane);
  }
  const Pattern& pattern(TapeKind which) override { return batch_.function->get(which).pattern; }
  void run(TapeKind which, const double* x, const double* y, const double* v,
           double* out) override {
    std::optional<Interpreter>& interpreter = interpreters_[int(which)];
    if (!interpreter) interpreter.emplace(batch_.function->get(which).tape, width);
    interpreter->run(x, data_, y, v, out);
  }

 private:
  const TracedBatch& batch_;
  const Index width;
  const Vector data_;
  std::optional<Interpreter> interpreters_[int(TapeKind::hessian) + 1];
};

std::unique_ptr<TracedEvaluator> make_evaluator(const TracedBatch& batch, Index lanes) {
  if (batch.sites.data) return make_row_evaluator(batch, lanes);
  return std::make_unique<WholeEvaluator>(batch, lanes);
}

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
    if (!evaluator_) (evaluator_ = make_evaluator(batch, 1))->load(0, problem);
    evaluator_->run(which, x, y, v, out);
  }

  const TracedBatch& batch;
  const Index problem;

 private:
  std::unique_ptr<TracedEvaluator> evaluator_;
};

class TracedMatrices final : public MapMatrices {
 public:
  TracedMatrices(const TracedBatch& batch, Index lanes)
      : width(lanes), evaluator_(make_evaluator(batch, lanes)) {}

  void load(Index lane, Map& map) override {
    evaluator_->load(lane, static_cast<TracedMap&>(map).problem);
  }
  void value(const double* x, unsigned, double* out) override {
    evaluator_->run(TapeKind::value, x, {}, {}, out);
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
      pattern = &evaluator_->pattern(which);
      entries = Vector(pattern->entries() * width);
    }
    evaluator_->run(which, x, y, {}, entries);
    return entries;
  }

  const Index width;
  const std::unique_ptr<TracedEvaluator> evaluator_;
  Vector jacobian_, hessian_;
};

std::unique_ptr<MapMatrices> TracedMap::matrices(Index lanes, Index, Index) {
  return std::make_unique<TracedMatrices>(batch, lanes);
}

class TracedTerm final : public Term {
 public:
  TracedTerm(const Manifold& manifold, const TracedBatch& batch, Index problem)
      : manifold_(manifold),
        map_(batch, problem),
        found_(std::max(manifold.size + 1, batch.rows)),
        ones_(batch.rows, 1.0) {}

  Evaluation evaluate(const double* x, double* gradient) override {
    map_.run(gradient ? TapeKind::gradient : TapeKind::value, x, {}, {}, found_);
    for (Index row = 1; !gradient && row < map_.batch.rows; ++row) found_[0] += found_[row];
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
      map_.hessian_product(x, ones_, v, out);
    });
  }

  bool is_convex() const override { return manifold_.offers.linear && map_.is_linear; }

 private:
  const Manifold& manifold_;
  TracedMap map_;
  const Vector found_;  // the values, or their sum and then the Euclidean gradient
  const Vector ones_;
};

}  // namespace

void TracedBatch::write_data(Index problem, Index row, Index stride, double* out) const {
  for (const BatchedArray* array : data) {
    const Index size = array->item_size / rows;
    for (const double *from = array->at(problem) + row * size, *end = from + size; from < end;
         out += stride)
      *out = *from++;
  }
}

Index TracedBatch::data_size() const {
  Index size = 0;
  for (const BatchedArray* array : data) size += array->item_size / rows;
  return size;
}

double TracedBatch::cost() const {
  return 3.0 * double(rows) * double(function->get(TapeKind::value).tape.instructions.size());
}

std::unique_ptr<Map> make_traced_map(const TracedBatch& batch, Index problem) {
  return std::make_unique<TracedMap>(batch, problem);
}

TermPointer make_traced_term(const Manifold& manifold, const TracedBatch& batch, Index problem) {
  return std::make_unique<TracedTerm>(manifold, batch, problem);
}

}  // namespace rprox
