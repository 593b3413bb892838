"""A results folder that is used again, or by two commands at once."""

from mcts_gym.experiments import compare
from tests.toy_envs import Corridor


def test_each_of_two_commands_in_one_folder_reports_its_own_results(tmp_path):
    class Interrupted:
        def predict(self, observation):
            if not (tmp_path / "summary.csv").exists():
                compare(Corridor, ["random:name=other"], episodes=1, out=tmp_path)
            return Corridor.STOP

    (row,) = compare(Corridor, {"first": Interrupted()}, episodes=2, out=tmp_path).summary
    assert (row["agent"], row["return"], row["episodes"]) == ("first", 1, 2)
    assert "other" not in (tmp_path / "summary.csv").read_text()


def test_no_table_or_plot_outlives_its_run(tmp_path):
    used, fresh = tmp_path / "used", tmp_path / "fresh"
    game = {"env_options": {"depth": 2}, "episodes": 2, "out": used}
    for matches in (False, True):
        compare("PGame", ["random", "random:name=other"], matches=matches, **game)
        (used / "notes.csv").touch()
        for out in (used, fresh):
            compare(Corridor, ["random"], episodes=2, out=out)
        names = [{path.name for path in out.iterdir()} for out in (used, fresh)]
        assert names[0] == names[1] | {"notes.csv"}
