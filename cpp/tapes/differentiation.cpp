#include "tapes/differentiation.hpp"

#include "runtime/call.hpp"

namespace rprox {
namespace {

constexpr double kMostSparseEntries = 3e7;  // of all nodes together

// For writing formulas.
struct Formula {
  Formula of(Opcode operation, Formula b, Formula c) const {
    return {trace, trace->apply(operation, node, b.node, c.node)};
  }
  Formula of(Opcode operation, Formula b) const { return of(operation, b, number(0)); }
  Formula of(Opcode operation) const { return of(operation, number(0)); }
  Formula number(double value) const { return {trace, trace->constant(value)}; }
  Formula operator+(Formula b) const { return of(Opcode::add, b); }
  Formula operator-(Formula b) const { return of(Opcode::subtract, b); }
  Formula operator*(Formula b) const { return of(Opcode::multiply, b); }
  Formula operator/(Formula b) const { return of(Opcode::divide, b); }
  Formula operator-() const { return of(Opcode::negative); }

  Trace* trace;
  Node node;
};

// The derivative of a node in its operand k.
Node partial(Trace& trace, Node node, int k) {
  using O = Opcode;
  const Trace::Entry entry = trace[node];
  const Formula f{&trace, node}, a{&trace, entry.operands[0]}, b{&trace, entry.operands[1]};
  const Formula zero{&trace, Trace::kZero}, one{&trace, Trace::kOne};
  const auto found = [&]() -> Formula {
    switch (entry.operation) {
        // clang-format off
      case O::negative: return -one;
      case O::absolute: return a.of(O::sign);
      case O::sqrt: return f.number(0.5) / f;
      case O::norm: return a.of(O::equal, zero).of(O::where, zero, f.number(0.5) / f);
      case O::exp: return f;
      case O::expm1: return a.of(O::exp);
      case O::log: return one / a;
      case O::log1p: return one / (one + a);
      case O::sin: return a.of(O::cos);
      case O::cos: return -a.of(O::sin);
      case O::tan: return one + f * f;
      case O::arcsin: return one / ((one - a) * (one + a)).of(O::sqrt);
      case O::arccos: return -one / ((one - a) * (one + a)).of(O::sqrt);
      case O::arctan: return one / (one + a * a);
      case O::sinh: return a.of(O::cosh);
      case O::cosh: return a.of(O::sinh);
      case O::tanh: return (one - f) * (one + f);
      case O::arcsinh: return one / (one + a * a).of(O::sqrt);
      case O::arccosh: return one / ((a - one) * (a + one)).of(O::sqrt);
      case O::arctanh: return one / ((one - a) * (one + a));
      case O::add: return one;
      case O::subtract: return k == 0 ? one : -one;
      case O::multiply: case O::masked: return k == 0 ? b : a;
      case O::divide: return k == 0 ? one / b : -(f * (one / b));
      case O::power: return k == 0 ? b.of(O::masked, a.of(O::power, b - one)) : f.of(O::masked, a.of(O::log));
      case O::arctan2: return (k == 0 ? b : -a) / (a * a + b * b);
      case O::maximum: return k == 0 ? b.of(O::less_equal, a) : a.of(O::less, b);
      case O::minimum: return k == 0 ? a.of(O::less_equal, b) : b.of(O::less, a);
      case O::where: return k == 0 ? zero : k == 1 ? a.of(O::equal, zero).of(O::equal, zero) : a.of(O::equal, zero);
      default: return zero;
        // clang-format on
    }
  };
  return found().node;
}

bool chooses(Opcode operation) {
  return operation == Opcode::where || operation == Opcode::maximum || operation == Opcode::minimum;
}

using SparseRow = std::vector<std::pair<Place, Node>>;

// Forward mode. seed(i) is the derivative of coordinate i of the point.
template <class Seed>
std::vector<SparseRow> propagate(Trace& trace, const std::vector<Node>& outputs, const Seed& seed) {
  const std::vector<bool> is_needed = trace.needed_by(outputs);
  std::vector<SparseRow> rows(is_needed.size());
  SparseRow merged;
  double held = 0;
  for (Node node = 0; node < Node(rows.size()); ++node) {
    const Trace::Entry entry = trace[node];
    if (!is_needed[node] || entry.degree == 0) continue;
    SparseRow& row = rows[node];
    if (entry.operation == Opcode::input) row = {seed(entry.operands[1])};
    for (int k = 0; k < operand_count(entry.operation); ++k) {
      const SparseRow& given = rows[entry.operands[k]];
      const Node factor = given.empty() ? Trace::kZero : partial(trace, node, k);
      if (factor == Trace::kZero) continue;
      // What a choice leaves out may be NaN.
      const bool is_masked = entry.operation == Opcode::masked;
      const auto times = [&](Node slope) {
        if (is_masked && k == 0) return trace.apply(Opcode::masked, slope, factor);
        return trace.apply(
            is_masked || chooses(entry.operation) ? Opcode::masked : Opcode::multiply, factor,
            slope);
      };
      merged.clear();
      auto own = row.begin();
      for (const auto& [column, slope] : given) {
        for (; own != row.end() && own->first < column; ++own) merged.push_back(*own);
        const Node earlier =
            own != row.end() && own->first == column ? own++->second : Trace::kZero;
        merged.emplace_back(column, trace.apply(Opcode::add, earlier, times(slope)));
      }
      merged.insert(merged.end(), own, row.end());
      row = merged;
    }
    if ((held += double(row.size())) > kMostSparseEntries) throw TooLarge{};
    if (node % 4096 == 0) checkpoint();
  }
  std::vector<SparseRow> found;
  for (const Node output : outputs) found.push_back(rows[output]);
  return found;
}

}  // namespace

std::vector<Node> pull_back(Trace& trace, const std::vector<Node>& outputs,
                            const std::vector<Node>& factors, Index size) {
  std::vector<std::vector<Node>> terms(std::size_t(trace.size()));
  std::vector<bool> may_be_left_out(terms.size());
  std::vector<Node> gradient(std::size_t(size), Trace::kZero);
  for (std::size_t i = 0; i < outputs.size(); ++i) terms[outputs[i]].push_back(factors[i]);
  for (auto node = Node(terms.size()); node-- > 0;) {
    const Trace::Entry entry = trace[node];
    const std::vector<Node> own = std::move(terms[node]);
    if (own.empty() || entry.degree == 0) continue;
    const Node total = trace.sum(own.data(), Index(own.size()));
    if (entry.operation == Opcode::input) gradient[entry.operands[1]] = total;
    for (int k = 0; k < operand_count(entry.operation); ++k) {
      const Node operand = entry.operands[k];
      const Node factor = trace[operand].degree > 0 ? partial(trace, node, k) : Trace::kZero;
      if (factor == Trace::kZero) continue;
      const bool is_choice = chooses(entry.operation);
      terms[operand].push_back(
          is_choice ? trace.apply(Opcode::masked, factor, total)
                    : trace.apply(may_be_left_out[node] ? Opcode::masked : Opcode::multiply, total,
                                  factor));
      if (is_choice || may_be_left_out[node]) may_be_left_out[operand] = true;
    }
  }
  return gradient;
}

std::vector<Node> push_forward(Trace& trace, const std::vector<Node>& outputs) {
  const auto seed = [&](Place i) { return std::pair(0, trace.input(Source::direction, i)); };
  std::vector<Node> found;
  for (const SparseRow& row : propagate(trace, outputs, seed))
    found.push_back(row.empty() ? Trace::kZero : row[0].second);
  return found;
}

std::vector<Node> sparse_jacobian(Trace& trace, const std::vector<Node>& outputs,
                                  Pattern& pattern) {
  std::vector<Node> entries;
  pattern = {};
  for (const SparseRow& row :
       propagate(trace, outputs, [](Place i) { return std::pair(i, Trace::kOne); })) {
    for (const auto& [column, entry] : row)
      pattern.columns.push_back(column), entries.push_back(entry);
    pattern.end_row();
  }
  return entries;
}

}  // namespace rprox
