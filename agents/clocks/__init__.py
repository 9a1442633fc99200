"""What sets an agent's pace: its neighbours' samples, or the coordinator's clock.

`base` has what both clocks share: checkpoints, revisions and live disturbances. `lockstep` waits
for every sample. `realtime` does step k at start + k·h, on the coordinator's clock.
"""
