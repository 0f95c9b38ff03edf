"""How fast `gateway replay` reads a combined-format log, and whether its memory grows with the log."""

import json
import os
import random
import subprocess
import time
from pathlib import Path

from rig import GATEWAY, Verdicts, rig

POLICIES = "id,endpoint,limit,layer\nall,,20/min,main\nitems,/api/items/:id,2/s 10/min,items\n"
CLIENTS, LINES_A_SECOND = 10_000, 1000


def write_log(path: Path, lines: int) -> None:
    chance = random.Random(1)
    addresses = [f"10.0.{n // 256}.{n % 256}" for n in range(CLIENTS)]
    with path.open("w") as log:
        for second in range(lines // LINES_A_SECOND):
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(1_800_000_000 + second))
            for n in range(LINES_A_SECOND):
                address, target = (
                    addresses[int(chance.random() ** 2 * CLIENTS)],
                    f"/api/items/{n}" if n % 2 else "/?q=1",
                )
                log.write(f'{address} - - [{stamp}] "GET {target} HTTP/1.1" 200 512 "-" "Mozilla/5.0 (X11; Linux)"\n')


def replay(config: Path, log: Path, lines: int) -> tuple[float, float]:
    """Seconds taken, and peak resident MiB."""
    started, report = time.monotonic(), log.with_suffix(".json")
    with report.open("wb") as output:
        process = subprocess.Popen([GATEWAY, "replay", "--json", "--config", config, log], stdout=output)
        usage = os.wait4(process.pid, 0)[2]
    findings = json.loads(report.read_text())
    assert findings["requests"] == lines and findings["limited"] > 0
    return time.monotonic() - started, usage.ru_maxrss / 1024


def main() -> None:
    verdicts, peaks = Verdicts(), []
    with rig() as bench:
        config = bench.configure('upstream = "builtin:echo"', rate_limit_policies=POLICIES)
        for lines in 1_000_000, 5_000_000:
            write_log(config.with_name("access.log"), lines)
            seconds, peak = replay(config, config.with_name("access.log"), lines)
            peaks.append(peak)
            print(f"  {lines:,} lines: {lines / seconds:,.0f} a second, {peak:.0f} MiB")
            verdicts.at_most("time for a line", seconds / lines * 1e6, 2, "µs")
    verdicts.at_most("memory for five times the log / for the short one", peaks[1] / peaks[0], 1.25)
    verdicts.exit()


if __name__ == "__main__":
    main()
