"""The problems of the race, each with its true value and the error to reach."""

import math
from typing import NamedTuple

import common
import contracts
import truth

import srcv_jax as sj


class Course(NamedTuple):
    problem: sj.Problem
    value: float
    target: float


def courses() -> dict[str, Course]:
    listed = {case["id"]: case for case in contracts.read(contracts.REFERENCE_FILE)}
    ids = {
        "basket": "basket5_call",
        "barrier": "barrier_do_95_m25",
        "lookback": "lookback_float_put_m20",
    }
    others, asian = (
        [(name, listed[id_]) for name, id_ in ids.items()],
        listed["asian_arith_13_k100"],
    )
    # That Asian also fixes at time 0, on a spot equal to its strike: it pays 12/13 of this one.
    asian["payoff"]["fixing_times"].pop(0)
    digital = common.black_scholes(sj.payoffs.digital_call(100.0))
    return {
        "call": Course(common.black_scholes(), float(truth.call()), 1e-3),
        "digital": Course(digital, float(truth.digital()), 1e-4),
        "heston": Course(common.heston(), truth.heston_call(), 1e-3),
        "asian": Course(contracts.problem(asian), asian["value"] * 13 / 12, 1e-3),
        **{name: Course(contracts.problem(case), case["value"], 2e-3) for name, case in others},
        "gbm_10d": Course(sj.examples.gbm_10d(), 5.616414, 1e-2),
        "heston_9d": Course(sj.examples.heston_9d(), math.nan, 2e-2),
        **{
            name: Course(contracts.problem(listed[id_]), listed[id_]["value"], target)
            for name, id_, target in [
                ("bermudan_put", "bermudan_put_ls_36", 5e-3),
                ("bermudan_max", "bermudan_max2_ab", 2e-2),
            ]
        },
    }
