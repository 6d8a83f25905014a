"""Time from a lockout and its location to the first isolating command, each in a newly started agent."""

import statistics

from benchmarks.live import idle_agent, parser_for, seconds_to_first_command


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=10)
    options = parser.parse_args()
    times_ms = []
    for _ in range(options.runs):
        with idle_agent(options.site) as (rig, _agent):
            times_ms.append(1000 * seconds_to_first_command(rig, options.fault))
            command = rig.next_command()
        print(f"{command.action} {command.device} after {times_ms[-1]:.1f} ms", flush=True)
    print(f"median {statistics.median(times_ms):.1f} ms, worst {max(times_ms):.1f} ms")


if __name__ == "__main__":
    main()
