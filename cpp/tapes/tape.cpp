#include "tapes/tape.hpp"

#include <algorithm>
#include <tuple>

namespace rprox {

namespace {

using Entry = Trace::Entry;

// The operations that remain once products are fused with the sums that alone read them.
struct Fused {
  Fused(const Trace& trace, const std::vector<Node>& results)
      : uses(std::size_t(trace.size())),
        depth(uses),
        length(uses.size(), 1),
        entries(uses.size()),
        is_scaled(uses.size()) {
    const std::vector<bool> is_needed = trace.needed_by(results);
    for (const Node result : results) ++uses[result];
    for (Node node = 0; node < trace.size(); ++node) {
      entries[node] = trace[node];
      for (int k = 0; is_needed[node] && k < operand_count(trace[node].operation); ++k)
        ++uses[trace[node].operands[k]];
    }
    for (Node node = 0; node < trace.size(); ++node) {
      if (is_needed[node]) fuse(trace, node);
    }
  }

  void fuse(const Trace& trace, Node node) {
    using O = Opcode;
    Entry& entry = entries[node];
    for (int k = 1; k >= 0 && (entry.operation == O::add || entry.operation == O::subtract); --k) {
      const Entry product = entries[entry.operands[k]];
      if (product.operation != O::multiply || uses[entry.operands[k]] != 1) continue;
      uses[entry.operands[k]] = 0;
      const O fused = entry.operation == O::add ? O::multiply_add
                      : k == 0                  ? O::multiply_subtract
                                                : O::subtract_product;
      entry = {fused, {product.operands[0], product.operands[1], entry.operands[1 - k]}, 0};
    }
    if (entry.operation == O::multiply || entry.operation > O::where) {
      if (trace.is_constant(entry.operands[1])) std::swap(entry.operands[0], entry.operands[1]);
      is_scaled[node] = trace.is_constant(entry.operands[0]);
    }
    const Node earlier = entry.operands[2];
    const bool is_link =
        (entry.operation == O::multiply_add || entry.operation == O::subtract_product) &&
        entries[earlier].operation == entry.operation && uses[earlier] == 1 &&
        is_scaled[earlier] == is_scaled[node];
    if (is_link) length[node] = length[earlier] + 1, uses[earlier] = 0;
    for (int k = 0; k < operand_count(entry.operation); ++k)
      depth[node] = std::max(depth[node], depth[entry.operands[k]] + !(is_link && k == 2));
  }

  std::vector<std::int32_t> uses, depth;
  std::vector<std::int32_t> length;  // of the chain of fused products that ends at a node
  std::vector<Entry> entries;
  std::vector<char> is_scaled;
};

}  // namespace

Tape::Tape(const Trace& trace, const std::vector<Node>& results) {
  Fused fused(trace, results);
  std::vector<std::int32_t> place(fused.uses.size()), free;
  std::vector<Node> order;
  for (Node node = 0; node < trace.size(); ++node) {
    if (fused.uses[node] > 0 && trace.is_constant(node))
      place[node] = Node(registers++), constants.push_back(trace.value(node));
  }
  for (Node node = 0; node < trace.size(); ++node) {
    const Entry& entry = fused.entries[node];
    if (fused.uses[node] == 0 || entry.operation == Opcode::constant) continue;
    entry.operation == Opcode::input
        ? inputs[entry.operands[0]].push_back({entry.operands[1], place[node] = Node(registers++)})
        : order.push_back(node);
  }
  const auto key = [&](Node node) {
    return std::tuple(fused.depth[node], fused.entries[node].operation, fused.length[node],
                      fused.is_scaled[node]);
  };
  std::stable_sort(order.begin(), order.end(), [&](Node a, Node b) { return key(a) < key(b); });

  const auto read = [&](Node operand) {
    if (--fused.uses[operand] == 0 && !trace.is_constant(operand)) free.push_back(place[operand]);
    return place[operand];
  };
  for (const Node node : order) {
    const Opcode operation = fused.entries[node].operation;
    const std::int32_t length = fused.length[node];
    const int count = operand_count(operation);
    instructions.resize(instructions.size() + std::size_t(length));
    Instruction* first = &instructions.back() + 1 - length;
    Node link = node;
    for (Instruction* own = first + length; own-- > first;) {
      const Node* operands = fused.entries[link].operands;
      *own = {read(operands[0]), count > 1 ? read(operands[1]) : 0, 0, 0};
      link = operands[2];
    }
    if (count > 2) first->c = read(link);
    if (free.empty()) free.push_back(Node(registers++));
    first->out = place[node] = free.back(), free.pop_back();
    if (runs.empty() || runs.back().operation != operation || runs.back().length != length ||
        runs.back().is_scaled != fused.is_scaled[node])
      runs.push_back({operation, fused.is_scaled[node] != 0, length, 0});
    runs.back().count += length;
  }
  for (const Node result : results) outputs.push_back(place[result]);
}

}  // namespace rprox
