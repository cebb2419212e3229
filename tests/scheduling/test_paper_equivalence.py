"""The model has the optimum of the paper's own formulation, binaries and all."""

from dataclasses import replace

import numpy as np
import pulp
import pytest

from benchmarks import paper_formulation
from edge.planning.stages import hour_ahead_problem, rated_request
from edge.scheduling.check import check
from edge.scheduling.problem import PlanError
from edge.scheduling.solver import Solver
from edge.tariff.prices import Tariff
from tests.problems import MIDNIGHT, day_plan, day_problem, profile
from tests.support import make_site


def reference_solver():
    return pulp.HiGHS(msg=False, threads=1, gapRel=0)


def random_site(rng, contracted_kw):
    battery = {
        "capacity_kwh": rng.uniform(100, 400),
        "max_charge_kw": rng.uniform(30, 125),
        "max_discharge_kw": rng.uniform(30, 120),
        "charge_efficiency": rng.uniform(0.75, 1),
        "discharge_efficiency": rng.uniform(0.75, 1),
    }
    return make_site(battery=battery, grid={"contracted_kw": contracted_kw})


@pytest.mark.parametrize("seed", range(24))
def test_day_ahead_optimum(seed):
    rng = np.random.default_rng(seed)
    site = random_site(rng, contracted_kw=rng.uniform(250, 420))
    forecast = profile(rng.uniform(100, 400, 24), rng.uniform(0, 100, 24))
    prices = rng.uniform(-0.08 if seed % 2 else 0.02, 0.2, 24)  # negative ones need the binaries
    soc = rng.uniform(0.25, 0.75)
    problem = day_problem(site, forecast, soc, prices=prices)

    solution = Solver(site, "cbc" if seed % 6 < 2 else "highs").solve(problem)

    check(site, problem, solution)
    theta1 = problem.penalties.contract
    ours = (
        prices @ solution.grid_kw + theta1 * np.maximum(solution.grid_kw - site.grid.contracted_kw, 0).sum()
    )
    net_kw = forecast.load_kw - forecast.pv_kw
    assert ours == pytest.approx(
        paper_formulation.day_ahead(site, net_kw, prices, soc, theta1, reference_solver()), abs=1e-3
    )


@pytest.mark.parametrize("seed", range(40))
def test_hour_ahead_optimum(seed):
    rng = np.random.default_rng(seed)
    site = random_site(rng, contracted_kw=rng.uniform(215, 260))
    last_hour = seed % 4 == 0
    minute = int(rng.integers(1, 12))
    now_s = MIDNIGHT + (23 if last_hour else 10) * 3600 + minute * 300
    soc = rng.uniform(0.48, 0.52) if last_hour else rng.choice([0.12, 0.2, 0.5, 0.79, 0.8, 0.88])
    target_kw, measured_kw = rng.uniform(140, 270), rng.uniform(150, 230, 2)
    day_ahead = replace(day_plan(site, profile([200] * 24)), grid_kw=np.full(24, target_kw))
    forecast = profile(rng.uniform(170, 230, 24), step_s=300, start_s=now_s)
    request = replace(
        rated_request(site, now_s, soc), day_ahead=day_ahead, slot_imports_kwh=(*measured_kw / 12, 0)
    )
    problem = hour_ahead_problem(site, Tariff(site), request, forecast)

    solution = Solver(site).solve(problem)

    broken = {violation.kind for violation in check(site, problem, solution)} - {"soc_band"}
    theta = problem.penalties.soc_band_per_hour * site.battery[0].capacity_kwh
    arguments = (
        forecast.load_kw[: 12 - minute],
        target_kw,
        soc,
        measured_kw,
        0.5 if last_hour else None,
        theta,
    )
    if broken:  # where the paper's hard constraints cannot be met, ours give way and say so
        with pytest.raises(PlanError):
            paper_formulation.hour_ahead(site, *arguments, reference_solver())
    else:
        outside = np.maximum(0.2 - solution.soc, 0) + np.maximum(solution.soc - 0.8, 0)
        ours = np.abs(solution.grid_kw - target_kw).sum() + theta * outside.sum()
        assert ours == pytest.approx(
            paper_formulation.hour_ahead(site, *arguments, reference_solver()), abs=0.02
        )
