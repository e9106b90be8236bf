// Solves a team's systems, order by order. The method only proposes: an order is done when its
// true residual says so.
#pragma once

#include "core/cg/order.h"
#include "core/cg/prepare.h"
#include "core/cg/recycle.h"
#include "core/cg/ttcg.h"

namespace ttcg {
inline namespace TTCG_TARGET {

TTCG_DRIVER
template <class Team>
TTCG_HD void open_order(Team& team, int order, bool has_guess) {
  const auto& w = team.work;
  bool has_products = false;
  for (int l = 1; l <= order && l < w.problem.matrix_terms; ++l) {
    if (!team.has_term(l)) continue;
    team.multiply(l, w.term(w.x, order - l), w.q, 1, has_products);
    has_products = true;
  }
  team.run(FormRhs{{}, order, has_products});
  team.run(OpenOrder{{}, order});
  team.run(ScaleOrder{{}, has_guess});
  if (!has_guess) return;
  team.multiply(0, w.term(w.x, order), w.q, 1, false);
  team.run(CheckResidual{{}, true});
  team.run(DiscardGuess{});
}

// `ttcg` has one run per order. What that leaves to correct is plain CG's.
TTCG_DRIVER
template <class Team>
TTCG_HD void run_method(Team& team, Monitor<Team>& monitor, bool first) {
  if constexpr (!Team::interleaved) {
    const Method method = team.work.problem.method;
    if (method == Method::recycle) return run_recycle(team, monitor);
    if (method == Method::ttcg && first) return run_ttcg(team, monitor);
  }
  run_sequential(team, monitor);
}

TTCG_DRIVER
template <class Team>
TTCG_HD void solve_order(Team& team, Monitor<Team>& monitor, bool has_guess) {
  const auto& w = team.work;
  open_order(team, monitor.order, has_guess);
  for (bool first = true; team.any(&System::open); first = false) {
    if (!first && team.any(&System::correcting)) monitor.before_corrections();
    if (team.any(&System::iterating)) {
      run_method(team, monitor, first);
      team.run(ApplyUpdate{});
    }
    team.multiply(0, w.term(w.x, monitor.order), w.q, 1, false);
    team.run(CheckResidual{{}, false});
  }
  team.run(CloseOrder{});
  team.checkpoint();
}

// A full restart goes back to order 0. So does the end, if the callback has jumped over an order.
TTCG_DRIVER
template <class Team>
TTCG_HD void solve_orders(Team& team, Monitor<Team>& monitor) {
  const Problem& problem = team.work.problem;
  bool revisiting = false;
  for (int order = 0; order <= problem.order; ++order) {
    monitor.order = order;
    const bool has_tail = problem.method == Method::ttcg && order > 0;
    solve_order(team, monitor, revisiting || has_tail || order < problem.guess_terms);
    const bool unfinished = order == problem.order && monitor.jumped;
    if (unfinished) monitor.heeds_jumps = false;
    if (unfinished || monitor.restarting) {
      team.update(Obey{{}, Action::restart});
      monitor.jumped = monitor.restarting = false;
      revisiting = true;
      order = -1;
    }
  }
}

TTCG_DRIVER
template <class Team>
TTCG_HD void solve(Team& team) {
  const Problem& problem = team.work.problem;
  Monitor<Team> monitor{team};
  prepare(team);
  const Index columns = problem.method == Method::recycle ? problem.columns : 1;
  for (Index column = 0; column < columns; ++column) {
    team.update(BeginColumn{{}, column, monitor.stopped});
    team.run(LoadGuess{});
    solve_orders(team, monitor);
    if (team.any(&System::failed)) {
      monitor.measure_symmetry();
      name_cause(team);
    }
    team.run(ExportColumn{});
  }
}

}  // namespace TTCG_TARGET
}  // namespace ttcg
