"""Ten problems that each defeat some short cut: a near horizon, random rollouts or few samples."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

DX, DY = (1, 0, -1, 0), (0, 1, 0, -1)


class Snake(NamedTuple):
    """Food pays 1 and then appears elsewhere. Hitting a wall or the body costs 1, and is the end.

    The state is the head, the food, and for each cell the number of steps that it stays occupied.
    """

    side: int = 8
    action_space, length = Discrete(4), 80

    def first_state(self, rng):
        state = np.zeros(4 + self.side**2)
        state[:2], state[4 + 3 * self.side + 3], state[4 + 2 * self.side + 3] = 3, 2, 1
        self.place_food(state, rng)
        return state

    def place_food(self, state, rng):
        cell = rng.integers(0, self.side**2)
        while state[4 + cell] > 0:
            cell = rng.integers(0, self.side**2)
        state[2], state[3] = cell // self.side, cell % self.side

    def is_fatal(self, state, x, y):
        is_inside = 0 <= x < self.side and 0 <= y < self.side
        return not is_inside or state[4 + x * self.side + y] > 1

    def action_count(self, state):
        return 4

    def step(self, state, action, rng):
        x, y = int(state[0]) + DX[action], int(state[1]) + DY[action]
        if self.is_fatal(state, x, y):
            return state, -1.0, True
        size = state[4 + int(state[0]) * self.side + int(state[1])]
        eats = x == state[2] and y == state[3]
        if not eats:
            for cell in range(4, len(state)):
                state[cell] = max(state[cell] - 1, 0)
        state[0], state[1], state[4 + x * self.side + y] = x, y, size + eats
        if eats:
            self.place_food(state, rng)
        return state, 1.0 * eats, False

    def rule(self, seen):
        """Step towards the food, unless that is fatal."""
        cells = [(int(seen[0]) + dx, int(seen[1]) + dy) for dx, dy in zip(DX, DY, strict=True)]
        distances = [abs(x - seen[2]) + abs(y - seen[3]) for x, y in cells]
        return min(range(4), key=lambda at: (self.is_fatal(seen, *cells[at]), distances[at]))


class Routing(NamedTuple):
    """Jobs are sent to one of four servers of unequal speed. Each costs 1 a step until done."""

    arrival: float = 0.85
    speeds: tuple = (0.45, 0.3, 0.2, 0.05)
    action_space, length = Discrete(4), 60

    def first_state(self, rng):
        return 2, 1, 1, 0

    def action_count(self, queues):
        return 4

    def step(self, queues, action, rng):
        queues[action] += rng.random() < self.arrival
        for server in range(4):
            queues[server] = max(queues[server] - (rng.random() < self.speeds[server]), 0)
        return queues, -queues.sum(), False

    def rule(self, queues):
        """Join the queue with the shortest expected delay."""
        return int(np.argmin((queues + 1) / self.speeds))


class Lift(NamedTuple):
    """A lift goes down, opens or goes up. Each person waiting on its 8 floors costs 1 a step."""

    arrival: float = 0.06
    action_space, length = Discrete(3), 60

    def first_state(self, rng):
        return 0, 1, *[0] * 8  # The floor, the last direction, and who waits where.

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        if action == 1:
            state[2 + int(state[0])] = 0
        else:
            state[0], state[1] = min(max(state[0] + action - 1, 0), 7), action - 1
        for floor in range(8):
            state[2 + floor] += rng.random() < self.arrival
        return state, -state[2:].sum(), False

    def rule(self, seen):
        """Keep going while anyone waits ahead, and open for all on the way."""
        floor, direction, called = seen[0], int(seen[1]), np.flatnonzero(seen[2:])
        if floor in called or len(called) == 0:
            return 1
        return 1 + direction if any((called - floor) * direction > 0) else 1 - direction


class Fishery(NamedTuple):
    """The action is the fraction of a stock to catch. The rest regrows, unless it is too small."""

    growth: float = 0.4
    viable: float = 0.15
    action_space, length = Box(0, 1, (1,), np.float32), 60

    def first_state(self, rng):
        return (0.5,)

    def step(self, stock, action, rng):
        catch = stock[0] * action[0]
        left = stock[0] - catch
        left += self.growth * left * (1 - left) * (left - self.viable) / (1 - self.viable)
        stock[0] = max(left, 0.0) * math.exp(rng.normal(0.0, 0.03))
        return stock, catch, False

    def rule(self, stock):
        """Leave the stock that regrows fastest."""
        return 1 - 0.68 / np.maximum(stock, 0.68)


class Seats(NamedTuple):
    """Each request for one of 15 seats is accepted or refused. The dearest fares come late."""

    periods: int = 60
    action_space, length = Discrete(2), 60

    def first_state(self, rng):
        return 15, 0, 1  # The seats, the period and the fare on offer.

    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        sold = 1.0 if action == 1 and state[0] > 0 else 0.0
        takings, draw = sold * state[2], rng.random()
        state[0], state[1] = state[0] - sold, state[1] + 1
        top = 0.4 * state[1] / self.periods
        state[2] = 5 if draw < top else 2 if draw < top + 0.3 else 1
        return state, takings, state[1] == self.periods

    def rule(self, seen):
        """Keep back as many seats as dearer requests are expected."""
        seats, period, fare = seen
        top = 0.2 * (self.periods**2 - period**2) / self.periods
        return int(seats > (fare < 5) * top + (fare < 2) * 0.3 * (self.periods - period))


class Overclock(NamedTuple):
    """A machine earns a fifth more if it runs hot, but then burns out once in fifty steps."""

    repair: float = 40.0
    action_space, length = Discrete(2), 40

    def first_state(self, rng):
        return (0.0,)

    def action_count(self, load):
        return 2

    def step(self, load, action, rng):
        load[0], burns_out = rng.normal(0.0, 0.1), rng.random() < 0.02 * action
        return load, -self.repair if burns_out else 1 + 0.2 * action + load[0], burns_out

    def rule(self, load):
        """Never run hot."""
        return 0


class Cellar(NamedTuple):
    """Two of a room's doors lead on to new rooms. The others cost 1, or end it at a cost of 10."""

    rooms: int = 1_048_573
    action_space, length = Discrete(4), 40

    def first_state(self, rng):
        return (rng.integers(1, self.rooms),)

    def action_count(self, state):
        return 4

    def step(self, state, action, rng):
        room = int(state[0])
        door = (room // 7 + action) % 4
        if door >= 2:
            state[0] = (48_271 * room + door) % self.rooms
            return state, -0.01, False
        falls = door == 0 and room % 8 == 0
        return state, -10.0 if falls else -1.0, falls

    def rule(self, seen):
        """Take a door that leads on."""
        return (2 - int(seen[0]) // 7) % 4


class Tiles(NamedTuple):
    """The game of 2048 on nine cells. Merging pays the new tile, and a move in vain costs 1."""

    action_space, length = Discrete(4), 80

    def first_state(self, rng):
        board = np.zeros(9)
        self.add_tile(board, rng)
        return board

    def add_tile(self, board, rng):
        empty = np.flatnonzero(board == 0)
        board[empty[rng.integers(0, len(empty))]] = 2

    def slide(self, board, direction):
        """Return the board after a move, and the sum of the tiles that merging made."""
        after, gain = np.zeros(9), 0.0
        across, along = (3, 1) if direction % 2 else (1, 3)
        start, along = (2 * along, -along) if direction > 1 else (0, along)
        for line in range(3):
            first, filled, may_merge = start + line * across, 0, False
            for place in range(3):
                tile = board[first + place * along]
                if tile and may_merge and after[first + (filled - 1) * along] == tile:
                    after[first + (filled - 1) * along] = 2 * tile
                    gain, may_merge = gain + 2 * tile, False
                elif tile:
                    after[first + filled * along], filled, may_merge = tile, filled + 1, True
        return after, gain

    def action_count(self, board):
        return 4

    def step(self, board, action, rng):
        after, gain = self.slide(board, action)
        if (after == board).all():
            return after, -1.0, False
        self.add_tile(after, rng)
        return (
            after,
            gain,
            after.min() > 0 and self.slide(after, 0)[1] + self.slide(after, 1)[1] == 0,
        )

    def rule(self, board):
        """Keep to one corner where that moves anything, and merge as much as possible."""
        moves = [self.slide(board, direction) for direction in range(4)]
        return max(range(4), key=lambda at: ((moves[at][0] != board).any(), at < 2, moves[at][1]))


class Battery(NamedTuple):
    """A home with solar panels charges or drains 10 kWh, each quarter-hour, to cut a day's bill.

    The state is the hour, the charge, the price, the load less the solar power, and two noises.
    """

    capacity: float = 10.0
    power: float = 4.0
    efficiency: float = 0.95
    action_space, length = Box(-1, 1, (1,), np.float32), 96

    def first_state(self, rng):
        state = np.array([0, 2, 0, 0, 0, rng.normal(0, 0.2)])
        self.update_market(state)
        return state

    def peak(self, hour, at, width):
        return math.exp(-(((hour - at) / width) ** 2))

    def update_market(self, state):
        hour = state[0]
        price = 0.2 - 0.09 * self.peak(hour, 3.0, 2.5) + 0.12 * self.peak(hour, 8.0, 1.5)
        state[2] = max(price + 0.25 * self.peak(hour, 19.0, 2.0) + state[4], 0.01)
        sun = 3 * max(math.sin((hour - 6) * math.pi / 12), 0.0) * min(max(0.6 + state[5], 0.0), 1.0)
        state[3] = 0.5 + 1.2 * self.peak(hour, 7.5, 1.2) + 2.2 * self.peak(hour, 19.0, 2.2) - sun

    def step(self, state, action, rng):
        wanted = action[0] * self.power / 4
        rate = self.efficiency if wanted > 0 else 1 / self.efficiency
        stored = min(max(wanted * rate, -state[1]), self.capacity - state[1])
        bought = state[3] / 4 + stored / rate
        bill = bought * state[2] * (1.0 if bought > 0 else 0.3)
        state[0], state[1] = state[0] + 0.25, state[1] + stored
        state[4] = 0.9 * state[4] + rng.normal(0.0, 0.015)
        state[5] = 0.95 * state[5] + rng.normal(0.0, 0.06)
        self.update_market(state)
        is_midnight = state[0] >= 24
        return state, 0.12 * state[1] * is_midnight - bill, is_midnight

    def rule(self, seen):
        """Buy when power is cheap, store what the sun leaves over, and use it when it is dear."""
        _, charge, price, net_load = seen[:4]
        if price < 0.13 and charge < 6:
            return np.ones(1, np.float32)
        return np.float32([np.clip(-net_load / self.power, -1, 1) * (net_load < 0 or price > 0.22)])


class Inventory(NamedTuple):
    """Orders take four periods to arrive. Stock costs 1 a period, and a lost sale costs 4."""

    demand: float = 5.0
    action_space, length = Discrete(11), 40

    def first_state(self, rng):
        return 8, 4, 4, 4  # On the shelf, and then on the way, oldest first.

    def action_count(self, state):
        return 11

    def step(self, state, action, rng):
        left = state[0] - rng.poisson(self.demand)
        state[0] = min(max(left, 0.0) + state[1], 40.0)
        state[1], state[2], state[3] = state[2], state[3], action
        return state, -left if left > 0 else 4 * left, False

    def rule(self, seen):
        """Order up to a base stock."""
        return int(np.clip(25 - seen.sum(), 0, 10))


REFERENCE = (Snake, Routing, Lift, Fishery, Seats, Overclock, Cellar, Tiles, Battery, Inventory)
