"""The Python side of a batch: putting its questions to the network."""

from typing import Any

import numpy as np

from mcts_gym.planners.uct.batches.tables import ANSWERED, ASKED, Batch, Questions, Waiting
from mcts_gym.planners.uct.batches.virtual_loss import Steps
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.runtime.batch_evaluator import BatchEvaluator
from mcts_gym.runtime.engine import Engine

_STEPS_A_PATH = 32  # Where paths are longer, batches are smaller.


def for_batches(settings: Settings, engine: Engine, expands_by_priors: bool) -> Settings:
    if not engine.heuristics.batched():
        return settings
    # Rollouts that take turns could not each keep their place in a shared stream of luck.
    shares_luck = settings.common_random_numbers and settings.rollout_length == 0
    return settings._replace(waits_for_priors=expands_by_priors, common_random_numbers=shares_luck)


class Asker:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        roles = engine.heuristics.batched()
        role: Any = next(iter(roles.values()))
        self._engine, self._network, self._answers = engine, role.network, role.outputs
        self._evaluate = BatchEvaluator(self._network, engine)
        size = self._network.batch_size
        self.batch = Batch(
            engine.table(Waiting, size),
            engine.table(Steps, settings.horizon + size * _STEPS_A_PATH),
            engine.table(Questions, len(self._answers.values)),
            self._answers.current,
            asks_values="evaluator" in roles,
            asks_rollout_actions="rollout_policy" in roles,
        )

    def answer(self) -> None:
        questions, answers = self.batch.questions, self._answers
        asked = np.flatnonzero(np.equal(questions.progress, ASKED))
        outputs = self._evaluate(questions.state, asked)
        answers.values[asked], answers.scores[asked] = outputs
        for row in asked.tolist():
            questions.progress[row] = ANSWERED
