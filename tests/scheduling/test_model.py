from dataclasses import replace

import numpy as np
import pytest

from edge.scheduling.check import check
from edge.scheduling.plan import Plan
from edge.scheduling.problem import PlanError, Reserve
from edge.scheduling.solver import Solver
from tests.problems import day_plan, day_problem, profile
from tests.support import PAPER, make_site

FLAT = profile([100] * 24)
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1}


def kinds(plan):
    return {violation.kind for violation in plan.violations}


@pytest.mark.parametrize("soc", [0.03, 0.15, 0.85, 0.97])
def test_a_start_outside_the_band_moves_back_in_and_never_farther_out(soc):
    plan = day_plan(make_site(battery={"max_charge_kw": 20, "max_discharge_kw": 10}), FLAT, soc=soc)
    outside = np.maximum(np.abs(np.append(soc, plan.soc[0]) - 0.5) - 0.25, 0)
    assert (np.diff(outside) < 1e-9).all()
    assert outside[-1] == pytest.approx(0)
    assert kinds(plan) == {"soc_band"}


def test_an_unreachable_end_soc_gives_the_nearest_plan_and_the_shortfall():
    plan = day_plan(make_site(battery={"max_charge_kw": 25}), profile([100]), soc=0.3, end_soc=0.5)
    assert plan.soc[0, -1] == pytest.approx(0.38)
    assert [(found.kind, found.amount) for found in plan.violations] == [("end_soc", pytest.approx(0.12))]


def test_the_contract_is_held_where_it_can_be_and_reported_where_not():
    site = make_site(grid={"contracted_kw": 150})
    held = day_plan(site, profile([100] * 20 + [200] + [100] * 3))
    assert held.grid_kw.max() == pytest.approx(150)
    assert not held.violations
    assert kinds(day_plan(site, profile([100] * 20 + [400] + [100] * 3))) == {"contracted_power"}


def test_the_import_limit_outranks_the_end_soc():
    plan = day_plan(make_site(grid={"import_limit_kw": 100}), profile([100, 120]))
    assert plan.grid_kw.max() == pytest.approx(100)
    assert kinds(plan) == {"end_soc"}


@pytest.mark.parametrize("exact", [True, False])
def test_negative_prices_never_burn_energy_in_a_full_battery(exact):
    site = make_site()
    problem = day_problem(site, profile([100] * 6), soc=0.75, prices=[-0.3] * 6)
    solution = Solver(site).solve(problem, exact=exact)
    assert check(site, problem, solution) == ()  # the check knows only net power, so burning would show
    assert solution.objective <= -0.3 * 600 + 1e-6


@pytest.mark.parametrize("exact", [True, False])
def test_export_priced_above_import_is_not_both_at_once(exact):
    site = make_site(battery=LOSSLESS)
    buy, sell = np.array([0.1, 0.1, 0.1]), np.array([0.0, 0.5, 0.0])
    problem = day_problem(site, profile([20] * 3), prices=buy, export_prices=sell)
    solution = Solver(site).solve(problem, exact=exact)
    assert solution.grid_kw[1] == pytest.approx(20 - 125)
    bill = buy @ np.maximum(solution.grid_kw, 0) + sell @ np.minimum(solution.grid_kw, 0)
    assert solution.objective == pytest.approx(bill, abs=1e-3)


@pytest.mark.parametrize(("curtailable", "curtailed_kw"), [(True, 80), (False, 0)])
def test_surplus_at_a_negative_export_price_is_curtailed_where_allowed(curtailable, curtailed_kw):
    site = make_site(pv={"curtailable": curtailable}, tariff={"export_price": -0.05})
    plan = day_plan(site, profile([20], 100))
    assert plan.curtailed_kw == pytest.approx([curtailed_kw])


def test_an_export_limit_that_cannot_be_met_is_reported():
    assert "export_limit" in kinds(day_plan(make_site(grid={"export_limit_kw": 5}), profile([0] * 8, 100)))


def test_wear_stops_cycles_that_do_not_pay_for_it():
    assert np.abs(day_plan(make_site(battery={"wear_cost_per_kwh": 0.02}), FLAT).battery_kw).max() < 1e-9
    assert day_plan(make_site(battery={"wear_cost_per_kwh": 0.01}), FLAT).battery_kw.max() > 1


def test_the_backup_reserve_is_kept():
    assert day_plan(make_site(battery={"reserve_soc": 0.45}), FLAT).soc.min() == pytest.approx(0.45)


def test_a_demand_window_shaves_only_its_own_hours():
    site = make_site(battery=LOSSLESS, tariff={"demand": [{"price_per_kw": 30, "hours": ["18:00-20:00"]}]})
    plan = day_plan(site, FLAT)
    assert plan.grid_kw[18:20] == pytest.approx([100 - 125 / 2] * 2)
    assert plan.grid_kw.max() > 100


def test_import_already_measured_counts_in_the_first_interval():
    site = make_site(grid={"contracted_kw": 100})
    problem = day_problem(site, profile([100] * 6, step_s=300), end_soc=None)
    late = replace(problem, edges_s=problem.edges_s + 300, measured_import_kwh=160 / 12, end_soc=None)
    assert Solver(site).solve(late).grid_kw[:2].mean() <= 70 + 1e-6


def test_a_valued_reserve_holds_back_what_the_price_alone_would_sell():
    site = make_site(battery=LOSSLESS)
    problem = day_problem(site, profile([200] * 2), soc=0.75, prices=[0.3, 0.1], end_soc=None)
    problem = replace(problem, end_soc=None)
    insured = replace(problem, reserve=Reserve(np.array([50.0, 75.0]), np.array([0.5, 0.1])))
    assert Solver(site).solve(problem).soc[0, 0] == pytest.approx(0.25)
    assert Solver(site).solve(insured).soc[0, 0] == pytest.approx(0.45)


def campus(limit_kw):
    unit = PAPER["battery"][0] | LOSSLESS
    return make_site(
        bus=[{"id": "main", "load_share": 0.5}, {"id": "hall"}, {"id": "lab", "load_share": 0.5}],
        line=[
            {"from_bus": "main", "to_bus": "hall"},
            {"from_bus": "lab", "to_bus": "hall", "limit_kw": limit_kw},
        ],
        battery=[unit, unit | {"id": "ess2", "bus": "lab"}],
    )


def test_a_line_limit_binds_the_battery_behind_it_only():
    plan = day_plan(campus(60), profile([100] * 12 + [160] + [100] * 11))
    assert np.abs(plan.load_kw / 2 - plan.battery_kw[1]).max() == pytest.approx(60)
    assert plan.battery_kw[0].min() < -10
    assert not plan.violations


def test_an_overloaded_line_is_named():
    (violation, *_) = [found for found in day_plan(campus(10), FLAT).violations if found.kind == "line_limit"]
    assert "hall-lab" in violation.message


@pytest.mark.parametrize("seed", range(3))
def test_the_warm_solver_agrees_with_a_plain_one_through_changing_numbers(seed):
    rng = np.random.default_rng(seed)
    site = campus(90).model_copy(
        update={"tariff": make_site(tariff={"demand": [{"price_per_kw": 9}]}).tariff}
    )
    warm = Solver(site)
    for _ in range(4):
        forecast = profile(rng.uniform(50, 200, 24), rng.uniform(0, 90, 24))
        problem = day_problem(site, forecast, rng.uniform(0.1, 0.9), prices=rng.uniform(0.01, 0.3, 24))
        plain = Solver(site, "cbc").solve(problem)
        assert warm.solve(problem).objective == pytest.approx(plain.objective, rel=1e-6)


def test_a_failed_solve_leaves_the_next_one_untouched():
    site = make_site()
    solver, good = Solver(site), day_problem(site, FLAT)
    first = solver.solve(good)
    with pytest.raises(PlanError, match="infeasible"):
        solver.solve(replace(good, soft_band=np.array([[0.9, 0.1]])))
    with pytest.raises(PlanError, match="gaps"):
        solver.solve(replace(good, load_kw=good.load_kw * np.nan))
    assert solver.solve(good).objective == pytest.approx(first.objective)


@pytest.mark.parametrize(
    ("corrupt", "fault"),
    [
        (lambda s: {"grid_kw": s.grid_kw + 1}, "does not balance"),
        (lambda s: {"soc": s.soc + 0.01}, "misstates the SOC"),
        (lambda s: {"battery_kw": s.battery_kw + 300, "grid_kw": s.grid_kw - 300}, "exceeds the power"),
        (lambda s: {"curtailed_kw": s.curtailed_kw + 5, "grid_kw": s.grid_kw + 5}, "curtails"),
        (lambda s: {"grid_kw": s.grid_kw * np.nan}, "incomplete"),
        (lambda s: {"soc": s.soc[:, 1:]}, "incomplete"),
        (
            lambda s: {
                "battery_kw": s.soc * 0 + 4,
                "grid_kw": s.grid_kw * 0 + 96,
                "soc": 0.5 - 0.02 * np.arange(1, 25)[None],
            },
            "hard band",
        ),
    ],
)
def test_the_check_refuses_a_wrong_plan(corrupt, fault):
    site = make_site()
    problem = day_problem(site, FLAT)
    solution = Solver(site).solve(problem)
    with pytest.raises(PlanError, match=fault):
        check(site, problem, replace(solution, **corrupt(solution)))


def test_a_plan_survives_its_document():
    plan = day_plan(make_site(), FLAT, soc=0.1)
    again = Plan.from_json(plan.to_json())
    assert again.battery_kw == pytest.approx(plan.battery_kw, abs=1e-6)
    assert np.isinf(again.import_cap_kw).all()
    assert again.violations == plan.violations
    with pytest.raises(ValueError, match="format 2"):
        Plan.from_json(plan.to_json() | {"format": 2})
