"""Redraw a headline result of each paper that sarl follows, beside the paper's or the theory's.

    python scripts/papers.py                     # all of them, into figures/
    python scripts/papers.py roulette deep-sea   # some of them

Each line gives a mean over runs with its standard error, and the reference value or the bound. The
exit status is 1 if any of them differ.
"""

import sys

import textbook

from articles import bias, classics, control, off_policy, samples

EXPERIMENTS = {
    "off-policy": off_policy.every_method,
    "blackjack": off_policy.blackjack,
    "maxmin": bias.maxmin,
    "soft-q": bias.soft_q,
    "roulette": bias.roulette,
    "epochs": samples.epochs,
    "horizon": samples.horizon,
    "extrapolation": samples.extrapolation,
    "deep-sea": control.deep_sea,
    "actor-critic": control.actor_critic,
    "time-scales": control.time_scales,
    "slopes": classics.slopes,
    "speedy": classics.speedy,
    "zap": classics.zap,
}

if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")
    sys.exit(textbook.main(None, EXPERIMENTS, __doc__))
