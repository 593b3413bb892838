"""A private PyBullet simulation, borrowed from a second environment made like the real one.

A snapshot holds each body's pose and velocities. It leaves out the solver's cached contacts, so it
is approximate.
"""

from collections.abc import Mapping
from typing import Any

import pybullet
from pybullet_utils.bullet_client import BulletClient

from mcts_gym.cloning import simulators
from mcts_gym.cloning.objects.graph import ObjectGraph, ObjectNode
from mcts_gym.cloning.objects.kinds import Kind, Parts
from mcts_gym.cloning.simulators import NativeSimulator, SimulatorPool, UnsupportedError, part_of

# The entries of getDynamicsInfo that a reset may randomise, by their names in changeDynamics.
_DYNAMICS = {"mass": 0, "lateralFriction": 1, "restitution": 5}
_DYNAMICS |= {"rollingFriction": 6, "spinningFriction": 7}


class _PrivateClient:
    """The client of a second environment, with the real one's dynamics."""

    def __init__(self, source: BulletClient, owner: object) -> None:
        method = pybullet.getConnectionInfo(source._client)["connectionMethod"]
        if method not in (pybullet.DIRECT, pybullet.GUI):
            raise UnsupportedError("is connected to a server, or not at all")
        self._env = _second_environment(owner)
        nodes = ObjectGraph().add(self._env, "")
        clients = [node.value for node in nodes if node.kind.simulator == "bullet"]
        if len(clients) != 1 or clients[0]._client == source._client:
            raise UnsupportedError("is not a client that each environment makes for itself alone")
        self.value = clients[0]
        self.id = self.value._client
        self.bodies = _bodies(self.id)
        self._clean = pybullet.saveState(physicsClientId=self.id)

    def sync_with(self, source: BulletClient) -> None:
        if _bodies(source._client) != self.bodies:
            raise UnsupportedError("has other bodies than a second such environment has")
        for body, (_, _, links, _) in self.bodies.items():
            for link in range(-1, links):
                theirs = pybullet.getDynamicsInfo(body, link, source._client)
                ours = pybullet.getDynamicsInfo(body, link, self.id)
                changes = {n: theirs[at] for n, at in _DYNAMICS.items() if theirs[at] != ours[at]}
                if changes:
                    pybullet.changeDynamics(body, link, **changes, physicsClientId=self.id)
        engine = pybullet.getPhysicsEngineParameters(source._client)
        pybullet.setGravity(*(engine[f"gravityAcceleration{axis}"] for axis in "XYZ"), self.id)
        self.load(self._state_of(source._client))

    def save(self) -> Parts:
        return self._state_of(self.id)

    def _state_of(self, client: int) -> Parts:
        saved = []
        for body, (*_, joints) in self.bodies.items():
            pose = pybullet.getBasePositionAndOrientation(body, client)
            states = pybullet.getJointStatesMultiDof(body, joints, client) if joints else ()
            velocity = pybullet.getBaseVelocity(body, client)
            saved.append((pose, velocity, tuple(each[:2] for each in states)))
        return tuple(saved)

    def load(self, saved: Parts) -> None:
        pybullet.restoreState(self._clean, physicsClientId=self.id)
        for body, (pose, velocity, states) in zip(self.bodies, saved, strict=True):
            pybullet.resetBasePositionAndOrientation(body, *pose, self.id)
            pybullet.resetBaseVelocity(body, *velocity, self.id)
            for joint, state in zip(self.bodies[body][-1], states, strict=True):
                pybullet.resetJointStateMultiDof(body, joint, *state, self.id)


class Bullet(NativeSimulator):
    """The clients of one copy."""

    library, is_exact = "PyBullet", False

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        super().__init__(parts, pool)
        for node in parts:
            owner = simulators.environment_of(node)
            self.instances.append(self._synced(node.value, pool, _PrivateClient, owner))

    @staticmethod
    def classify(cls: type) -> Kind | None:
        is_client = any(each.__name__ == "BulletClient" for each in cls.__mro__)
        return part_of("bullet") if is_client else None


def _second_environment(owner: Any) -> object:
    spec = getattr(owner, "spec", None)
    options = dict(spec.kwargs if spec else vars(owner).get("_ezpickle_kwargs", {}))
    options.pop("render_mode", None)
    arguments = () if spec else vars(owner).get("_ezpickle_args", ())
    try:
        env = type(owner)(*arguments, **options)
        env.reset(seed=0)
    except Exception as error:
        problem = f"needs a second environment, which could not be made ({error!r}): use gym.make"
        raise UnsupportedError(problem) from error
    return env


def _bodies(client: int) -> Mapping[int, tuple[object, object, int, tuple[int, ...]]]:
    """Return each body's name, shapes, number of links and movable joints."""
    found = {}
    for at in range(pybullet.getNumBodies(client)):
        body = pybullet.getBodyUniqueId(at, client)
        links = pybullet.getNumJoints(body, client)
        kinds = [pybullet.getJointInfo(body, joint, client)[2] for joint in range(links)]
        joints = tuple(joint for joint, kind in enumerate(kinds) if kind != pybullet.JOINT_FIXED)
        shapes = [each[2:4] for each in pybullet.getCollisionShapeData(body, -1, client)]
        found[body] = pybullet.getBodyInfo(body, client), shapes, links, joints
    return found


SIMULATOR = Bullet
