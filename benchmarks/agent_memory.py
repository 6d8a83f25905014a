"""Peak memory of all the agent's processes, from its start to the end of a restoration."""

import tempfile
from pathlib import Path

from benchmarks.live import parser_for, resident_mb
from tests.support.rig import Rig


def main():
    options = parser_for(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), options.site) as rig:
        agent, samples_mb = rig.spawn(), []

        def has_reached(phase):
            samples_mb.append(resident_mb(agent))
            return rig.state and rig.state.phase == phase

        rig.play_until(lambda: has_reached("normal"))
        print(f"idle: {samples_mb[-1]:.0f} MB")
        rig.strike(options.fault)
        rig.play_until(lambda: has_reached("restored"))
        print(f"after {len(rig.commands)} commands restored {rig.state.restored_kw:.0f} kW: {samples_mb[-1]:.0f} MB")
        print(f"peak: {max(samples_mb):.0f} MB")


if __name__ == "__main__":
    main()
