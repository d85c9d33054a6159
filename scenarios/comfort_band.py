"""A room stays within an hourly comfort band, and buys its heat while that is cheap."""

import cvxpy as cp
import numpy as np

import ddinv_opt as dd
from drawing import draw
from plants import Plant

# One sample is half an hour. A radiator warms the room, which loses heat to the outdoors.
room = Plant.of([[0.97, 0.03], [0, 0.6]], [[0, 0.03], [0.4, 0]], [[1, 0]])
behavior = dd.Behavior(dd.Experiment(*room.log(600, snr_db=50), input_names=["heat", "outdoors"]))

hour = np.arange(144) / 2 % 24
occupied = (hour >= 7) & (hour < 22)
lowest, highest = np.where(occupied, 20.0, 17.0), np.full(144, 23.0)
outdoors = 5 - 4 * np.cos((hour - 3) * np.pi / 12)
tariff = np.where((hour >= 16) & (hour < 21), 3.0, 1.0)

price = cp.Parameter(48)
tracker = dd.Tracker(
    behavior,
    48,
    input_set=dd.Box(0, 40),
    known_inputs=["outdoors"],
    output_weight=0,
    rate_weight=0.02,
    extra_cost=lambda u, y: price @ u[:48, 0],
)
controller = dd.Controller(tracker)
controller.reset(*behavior.settled(u=[14, 4]))

x, rows = np.linalg.solve(np.eye(2) - room.A, room.B @ [14, 4]), []
for k in range(96):
    price.value = tariff[k : k + 48]
    band = (lowest[k:], highest[k:])
    u = controller.step(room.C @ x, 20, known=outdoors[k:], output_bounds=band)
    rows.append([x[0], u[0]])
    x = room.A @ x + room.B @ u

temperature, heat = np.transpose(rows)
error = np.maximum(lowest[:96] - temperature, temperature - highest[:96]).max()
dear = heat[tariff[:96] > 1].sum() / heat.sum()
print(f"Furthest outside the band: {error:.3f}. Heat bought at the peak price: {dear:.0%}")
panels = {
    "room": {"true": temperature, "lowest": lowest[:96], "highest": highest[:96]},
    "heat": {"applied": heat},
    "price": {"known": tariff[:96]},
    "outdoors": {"forecast": outdoors[:96]},
}
draw("A comfort band", panels)
