"""One search on several cores: independent trees, so that a seed still fixes the result."""

import threading
from concurrent.futures import ThreadPoolExecutor

from mcts_gym.model.simulator import FINISHED
from mcts_gym.planners.uct.worker import Worker
from mcts_gym.runtime.budget import Budget, spend


def shares(budget: Budget, threads: int) -> list[Budget]:
    threads = min(threads, budget.simulations or threads, budget.steps or threads)
    if threads == 1:
        return [budget]
    return [
        Budget(
            simulations=budget.simulations and (budget.simulations + share) // threads,
            steps=budget.steps and (budget.steps + share) // threads,
            seconds=budget.seconds,
        )
        for share in range(threads)
    ]


def run_all(workers: list[Worker], budgets: list[Budget]) -> str:
    interrupted = threading.Event()

    def work(worker: Worker, budget: Budget) -> str:
        def run_slice() -> None:
            worker.run_slice()
            if interrupted.is_set():
                worker.engine.sim.meter[FINISHED] = 1

        return spend(budget, worker.engine.sim.meter, run_slice)

    if len(workers) == 1:
        return work(workers[0], budgets[0])
    workers[0].run_slice()  # Compiles here, where Ctrl-C can reach it.
    with ThreadPoolExecutor(len(workers) - 1) as pool:
        try:
            others = pool.map(work, workers[1:], budgets[1:])
            reasons = [work(workers[0], budgets[0]), *others]
        finally:
            interrupted.set()
    return "solved" if "solved" in reasons else reasons[0]
