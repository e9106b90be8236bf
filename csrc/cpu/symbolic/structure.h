// The symbolic factorisation: where the entries of a Cholesky factor L lie.
#pragma once

#include "cpu/symbolic/ordering.h"

namespace ttcg::symbolic {

// Consecutive columns of L with the same rows below them. They are stored as one dense panel, by
// columns, with zeros above the diagonal.
struct Supernode {
  int first, width, below;
  int parent;          // which holds the first row below, or -1
  Index rows, values;  // where its rows below and its panel start

  int height() const { return width + below; }
  Index entries() const { return Index(height()) * width; }
  double flops() const {
    const double w = width, r = below;
    return w * (w * w / 3 + w * r + r * r);
  }
};

struct Structure {
  // Zeros after the last panel, so that a whole register can be read at any entry.
  static constexpr Index kPadding = 16;

  Ints order, position;               // the unknown at each place in L, and its inverse
  std::vector<Supernode> supernodes;  // in postorder
  Ints rows;                          // sorted within each supernode
  Index entries = 0;
  double flops = 0;
  double updates = 0;  // the entries of all the supernodes' updates to their parents
  int tallest = 0;

  int size() const { return int(order.size()); }
  Index storage() const { return entries + kPadding; }
};

// `merges` joins small supernodes, at the price of some stored zeros. The rows are left out if the
// factor would have more than `most_entries`.
Structure analyse(const Graph& graph, const Elimination& elimination, bool merges,
                  Index most_entries);

// One supernode.
Structure dense_structure(Index size);

// As a list: the number of supernodes, their widths and their counts of rows below, `order`, and
// `rows`. Users pickle this. `unpack` trusts none of it.
Ints pack(const Structure& structure);
Structure unpack(const std::int32_t* list, Index length, Index size);

}  // namespace ttcg::symbolic
