#include "tapes/trace.hpp"

#include <algorithm>
#include <cstring>

#include "runtime/call.hpp"

namespace rprox {
namespace {

constexpr Index kLongestChain = 16;

std::size_t hash_of(const Trace::Entry& entry) {
  std::uint64_t hash = std::uint64_t(entry.operation);
  for (const Node operand : entry.operands)
    hash = (hash ^ std::uint32_t(operand)) * 0x9E3779B97F4A7C15u, hash ^= hash >> 29;
  return std::size_t(hash);
}

}  // namespace

Trace::Trace(Index most) : most_(most), table_(1024, -1) { constant(0), constant(1); }

Node Trace::find_or_add(Entry entry) {
  const auto slot_of = [&](const Entry& wanted) -> Node& {
    for (std::size_t at = hash_of(wanted);; ++at) {
      Node& slot = table_[at & (table_.size() - 1)];
      if (slot < 0 || ((*this)[slot].operation == wanted.operation &&
                       std::equal(wanted.operands, wanted.operands + 3, (*this)[slot].operands)))
        return slot;
    }
  };
  Node& slot = slot_of(entry);
  if (slot >= 0) return slot;
  if (size() >= most_) throw TooLarge{};
  slot = Node(size());
  entries_.push_back(entry);
  if (2 * entries_.size() > table_.size()) {
    checkpoint();
    table_.assign(2 * table_.size(), -1);
    for (Node node = 0; node < size(); ++node) slot_of((*this)[node]) = node;
  }
  return Node(size() - 1);
}

Node Trace::constant(double value) {
  Entry entry{Opcode::constant, {}, 0};
  std::memcpy(entry.operands, &value, sizeof value);
  return find_or_add(entry);
}

double Trace::value(Node node) const {
  double found;
  std::memcpy(&found, (*this)[node].operands, sizeof found);
  return found;
}

Node Trace::input(Source source, Index index) {
  return find_or_add({Opcode::input, {Node(source), Node(index), 0}, source == Source::point});
}

// An earlier or cheaper node with the same value, or -1.
Node Trace::simplified(Opcode operation, Node a, Node b, Node c) {
  using O = Opcode;
  const auto is = [&](Node node, double wanted) {
    return is_constant(node) && value(node) == wanted;
  };
  const Entry first = (*this)[a], second = (*this)[b];
  switch (operation) {
    case O::negative:
      return first.operation == O::negative ? first.operands[0] : -1;
    case O::add:
      if (is(a, 0) || is(b, 0)) return is(a, 0) ? b : a;
      if (second.operation == O::negative) return apply(O::subtract, a, second.operands[0]);
      return first.operation == O::negative ? apply(O::subtract, b, first.operands[0]) : -1;
    case O::subtract:
      if (second.operation == O::negative) return apply(O::add, a, second.operands[0]);
      return is(b, 0) ? a : is(a, 0) ? apply(O::negative, b) : -1;
    case O::masked:
      return is_constant(a) || is_constant(b) ? apply(O::multiply, a, b) : -1;
    case O::multiply:
      if (is(a, 0) || is(b, 0)) return kZero;
      if (is(a, 1) || is(b, 1)) return is(a, 1) ? b : a;
      if (is(a, -1) || is(b, -1)) return apply(O::negative, is(a, -1) ? b : a);
      if (a != b) return -1;
      // The square of a norm or of an absolute value has no kink.
      if (first.operation == O::norm) return first.operands[0];
      return first.operation == O::absolute ? apply(operation, first.operands[0], first.operands[0])
                                            : -1;
    case O::divide:
      return is(b, 1) ? a : -1;
    case O::power:
      if (!is_constant(b)) return -1;
      if (value(b) == 0.5) return apply(O::sqrt, a);
      if (value(b) != std::floor(value(b)) || std::abs(value(b)) > 16) return -1;
      if (value(b) < 0) return apply(O::divide, kOne, apply(O::power, a, constant(-value(b))));
      if (value(b) < 2) return is(b, 0) ? kOne : a;
      if (std::fmod(value(b), 2) == 1)
        return apply(O::multiply, a, apply(O::power, a, constant(value(b) - 1)));
      return apply(O::power, apply(O::multiply, a, a), constant(value(b) / 2));
    case O::where:
      return b == c ? b : is_constant(a) ? (value(a) != 0 ? b : c) : -1;
    default:
      return -1;
  }
}

Node Trace::apply(Opcode operation, Node a, Node b, Node c) {
  using O = Opcode;
  if (is_constant(a) && is_constant(b) && is_constant(c))
    return constant(rprox::apply(operation, value(a), value(b), value(c)));
  if (const Node simpler = simplified(operation, a, b, c); simpler >= 0) return simpler;
  if ((operation == O::add || operation == O::multiply) && a > b) std::swap(a, b);
  const int first = (*this)[a].degree, second = (*this)[b].degree, third = (*this)[c].degree;
  int degree = 2 * (first + second + third > 0);
  if (operation == O::negative || operation == O::add || operation == O::subtract)
    degree = std::max(first, second);
  if (operation == O::multiply || (operation == O::divide && second == 0))
    degree = std::min(first + second, 2);
  if (operation == O::where && first == 0) degree = std::max(second, third);
  return find_or_add({operation, {a, b, c}, std::uint8_t(degree)});
}

Node Trace::sum(const Node* terms, Index count) {
  if (count > kLongestChain) {
    const Node left = sum(terms, count / 2);
    return apply(Opcode::add, left, sum(terms + count / 2, count - count / 2));
  }
  // Multiples of one node are gathered, as those of the two halves of a symmetric matrix are.
  std::pair<Node, double> multiples[kLongestChain], *end = multiples;
  for (Index k = 0; k < count; ++k) {
    const auto [operation, operands, degree] = (*this)[terms[k]];
    const int fixed = operation != Opcode::multiply ? -1
                      : is_constant(operands[0])    ? 0
                      : is_constant(operands[1])    ? 1
                                                    : -1;
    const Node node = fixed < 0 ? terms[k] : operands[1 - fixed];
    auto* own = std::find_if(multiples, end, [&](const auto& each) { return each.first == node; });
    if (own == end) *end++ = {node, 0.0};
    own->second += fixed < 0 ? 1 : value(operands[fixed]);
  }
  Node total = kZero;
  for (auto* own = multiples; own < end; ++own)
    total = apply(Opcode::add, total, apply(Opcode::multiply, constant(own->second), own->first));
  return total;
}

std::vector<bool> Trace::needed_by(const std::vector<Node>& outputs) const {
  std::vector<bool> is_needed(entries_.size());
  for (const Node output : outputs) is_needed[output] = true;
  for (auto node = Node(size()); node-- > 0;) {
    for (int k = 0; is_needed[node] && k < operand_count((*this)[node].operation); ++k)
      is_needed[(*this)[node].operands[k]] = true;
  }
  return is_needed;
}

std::vector<Node> Trace::take(const Trace& other, const std::vector<Node>& outputs) {
  const std::vector<bool> is_needed = other.needed_by(outputs);
  std::vector<Node> place(is_needed.size(), kZero), found;
  for (Node node = 0; node < other.size(); ++node) {
    if (!is_needed[node]) continue;
    Entry entry = other[node];
    for (int k = 0; k < operand_count(entry.operation); ++k)
      entry.operands[k] = place[entry.operands[k]];
    place[node] = find_or_add(entry);
  }
  for (const Node output : outputs) found.push_back(place[output]);
  return found;
}

}  // namespace rprox
