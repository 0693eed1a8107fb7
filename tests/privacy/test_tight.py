"""The Rényi filter, against Google's dp-accounting and against an adversary who adapts."""

import math
from decimal import Decimal

import dp_accounting
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution
from dp_accounting.rdp import rdp_privacy_accountant
from scipy import integrate, stats

from sketchvault.policy import PrivacyBudget
from sketchvault.privacy.budget import Charge, Cost
from sketchvault.privacy.dp.loss import Branch, PrivacyLoss
from sketchvault.privacy.dp.renyi_filter import ORDERS, RenyiFilter
from sketchvault.privacy.dp.schedule import calibrate
from sketchvault.privacy.scopes import EVERYTHING
from sketchvault.privacy.tight import TightAccount

BUDGET = PrivacyBudget(epsilon=4, delta=1e-5, accounting="tight")


def charge(epsilon, delta, size=15_283, **schedule):
    cost = Cost(0.0, Decimal(str(epsilon)), Decimal(str(delta)))
    return Charge(cost, loss=calibrate(epsilon, delta, size, **schedule).loss)


def admitted(each, account=None):
    account, count = account or TightAccount(BUDGET), 0
    while not (account := account.plus(each.cost, each.loss)).overdrawn:
        count += 1
    return count


@pytest.mark.parametrize("size", [100, 15_283, 1_000_000])
@pytest.mark.parametrize("schedule", [{}, {"learns": True, "scores": True}, {"unit": True}], ids=str)
def test_at_least_55_halves_fit_in_four(size, schedule):
    assert admitted(charge(0.5, 1e-7, size, **schedule)) >= 55


@pytest.mark.parametrize(("epsilon", "delta"), [(4, 1e-5), (0.3, 1e-9), (20, 1e-3)])
def test_gaussian_noise_is_admitted_as_the_library_would(epsilon, delta):
    budget, sigma = PrivacyBudget(epsilon=epsilon, delta=delta), 40 / epsilon
    count = admitted(Charge(Cost(), loss=PrivacyLoss(1, (Branch(sigma**-2, 0.0),))), TightAccount(budget))

    def spent(releases):
        accountant = rdp_privacy_accountant.RdpAccountant(ORDERS.tolist())
        return accountant.compose(dp_accounting.GaussianDpEvent(sigma), releases).get_epsilon(delta)

    assert spent(count) <= epsilon < spent(count + 1)


@pytest.mark.parametrize("size", [20, 500])
def test_what_is_admitted_keeps_to_the_budget_by_the_librarys_loss_distributions(size):
    """From the two chi-squared densities alone, with none of our divergences."""
    each = charge(0.5, 1e-7, size)
    edges = np.linspace(*stats.chi2.ppf([1e-11, 1 - 1e-11], size), 3000)
    without, with_row = (
        {at: math.log(p) for at, p in enumerate(np.diff(law.cdf([0, *edges, np.inf])))}
        for law in (stats.chi2(size), stats.chi2(size, scale=1 + each.loss.branches[0].t))
    )
    for pair in ((without, with_row), (with_row, without)):
        one = privacy_loss_distribution.from_two_probability_mass_functions(
            *pair, value_discretization_interval=5e-4
        )
        assert 3 < one.self_compose(admitted(each)).get_epsilon_for_delta(1e-5) <= 4


def test_a_share_is_the_divergence_of_the_worse_direction():
    loss, rule = charge(1.0, 1e-6, 50).loss, RenyiFilter.of(4.0, 1e-5)
    laws = stats.chi2(50), stats.chi2(50, scale=1 + loss.branches[0].t)

    def divergence(p, q, order=rule.order):
        moment, _ = integrate.quad(
            lambda x: math.exp(order * p.logpdf(x) + (1 - order) * q.logpdf(x)), 1, 400
        )
        return math.log(moment) / (order - 1)

    assert divergence(*laws) < divergence(*laws[::-1]) == pytest.approx(rule.share(loss) * rule.bound)


def test_the_best_adaptive_strategy_stays_within_delta():
    """By backward induction: after each release, the next is the one that makes delta largest."""
    epsilon, delta, parts, step = 1.0, 1e-3, 12, 0.005
    rule, losses = RenyiFilter.of(epsilon, delta), np.arange(-1000, 1001) * 0.005
    sizes = {"light tails": 10_000, "heavy tails": 4}
    best = [np.maximum(1 - np.exp(epsilon - losses), 0)]

    def after_one(value, size, share):
        low, high = 0.0, 1.0
        for _ in range(40):
            t = (low + high) / 2
            low, high = (t, high) if rule.share(PrivacyLoss(size, (Branch(0.0, t),))) <= share else (low, t)
        edges = (np.arange(-1000, 1002) - 0.5) * step
        chances = np.diff(stats.chi2.cdf((2 * edges + size * math.log1p(low)) / low, size))
        return np.correlate(np.pad(value, 1000, constant_values=(0, 1)), chances, "valid")

    for left in range(1, parts + 1):
        choices = [(size, used) for size in sizes.values() for used in {1, 2, left} if used <= left]
        best.append(
            np.max([after_one(best[left - used], size, used / parts) for size, used in choices], axis=0)
        )
    assert delta / 10 < best[-1][1000] <= delta


def test_only_the_first_release_may_take_the_whole_budget():
    whole, small = charge(4.0, 1e-5), charge(0.1, 1e-7)
    assert admitted(whole) == 1
    large = charge(3.9, 9e-6)
    assert TightAccount.of(BUDGET, [large, small], EVERYTHING).overdrawn is None
    assert TightAccount.of(BUDGET, [large, small, small], EVERYTHING).overdrawn == "epsilon"
    assert TightAccount.of(BUDGET, [small, large], EVERYTHING).overdrawn == "epsilon"


def test_a_charge_of_unknown_loss_is_added_up_and_so_are_the_others():
    each = charge(0.5, 1e-7)
    assert admitted(each, TightAccount.of(BUDGET, [each, Charge(each.cost)], EVERYTHING)) == 6


@pytest.mark.parametrize("made", [1, 30, 60])
def test_what_is_said_to_be_left_can_be_had_and_little_more(made):
    account = TightAccount.of(BUDGET, [charge(0.5, 1e-7)] * made, EVERYTHING)
    left = float(account.left(Decimal("1e-6")).epsilon)
    for size, schedule in [(100, {}), (10**6, {}), (500, {"learns": True}), (10**6, {"learns": True})]:
        assert admitted(charge(left, 1e-6, size, **schedule), account), (size, schedule)
    assert not admitted(charge(1.15 * left, 1e-6), account)
    told, had = account.releases_left(Decimal("0.2"), Decimal("1e-6")), admitted(charge(0.2, 1e-6), account)
    assert 0.95 * had - 1 <= told <= had
