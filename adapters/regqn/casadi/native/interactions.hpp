// The pattern of the Hessian: two variables interact if each reaches one operand of a second
// derivative.
#pragma once

#include <cstdint>
#include <unordered_map>
#include <utility>

#include "tape.hpp"

namespace regqn {

class Interactions {
 public:
  enum Outcome { FOUND, TOO_DENSE, TOO_MUCH_WORK };

  std::vector<int> rows, columns;  // on and above the diagonal

  // It is too dense with more entries, or with a full block of a higher order.
  Outcome find(const Tape& tape, int64_t most_entries, int64_t largest_block, int64_t most_work) {
    work_left_ = std::min<int64_t>(most_work, INT_MAX / 2);
    const int variables = count(tape.curved_variables);
    std::vector<char> is_squared(tape.curved_vertices);
    for (const Tape::Curvature& each : tape.curvatures) {
      if (each.first == each.second) is_squared[each.first] = true;
    }
    const auto& links = tape.curved_links;
    const Groups incoming(tape.curved_vertices, count(links), [&](int at) { return links[at].to; });
    // Vertices that depend on the same variables share one set. Set k < variables is {k}.
    std::vector<int> set_of(tape.curved_vertices), parts;
    marks_.assign(variables, Tape::NONE);
    for (int vertex = 0; vertex < tape.curved_vertices; ++vertex) {
      if (vertex < variables) {
        members_.push_back(vertex);
        starts_.push_back(count(members_));
        set_of[vertex] = vertex;
        continue;
      }
      parts.clear();
      for (int at : incoming.of(vertex)) parts.push_back(set_of[links[at].from]);
      set_of[vertex] = united(parts, vertex);
      if (is_squared[vertex] && size(set_of[vertex]) > largest_block) return TOO_DENSE;
      if (work_left_ < 0) return TOO_MUCH_WORK;
    }

    std::vector<std::pair<int, int>> pairs;
    for (const Tape::Curvature& each : tape.curvatures) {
      const int a = set_of[each.first], b = set_of[each.second];
      if (size(a) * size(b) > 2 * most_entries) return TOO_DENSE;
      pairs.emplace_back(std::min(a, b), std::max(a, b));
    }
    std::sort(pairs.begin(), pairs.end());
    pairs.erase(std::unique(pairs.begin(), pairs.end()), pairs.end());
    std::vector<std::pair<int, int>> partners;  // a variable, and a set that it interacts with
    for (const auto& [a, b] : pairs) {
      if ((work_left_ -= size(a) + size(b)) < 0) return TOO_MUCH_WORK;
      for (int member : set(a)) partners.emplace_back(member, b);
      if (a == b) continue;
      for (int member : set(b)) partners.emplace_back(member, a);
    }
    const Groups groups(variables, count(partners), [&](int at) { return partners[at].first; });
    marks_.assign(variables, Tape::NONE);
    for (int row = 0; row < variables; ++row) {
      for (int at : groups.of(row)) {
        if ((work_left_ -= size(partners[at].second)) < 0) return TOO_MUCH_WORK;
        for (int column : set(partners[at].second)) {
          if (column < row || std::exchange(marks_[column], row) == row) continue;
          rows.push_back(tape.curved_variables[row]);
          columns.push_back(tape.curved_variables[column]);
        }
      }
      if (count(rows) > most_entries) return TOO_DENSE;
    }
    return FOUND;
  }

 private:
  Groups::Range set(int index) const {
    return {members_.data() + starts_[index], members_.data() + starts_[index + 1]};
  }
  int64_t size(int index) const { return starts_[index + 1] - starts_[index]; }

  // The union of sets, which is a new set only if no known one equals it.
  int united(std::vector<int>& parts, int mark) {
    std::sort(parts.begin(), parts.end());
    parts.erase(std::unique(parts.begin(), parts.end()), parts.end());
    if (parts.size() == 1) return parts[0];
    found_.clear();
    uint64_t digest = 0;  // the same for any order of the members
    for (int part : parts) {
      work_left_ -= size(part);
      for (int member : set(part)) {
        if (std::exchange(marks_[member], mark) == mark) continue;
        found_.push_back(member);
        const uint64_t mixed = (member + 1) * 0x9E3779B97F4A7C15u;
        digest += (mixed ^ (mixed >> 32)) * 0x9E3779B97F4A7C15u;
      }
    }
    for (int part : parts) {
      if (size(part) == count(found_)) return part;
    }
    const int fresh = count(starts_) - 1, known = known_.try_emplace(digest, fresh).first->second;
    const auto is_found = [&](int member) { return marks_[member] == mark; };
    if (known != fresh && size(known) == count(found_) &&
        std::all_of(set(known).begin(), set(known).end(), is_found)) {
      return known;
    }
    members_.insert(members_.end(), found_.begin(), found_.end());
    starts_.push_back(count(members_));
    return fresh;
  }

  std::vector<int> starts_{0}, members_, marks_, found_;
  std::unordered_map<uint64_t, int> known_;
  int64_t work_left_ = 0;
};

}  // namespace regqn
