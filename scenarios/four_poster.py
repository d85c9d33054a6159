"""A road is played back on four actuators whose stroke is too short for it."""

import ddinv_opt as dd
from drawing import target
from shakers import BAND, LOGGED, Shaker, divider, missed

STROKE = 1.0
rig = Shaker(0, 4, 8)
u = rig.drive(3000, LOGGED)
y, road = rig.run(u), 0.7 * rig.road(2048)
behavior = dd.Behavior(dd.Experiment(u, y), method="causal", past=10)
plan = dd.feedforward(behavior, road, input_set=dd.Box(-STROKE, STROKE), band=BAND)

ours = missed(rig.run(plan.u), road)
clipped = missed(rig.run(divider(u, y)(road).clip(-STROKE, STROKE)), road)
error = ours / clipped
print(f"The error is {ours:.1%}. That of the divided and clipped drive is {clipped:.1%}")
plan.plot(target())
