// The rows' Jacobian from the tape's graph, as a list of multiplications that has no zeros.
#pragma once

#include <cstdint>

#include "tape.hpp"

namespace regqn {

// Forward, each vertex gets its sparse gradient. In reverse, it gets the derivatives of the rows
// by it. It does not change once it is planned.
struct Elimination {
  struct Step { int target, edge, source; };  // slot[target] += path[edge] * slot[source]
  static constexpr int ONE = 0;               // the slot that holds 1

  std::vector<Step> steps;
  int slots = 1;
  std::vector<int> rows, columns, sources;  // of the nonzeros in row order; the last are slots

  // False if it would take more than `most_steps`.
  bool plan(const Tape& tape, bool in_reverse, int64_t most_steps) {
    const auto& links = tape.links;
    const auto vertex_of_row = [&](int row) { return tape.output_vertices[row + 1]; };
    std::vector<char> is_in_rows(tape.vertices);
    for (int row = 0; row < tape.rows(); ++row) {
      if (vertex_of_row(row) != Tape::NONE) is_in_rows[vertex_of_row(row)] = true;
    }
    for (auto link = links.rbegin(); link != links.rend(); ++link) {
      if (is_in_rows[link->to]) is_in_rows[link->from] = true;
    }
    const Groups incoming(tape.vertices, count(links), [&](int at) {
      return !is_in_rows[links[at].to] ? Tape::NONE : in_reverse ? links[at].from : links[at].to;
    });
    // A label is a variable, or in reverse a row. Each starts with a 1 at its own vertex.
    const int labels = in_reverse ? tape.rows() : tape.variables;
    const Groups seeds(tape.vertices, labels, [&](int at) {
      return in_reverse ? vertex_of_row(at) : at;
    });

    struct Span { int first, last; };
    std::vector<Span> spans(tape.vertices);  // of each vertex's slots
    std::vector<int> label_of{Tape::NONE}, latest_slot(labels, ONE);
    most_steps = std::min<int64_t>(most_steps, INT_MAX / 2);
    for (int turn = 0; turn < tape.vertices; ++turn) {
      const int vertex = in_reverse ? tape.vertices - 1 - turn : turn, first = count(label_of);
      const auto add = [&](int label, int edge, int source) {
        if (latest_slot[label] < first) {
          latest_slot[label] = count(label_of);
          label_of.push_back(label);
        }
        steps.push_back({latest_slot[label], edge, source});
      };
      for (int label : seeds.of(vertex)) add(label, tape.edges, ONE);
      for (int at : incoming.of(vertex)) {
        const Span span = spans[in_reverse ? links[at].to : links[at].from];
        if (count(steps) + span.last - span.first > most_steps) return false;
        for (int slot = span.first; slot < span.last; ++slot) {
          add(label_of[slot], links[at].edge, slot);
        }
      }
      spans[vertex] = {first, count(label_of)};
    }
    slots = count(label_of);

    const int ends = in_reverse ? tape.variables : tape.rows();
    for (int end = 0; end < ends; ++end) {
      const int vertex = in_reverse ? end : vertex_of_row(end);
      if (vertex == Tape::NONE) continue;
      // Many rows may be the same vertex.
      if (count(sources) + spans[vertex].last - spans[vertex].first > most_steps) return false;
      for (int slot = spans[vertex].first; slot < spans[vertex].last; ++slot) {
        rows.push_back(in_reverse ? label_of[slot] : end);
        columns.push_back(in_reverse ? end : label_of[slot]);
        sources.push_back(slot);
      }
    }
    if (!in_reverse) sort_by(columns, tape.variables);
    sort_by(rows, tape.rows());
    return true;
  }

 private:
  void sort_by(const std::vector<int>& keys, int size) {
    const Groups groups(size, count(keys), [&](int at) { return keys[at]; });
    for (std::vector<int>* list : {&rows, &columns, &sources}) {
      std::vector<int> sorted(list->size());
      for (int at = 0; at < count(sorted); ++at) sorted[at] = (*list)[groups.members[at]];
      list->swap(sorted);
    }
  }
};

}  // namespace regqn
