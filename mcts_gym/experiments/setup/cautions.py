"""What a reader of a comparison has to know of its policies, and cannot see in the figures."""

from collections.abc import Iterator, Mapping

from mcts_gym.experiments.policies.policy import LOST_STATISTICS, PackedPolicy
from mcts_gym.experiments.setup.entrants import Entrant


def cautions_about(entrants: Mapping[str, Entrant], matches: bool) -> Iterator[str]:
    for name, entrant in entrants.items():
        models = [p.unpacked() for p in entrant.policies.values() if isinstance(p, PackedPolicy)]
        if any(each.lacks_statistics for each in models):
            yield f"{name} {LOST_STATISTICS}"
        if matches and not all(getattr(each.model, "plays_both_seats", False) for each in models):
            yield (
                f"{name} plays both seats, but its network may have been trained in only one: "
                "see the scores by seat."
            )
