"""A heat pump that is on or off keeps a house in its band, and buys its power when it is cheap."""

import numpy as np

from drawing import draw
from houses import DAY, LOGGED, LOW, Store, thermostat

house, samples = Store(0), 2 * DAY
tariff = house.tariff[LOGGED:][:samples]
(on, room, _), (usual, usual_room, _) = (
    house.run(law, LOGGED, samples) for law in (house.planned(), thermostat())
)
error = (on @ tariff) / (usual @ tariff)
print(f"The bill is {error:.2f} of a thermostat's. The room was never below {room.min():.2f}")
rooms = {"planned": room, "thermostat": usual_room, "limit": np.full(samples, LOW)}
draw(
    "Two days of a heat pump", {"room": rooms, "pump": {"planned": on}, "price": {"tariff": tariff}}
)
