"""Runs in the peers' own environment: re-plans with EMHASS the problems given as JSON on standard input."""

import asyncio
import json
import logging
import resource
import sys
import time
from pathlib import Path

import emhass
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

W_PER_KW = 1000


def build(job, steps):
    root, logger = Path(emhass.__file__).parent, logging.getLogger("emhass")
    paths = {"root_path": root, "data_path": Path.cwd(), "associations_path": root / "data/associations.csv"}
    battery = job["battery"]
    config = json.loads((root / "data/config_defaults.json").read_text()) | {
        "optimization_time_step": job["step_s"] // 60,
        "lp_solver_mip_rel_gap": 0,
        "num_threads": 1,
        "number_of_deferrable_loads": 0,
        "set_use_pv": True,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "maximum_power_from_grid": job["contracted_kw"] * W_PER_KW,
        "maximum_power_to_grid": job["contracted_kw"] * W_PER_KW,
        # EMHASS limits power at the cells, and we do at the AC side.
        "battery_discharge_power_max": battery["max_discharge_kw"]
        * W_PER_KW
        / battery["discharge_efficiency"],
        "battery_charge_power_max": battery["max_charge_kw"] * W_PER_KW * battery["charge_efficiency"],
        "battery_discharge_efficiency": battery["discharge_efficiency"],
        "battery_charge_efficiency": battery["charge_efficiency"],
        "battery_nominal_energy_capacity": battery["capacity_kwh"] * W_PER_KW,
        "battery_minimum_state_of_charge": battery["soc_soft"][0],
        "battery_maximum_state_of_charge": battery["soc_soft"][1],
        "capacity_cost_per_kw": job["price_per_kw"],
        "capacity_charge_interval_timesteps": 900 // job["step_s"],
    }
    params = asyncio.run(utils.build_params(paths, {"time_zone": "UTC"}, config, logger))
    sections = utils.get_yaml_parse(params, logger)
    return Optimization(*sections, "buy", "sell", "profit", paths, logger, num_timesteps=steps)


def main():
    job = json.load(sys.stdin)
    steps = len(job["problems"][0]["load_kw"])
    optimization, results = build(job, steps), []
    for problem in job["problems"]:
        index = pd.date_range("2025-01-01", periods=steps, freq=f"{job['step_s']}s", tz="UTC")
        frame = pd.DataFrame(problem, index=index)
        started_s = time.process_time()
        plan = optimization.perform_naive_mpc_optim(
            frame, frame.pv_kw * W_PER_KW, frame.load_kw * W_PER_KW, steps, soc_init=0.5, soc_final=0.5
        )
        results.append({"cpu_s": time.process_time() - started_s, "grid_kw": list(plan.P_grid / W_PER_KW)})
    print(
        json.dumps({"results": results, "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024})
    )


if __name__ == "__main__":
    main()
