#include "tapes/tape.hpp"

#include <algorithm>

namespace rprox {

Tape::Tape(const Trace& trace, const std::vector<Node>& results) {
  using O = Opcode;
  const std::vector<bool> is_needed = trace.needed_by(results);
  const auto count = Node(trace.size());
  std::vector<std::int32_t> uses(is_needed.size()), depth(uses), place(uses);
  std::vector<Trace::Entry> entries(is_needed.size());
  for (const Node result : results) ++uses[result];
  for (Node node = 0; node < count; ++node) {
    entries[node] = trace[node];
    for (int k = 0; is_needed[node] && k < operand_count(trace[node].operation); ++k)
      ++uses[trace[node].operands[k]];
  }

  std::vector<Node> order;
  for (Node node = 0; node < count; ++node) {
    Trace::Entry& entry = entries[node];
    if (!is_needed[node]) continue;
    for (int k = 1; k >= 0 && (entry.operation == O::add || entry.operation == O::subtract); --k) {
      const Node product = entry.operands[k];
      if (trace[product].operation != O::multiply || uses[product] != 1) continue;
      const O fused = entry.operation == O::add ? O::multiply_add
                      : k == 0                  ? O::multiply_subtract
                                                : O::subtract_product;
      entry = {fused,
               {trace[product].operands[0], trace[product].operands[1], entry.operands[1 - k]},
               0};
      uses[product] = 0;
    }
    for (int k = 0; k < operand_count(entry.operation); ++k)
      depth[node] = std::max(depth[node], depth[entry.operands[k]] + 1);
    if (entry.operation == O::constant)
      place[node] = Node(constants.size()), constants.push_back(trace.value(node));
  }
  registers = Index(constants.size());
  for (Node node = 0; node < count; ++node) {
    const Trace::Entry& entry = entries[node];
    if (uses[node] == 0 || entry.operation == O::constant) continue;
    entry.operation == O::input
        ? inputs[entry.operands[0]].push_back({entry.operands[1], place[node] = Node(registers++)})
        : order.push_back(node);
  }
  std::stable_sort(order.begin(), order.end(), [&](Node a, Node b) {
    return std::pair(depth[a], entries[a].operation) < std::pair(depth[b], entries[b].operation);
  });

  std::vector<std::int32_t> free;
  for (const Node node : order) {
    const Trace::Entry& entry = entries[node];
    std::int32_t read[3] = {};
    for (int k = 0; k < operand_count(entry.operation); ++k) {
      const Node operand = entry.operands[k];
      read[k] = place[operand];
      if (--uses[operand] == 0 && !trace.is_constant(operand)) free.push_back(place[operand]);
    }
    if (free.empty()) free.push_back(Node(registers++));
    place[node] = free.back(), free.pop_back();
    instructions.push_back({read[0], read[1], read[2], place[node]});
    if (runs.empty() || runs.back().operation != entry.operation)
      runs.push_back({entry.operation, 0});
    ++runs.back().count;
  }
  for (const Node result : results) outputs.push_back(place[result]);
}

}  // namespace rprox
