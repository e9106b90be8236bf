// The workspace of a team, which solves a few systems in step.
//
// A complex system is solved as the real one of twice the size, which is symmetric when A0 is
// Hermitian and has the same CG iterates. Only products and preconditioners see complex numbers.
#pragma once

#include "core/cg/system.h"

namespace ttcg {
inline namespace TTCG_TARGET {

template <class Real>
struct Work {
  Problem problem;
  Index length;  // reals in a system's vector
  Index rows;    // the same, padded with zeros
  Index slots;   // room for this many systems
  Index stride;  // reals in a vector of all slots; the team decides how they interleave
  int terms;     // coefficients in r, p, q, z and d
  int capacity;  // directions that a system can store

  // The systems at hand: `count` of them from `first` on. `recycle` counts batch entries instead,
  // and takes their columns in turn.
  Index first, count;
  System* systems;
  OrderRecord* records;

  Real* x;                    // the solution's coefficients
  Real* c;                    // the current order's right-hand side
  Real* weights;              // the diagonal preconditioner
  Real *r, *z, *p, *q, *d;    // residual, M r, direction, A p, and the run's update of x
  Real* first_z;              // `ttcg` with a callback: z at the last restart
  Real *directions, *images;  // `recycle`: every p and its q
  Real* factors;              // per system: multipliers of stored or series vectors
  double* memory;             // per system: inverse curvatures, or the series rho

  TTCG_HD Work(const Problem& problem, Index slots, Index row_multiple)
      : problem(problem),
        length(problem.n * problem.parts()),
        rows(round_up(length, row_multiple)),
        slots(slots),
        stride(rows * slots),
        terms(problem.method == Method::ttcg ? problem.order + 1 : 1),
        capacity(0),
        first(0),
        count(0) {
    if (problem.method != Method::recycle) return;
    // From the global size, so that processes that share the rows agree.
    const Index dimension = problem.global_n * problem.parts();
    const Index affordable = problem.store_bytes / Index(2 * sizeof(Real)) / dimension / slots;
    capacity = int(lesser(dimension, affordable) / problem.parts() * problem.parts());
  }

  // Takes the arrays from `arena.take(pointer, count)`, the busiest first.
  template <class Arena>
  TTCG_HD void carve(Arena& arena) {
    arena.take(systems, slots);
    arena.take(factors, slots * scalars());
    arena.take(memory, slots * scalars());
    arena.take(p, stride * terms);
    arena.take(q, stride * terms);
    arena.take(r, stride * terms);
    arena.take(d, stride * terms);
    arena.take(weights, stride);
    arena.take(z, stride * terms);
    arena.take(directions, stride * capacity);
    arena.take(images, stride * capacity);
    arena.take(c, stride);
    arena.take(x, stride * (problem.order + 1));
    arena.take(first_z, problem.observed ? stride : 0);
    arena.take(records, slots * (problem.order + 1));
  }

  // The most sums that any phase asks of one system.
  TTCG_HD int most_sums() const { return greater(4, greater(capacity, terms + 1)); }

  TTCG_HD int scalars() const { return greater(capacity, terms); }
  TTCG_HD Real* factors_of(const System& s) const { return factors + s.slot * scalars(); }
  TTCG_HD double* memory_of(const System& s) const { return memory + s.slot * scalars(); }
  TTCG_HD OrderRecord& record(const System& s, int order) const {
    return records[order * slots + s.slot];
  }

  TTCG_HD Real* term(Real* series, Index index) const { return series + index * stride; }

  // Where an entry lies in the problem's own series of vectors.
  TTCG_HD Index position(const System& s, int order, Index row) const {
    return (order * problem.systems() + s.id) * length + row;
  }

  TTCG_HD Real read(const void* series, int series_terms, const System& s, int order,
                    Index row) const {
    if (order >= series_terms || row >= length) return 0;
    return static_cast<const Real*>(series)[position(s, order, row)];
  }

  TTCG_HD Real rhs(const System& s, int order, Index row) const {
    return read(problem.rhs, problem.rhs_terms, s, order, row);
  }

  // Entry `row` of this process's part of a fixed pseudo-random vector.
  TTCG_HD double probe(Index row, int seed) const {
    return noise(problem.first_row * problem.parts() + row, seed);
  }

  TTCG_HD bool general_preconditioner() const {
    return problem.preconditioning == Preconditioning::general;
  }
};

// Lays arrays out in one buffer. With a null base it only measures.
struct Arena {
  static constexpr Index kAlignment = 64;
  char* base;
  Index used;

  template <class T>
  TTCG_HD void take(T*& array, Index count) {
    array = base ? reinterpret_cast<T*>(base + used) : nullptr;
    used += round_up(count * Index(sizeof(T)), kAlignment);
  }
};

}  // namespace TTCG_TARGET
}  // namespace ttcg
