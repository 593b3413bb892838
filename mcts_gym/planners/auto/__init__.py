"""Auto: a race among ways to act, which are judged by their simulated returns.

`planner` has the settings, and `schedule` shares out one move's budget. The `entrants` and the
`searches` improve their ways to act, `race` compares them, and `evidence` pools the results of many
moves. All simulate through `move`, whose episodes `playing` plays with the `policies`, and whose
`knowledge` of the problem lasts for the real episode.
"""
